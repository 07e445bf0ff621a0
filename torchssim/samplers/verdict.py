"""Whether a run can start, and whether its result can be trusted."""

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import distrust
from .._base.tensors import eps
from .kernel import Info, Kernel, State, Trouble
from .record import Record

# An accept step whose energies are rounded more coarsely than this gives visibly wrong draws.
_MAX_ROUNDING = 0.1


def check_start(kernel: Kernel, state: State) -> None:
    """Metropolis chains cannot leave a point of zero density; nor can others on a plain log-density."""
    target, values = kernel.target, state
    if "log_prob" not in state and target.objective is None:
        log_prob, gradient = target.log_prob_and_gradient(state["position"])
        values = {"log_prob": log_prob, "gradient": gradient}
    for key, label in (("log_prob", "log-density"), ("gradient", "gradient of the log-density")):
        if key in values:
            checks.require(
                f"init is an impossible start: the {label}", values[key], values[key].isfinite(), "finite"
            )


def judge(name: str, kernel: Kernel, record: Record, state: State, stats: Info) -> Tensor:
    """Whether each problem has converged; warns about the first trouble found."""
    lost = f"{name} diverged: some draws are not finite (see `converged`). Lower step_size, or use MALA."
    troubles: list[Trouble] = [(~record.finite(), lost)]
    if "log_prob" in state:
        rounded = (
            "The log-density is too large for its precision, so the accept step sees rounding errors. "
            "Sum it in float64, or subtract its large constant term by term."
        )
        troubles.append(((state["log_prob"].abs() * eps(state["log_prob"]) >= _MAX_ROUNDING).any(0), rounded))
    means = {key: moments.mean.detach() for key, moments in record.moments.items()}
    variances = {key: moments.var.detach() for key, moments in record.moments.items()}
    with torch.no_grad():
        troubles += kernel.troubles(means, variances, stats)
    unmixed = (
        f"{name} has not mixed: R-hat is high or the effective sample size is low (see `converged` and "
        "`summary()`). Raise num_samples and warmup; on large models, SKROCK mixes fastest."
    )
    troubles.append((~record.mixed(), unmixed))
    converged = ~torch.stack([affected for affected, _ in troubles]).any(0)
    if "failure" in stats:  # the result may well be right, so this leaves `converged` alone
        failed = (
            "The log-density or its gradient was NaN, or raised, at some proposals (see `stats`). They "
            "were rejected, which is right only if the density is zero there; else declare constraints."
        )
        troubles.insert(-1, (stats["failure"] > 0, failed))
    if checks.readable(converged) and (message := next((m for bad, m in troubles if bad.any()), None)):
        distrust(message)
    return converged
