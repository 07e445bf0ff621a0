"""Whether a run can start, and whether its result can be trusted."""

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import distrust
from ..._base.tensors import abs_square, eps, event_max
from .kernel import Info, Kernel, State, Trouble
from .record import Record

# An accept step whose energies are rounded more coarsely than this gives visibly wrong draws.
_MAX_ROUNDING = 0.1
# Draws need this many representable values within a standard deviation.
_MIN_RESOLUTION = 4
_MAX_DIVERGENCES = 0.01
_STUCK_SHARE, _MIN_ACCEPTANCE = 0.05, 1e-3

_DIVERGED = "{} diverged: some draws are not finite (see `converged`). Lower step_size, or use MALA."
_ROUNDED = (
    "The log-density is too large for its precision, so the accept step sees rounding errors. "
    "Sum it in float64, or subtract its large constant term by term."
)
_UNRESOLVED = (
    "Some entries vary by little more than their rounding error, so their draws are coarse. "
    "Use float64, or shift them towards zero."
)
_FAILED = (
    "The log-density or its gradient was NaN, or raised, at some proposals (see `stats`). They "
    "were rejected, which is right only if the density is zero there; else declare constraints."
)
_DIVERGENT = (
    "Some trajectories diverged (see `num_divergences`), at a hard boundary or where the density is too "
    "sharply curved for the step, so the draws may miss that region. Declare constraints, raise "
    "target_acceptance, or reparameterise."
)
_STUCK = (
    "Some chains accept almost nothing (see `acceptance_rate`), and distort the result. Start them "
    "elsewhere, raise warmup, or take smaller steps."
)
_UNMIXED = (
    "{} has not mixed: R-hat is high or the effective sample size is low (see `converged` and `summary()`). "
    "Raise num_samples and warmup. NUTS mixes fastest on small models, and SKROCK on images."
)


def check_start(kernel: Kernel, state: State, needs_gradient: bool) -> None:
    """Metropolis chains cannot leave a point of zero density; nor can others on a plain log-density."""
    target, values, x = kernel.target, state, state["position"]
    if "log_prob" not in state and target.objective is None and target.has_density:
        parts = target.log_prob_and_gradient(x) if needs_gradient else (target.log_prob(x),)
        values = dict(zip(("log_prob", "gradient"), parts, strict=False))
    for key, label in (("log_prob", "log-density"), ("gradient", "gradient of the log-density")):
        if key in values:
            checks.require(
                f"init is an impossible start: the {label}", values[key], values[key].isfinite(), "finite"
            )


def step_troubles(state: State, stats: Info) -> list[Trouble]:
    """What is wrong with an accept step."""
    return _rounding(state) + _sticking(stats)


def _rounding(state: State) -> list[Trouble]:
    if "log_prob" not in state:
        return []
    return [((state["log_prob"].abs() * eps(state["log_prob"]) >= _MAX_ROUNDING).any(0), _ROUNDED)]


def _sticking(stats: Info) -> list[Trouble]:
    if "acceptance" not in stats:
        return []
    least = (_STUCK_SHARE * stats["acceptance"].mean(0)).clamp_min(_MIN_ACCEPTANCE)
    return [((stats["acceptance"] < least).any(0), _STUCK)]


@torch.no_grad()
def judge(name: str, kernel: Kernel, record: Record, state: State, independent: bool) -> Tensor:
    """Whether each problem has converged; warns about the first trouble found."""
    stats = {key: total / record.num_draws for key, total in record.totals.items()}
    means = {key: moments.mean for key, moments in record.moments.items()}
    variances = {key: moments.var for key, moments in record.moments.items()}
    causes: list[Trouble] = [(~record.finite(), _DIVERGED.format(name)), *_rounding(state)]
    for key, mean in means.items():
        coarse = (variances[key] > 0) & (
            variances[key] < (_MIN_RESOLUTION * eps(mean)) ** 2 * abs_square(mean)
        )
        causes.append((event_max(coarse, mean.ndim + 1 - len(kernel.target.lead_shape)), _UNRESOLVED))
    causes += kernel.troubles(means, variances, stats)

    # The result may well be right in spite of these, so they warn but leave `converged` alone.
    hints = [
        (stats[key] > 0, text)
        for key, text in (("failure", _FAILED), ("divergence", _DIVERGENT))
        if key in stats
    ]
    symptoms: list[Trouble] = []
    if "divergence" in stats:
        symptoms.append((stats["divergence"].mean(0) > _MAX_DIVERGENCES, _DIVERGENT))
    symptoms += _sticking(stats)
    if not independent:
        symptoms.append((~record.mixed(kernel.target.discrete), _UNMIXED.format(name)))

    converged = ~torch.stack([affected for affected, _ in causes + symptoms]).any(0)
    troubles = causes + hints + symptoms
    if checks.readable(converged) and (message := next((m for bad, m in troubles if bad.any()), None)):
        distrust(message)
    return converged
