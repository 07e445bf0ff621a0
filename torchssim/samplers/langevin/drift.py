"""The gradient that unadjusted Langevin chains follow, and the scales that set their step."""

from torch import Tensor

from ..._base.tensors import event_mean, like, spread
from ...model.objective import Objective, lipschitz_bound, total
from ...priors.splitting.dual import Prox
from ..driver.target import Target

# Smoothing stays this far below the posterior's variance, which it would otherwise inflate. A constraint's
# envelope lets a share of order √λ of the mass leak out, so it needs less still.
_SMOOTHING_SHARE = 0.1
_CONSTRAINT_SHARE = 0.02
_CAUTION = 0.92


def guiding_variance(objective: Objective) -> Tensor:
    """Each entry's rough posterior variance, from which default steps and smoothing are set.

    The draws of a short chain depend on those as much as on the model. So this is a smooth function of the model, and
    carries its gradient.
    """
    return _CAUTION * objective.differentiable_variance


def smoothing_objection(objective: Objective, smoothing: float | None) -> str | None:
    """A Moreau envelope needs a width, from the user or from the model."""
    if smoothing is not None or all(term.smooth for term in objective.terms):
        return None
    if any(term.has_scale for term in objective.terms):
        return None
    return "no part of the model has a lipschitz or stiffness method to set `smoothing` from"


class Drift:
    """∇log π, with each term that is not smooth replaced by its Moreau envelope.

    The envelope of g with width λ has the gradient (x − prox_{λg}(x)) / λ, and curvature at most 1 / λ.

    Args:
        target: A log-density is taken as it is.
        smoothing: λ, or ``None`` for the default.
        prox_iterations: For a prox without a formula.
        least_smoothing: The λ below which the user's step would be unstable.

    Attributes:
        curvature: A bound on the curvature of the smoothed energy, if the model gives one.
    """

    def __init__(
        self,
        target: Target,
        smoothing: float | None = None,
        prox_iterations: int = 1,
        least_smoothing: float = 0,
    ) -> None:
        self.target = target
        self.prox_iterations = prox_iterations
        self.curvature: Tensor | None = None
        objective = target.objective
        if objective is None:
            return
        objective.data.use_shortcut()
        self.smooth = [term for term in objective.terms if term.smooth]
        rough = [term for term in objective.priors if not term.smooth]
        self.prox = Prox(rough) if rough else None
        self.rough_data = None if objective.data.smooth else objective.data
        self.curvature = lipschitz_bound(self.smooth, objective.zero)
        num_envelopes = bool(rough) + (self.rough_data is not None)
        if not num_envelopes:
            return
        if smoothing is None:
            self.smoothing = self._default_smoothing(objective, num_envelopes * least_smoothing)
        else:
            self.smoothing = like(smoothing, objective.zero)
        self.data_smoothing = self.smoothing * objective.data.norm_square  # the same width, in units of Ax
        if self.curvature is not None:
            self.curvature = self.curvature + num_envelopes / self.smoothing

    def _default_smoothing(self, objective: Objective, least: float) -> Tensor:
        share = (
            _CONSTRAINT_SHARE if any(term.is_constraint for term in objective.priors) else _SMOOTHING_SHARE
        )
        narrow = share * event_mean(guiding_variance(objective), objective.ndim)
        if self.rough_data is not None:
            narrow = narrow.minimum(_SMOOTHING_SHARE / objective.stiffness[0])
        narrow = narrow.clamp_min(least)
        return narrow if self.curvature is None else 1 / self.curvature.maximum(1 / narrow)

    def __call__(self, x: Tensor) -> Tensor:
        if self.target.objective is None:
            return self.target.log_prob_and_gradient(x)[1]
        slopes = [term.gradient(x) for term in self.smooth]
        if self.prox is not None:
            nearest, _ = self.prox(x, self.smoothing, self.prox_iterations)
            slopes.append((x - nearest) / spread(self.smoothing, self.target.ndim))
        if (data := self.rough_data) is not None:
            z = data.apply(x)
            excess = data.adjoint(z - data.prox(z, self.data_smoothing))
            slopes.append(excess / spread(self.data_smoothing, self.target.ndim))
        return -total(slopes)
