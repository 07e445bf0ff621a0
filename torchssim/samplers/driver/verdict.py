"""Whether a run can start, and whether its result can be trusted."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import warn_about_result
from ..._base.moved import former_names
from ..._base.tensors import abs_square, eps, event_max
from .coordinates import Variables
from .kernel import Finding, Info, Kernel, State
from .mixing import find_unmixed
from .record import Record

# An accept step whose energies are rounded more coarsely than this gives visibly wrong draws.
_MAX_ROUNDING = 0.1
# Draws need this many representable values within a standard deviation.
_MIN_RESOLUTION = 4
_STUCK_SHARE = 0.05
_MIN_ACCEPTANCE = 1e-3
# For the mean over chains, and for each.
_MIN_BFMI = 0.3
_MIN_CHAIN_BFMI = 0.2
_MIN_DRAWS_FOR_BFMI = 50
# Short of those limits, these are signs of a region that the chains seldom enter. A run's own ESS is then too high.
_SUSPECT_DIVERGENCES = 0.01
_SUSPECT_BFMI = 0.5
_SUSPECT_INFLATION = 2.0
_MAX_NAMED = 5

_INTERRUPTED = (
    "{} was interrupted, so these are the draws so far. To carry on, make the same call again if it has a "
    "checkpoint, or else pass `state` as init."
)
_DIVERGED = "{} diverged: some draws are not finite (see `converged`). Lower step_size, or use MALA."
_STRANDED = (
    "Some chains never left their start, where the log-density is far below that of the others. Start them "
    "elsewhere, or declare constraints that keep them out of that region."
)
_ROUNDED = (
    "The log-density is too large for its precision, so the accept step sees rounding errors. "
    "{} term by term, or start nearer the mode."
)
_UNRESOLVED = (
    "Some entries of {} vary by little more than their rounding error, so their draws are coarse. "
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
_LOW_BFMI = (
    "The energy changes too slowly (a low E-BFMI), so the draws may miss the tails or the neck of a funnel. "
    "Reparameterise, such as by writing a hierarchy in non-centred form."
)
_UNMIXED = (
    "{} has not mixed in {}: R-hat is high or the effective sample size is low (see `converged` and `summary()`). "
    "Raise num_samples and warmup; chains that stay apart have found different modes. NUTS mixes fastest on small "
    "models, and SKROCK on images."
)


def check_start(kernel: Kernel, state: State, needs_gradient: bool) -> None:
    """Metropolis chains cannot leave a point of zero density; nor can others on a plain log-density."""
    target = kernel.target
    values = state
    x = state["position"]
    if "log_prob" not in state and target.objective is None and target.has_density:
        parts = target.log_prob_and_gradient(x) if needs_gradient else (target.log_prob(x),)
        values = dict(zip(("log_prob", "gradient"), parts, strict=False))
    for key, label in (("log_prob", "log-density"), ("gradient", "gradient of the log-density")):
        if key in values:
            checks.require(
                f"init is an impossible start: the {label}", values[key], values[key].isfinite(), "finite"
            )


def step_findings(state: State, stats: Info) -> list[Finding]:
    """What is wrong with an accept step."""
    return _rounding(state) + _sticking(stats)


def _rounding(state: State) -> list[Finding]:
    """Rounding is the fault of the density only if it affects the best chain too."""
    if "log_prob" not in state:
        return []
    log_prob = state["log_prob"]
    rounded = log_prob.abs() * eps(log_prob) >= _MAX_ROUNDING
    stranded = rounded & (log_prob < -2 * log_prob.amax(0).abs()) & ~rounded.all(0)
    remedy = "Subtract its large constant"
    if log_prob.dtype != torch.float64:
        remedy = "Sum it in float64, subtract its large constant"
    return [(stranded, _STRANDED), ((rounded & ~stranded).any(0), _ROUNDED.format(remedy))]


def _sticking(stats: Info) -> list[Finding]:
    if "acceptance" not in stats:
        return []
    least = (_STUCK_SHARE * stats["acceptance"].mean(0)).clamp_min(_MIN_ACCEPTANCE)
    return [(stats["acceptance"] < least, _STUCK)]


def _resolution(means: Variables, variances: Variables, batch_ndim: int) -> list[Finding]:
    findings = []
    for name, mean in means.items():
        limit = (_MIN_RESOLUTION * eps(mean)) ** 2 * abs_square(mean)
        coarse = (variances[name] > 0) & (variances[name] < limit)
        findings.append((event_max(coarse, mean.ndim - batch_ndim), _UNRESOLVED.format(name)))
    return findings


def _low_bfmi(record: Record) -> list[Finding]:
    if record.energies is None or record.num_done < _MIN_DRAWS_FOR_BFMI:
        return []
    bfmi = record.energies.bfmi()
    limit = torch.where(bfmi.mean(0) < _MIN_BFMI, _MIN_BFMI, _MIN_CHAIN_BFMI)
    return [(bfmi < limit, _LOW_BFMI)]


def _inflation(record: Record, example: Tensor) -> Tensor:
    """The factor on each problem's squared Monte Carlo errors."""
    suspect = torch.zeros_like(example)
    if "divergence" in record.totals:
        suspect |= record.stats["divergence"].mean(0) > _SUSPECT_DIVERGENCES
    if record.energies is not None and record.num_done >= _MIN_DRAWS_FOR_BFMI:
        suspect |= (record.energies.bfmi() < _SUSPECT_BFMI).float().mean(0) >= 0.25
    return torch.where(suspect, _SUSPECT_INFLATION, 1.0)


@torch.no_grad()
def judge(name: str, kernel: Kernel, record: Record, state: State, independent: bool) -> Tensor:
    """Whether each problem has converged, ``(*batch)``. One warning gives every cause, from the root to its effects."""
    finite = record.finite()
    if not checks.readable(finite) or finite.numel() == 0:
        return finite
    stats = record.stats
    means = {key: moments.mean for key, moments in record.moments.items()}
    variances = {key: moments.var for key, moments in record.moments.items()}
    verdict = _Verdict(finite)
    if record.num_done < record.num_draws:
        verdict.add([(torch.ones_like(finite), _INTERRUPTED.format(name))], decisive=False)
    verdict.add([(~finite, _DIVERGED.format(name)), *_rounding(state)])
    verdict.add(_resolution(means, variances, finite.ndim) if not kernel.may_rest else [])
    verdict.add(kernel.findings(means, variances, stats))
    # The result may well be right in spite of failures and a few divergences.
    if "failure" in stats:
        verdict.add([(stats["failure"] > 0, _FAILED)], decisive=False)
    if "divergence" in stats:
        verdict.add([(stats["divergence"] > 0, _DIVERGENT)], decisive=False)
        verdict.converged &= stats["divergence"].mean(0) <= kernel.max_divergences
    verdict.add(_sticking(stats) + _low_bfmi(record))
    if not independent and (unmixed := find_unmixed(kernel, record, _inflation(record, finite))):
        problems = torch.stack([variable.problems for variable in unmixed]).any(0) & finite
        verdict.add([(affected & problems, message) for affected, message in kernel.slowdowns(stats)])
        verdict.add([(problems, _UNMIXED.format(name, _listed([variable.where for variable in unmixed])))])
    if verdict.messages:
        warn_about_result("\n".join(verdict.messages))
    return verdict.converged


class _Verdict:
    """The verdict so far, and the messages for the user."""

    def __init__(self, example: Tensor) -> None:
        self.converged = torch.ones_like(example)
        self.messages: list[str] = []

    def add(self, findings: list[Finding], decisive: bool = True) -> None:
        """Report those of ``findings`` that affect some problem. ``decisive`` ones also count against it."""
        for affected, message in findings:
            if not affected.any():
                continue
            if affected.ndim > self.converged.ndim:
                chains = affected.reshape(len(affected), -1).any(1).nonzero()[:, 0].tolist()
                if len(chains) < len(affected) and len(chains) <= _MAX_NAMED:
                    message += f" This concerns chain{'s' * (len(chains) > 1)} {_listed(chains)}."
                affected = affected.any(0)
            self.messages.append(message)
            if decisive:
                self.converged &= ~affected


def _listed(items: Sequence[object]) -> str:
    shown = ", ".join(map(str, items[:_MAX_NAMED]))
    return shown if len(items) <= _MAX_NAMED else f"{shown} and others"


__getattr__ = former_names(__name__)
