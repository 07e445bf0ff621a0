"""What the Langevin samplers without an accept step have in common."""

from abc import ABC
from typing import Unpack

from torch import Tensor

from ..._base import checks
from ..._base.engine import warn_about_result
from ..._base.tensors import coarse, event_max, like, spread
from ...model.objective import Objective
from ..driver.base import Sampler, Settings
from ..driver.coordinates import SOLE, Variables
from ..driver.kernel import Finding, Info, Kernel, Noise, State, Tuning
from ..driver.score import anchor_of
from ..driver.target import Target
from .curvature import start_curvature, track_curvature
from .drift import Drift, guiding_variance

_MIN_PIXELS = 1024


class Unadjusted(Sampler, ABC):
    """A sampler that trades a small bias for speed, and whose iterations can be differentiated."""

    has_pathwise_gradient = True

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        step_size: float | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, **settings)
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)


def is_picture(objective: Objective | None) -> bool:
    """Whether x is a model's picture. Unadjusted samplers serve its mean and its error bars as a whole."""
    if objective is None or objective.ndim == 1:
        return False
    return objective.zero.shape[-objective.ndim :].numel() >= _MIN_PIXELS


def leaks(target: Target, means: Variables, variances: Variables, remedy: str) -> list[Finding]:
    """A posterior's mean obeys its convex constraints. One that misses them by half a deviation is biased."""
    message = f"The mean lies outside the prior's constraint, so it is biased. {remedy}, or use ProximalMALA."
    findings = []
    for term in target.objective.priors if target.objective is not None else ():
        if term.is_constraint and term.direct:
            excess = (means[SOLE] - term.direct_prox(means[SOLE], like(1.0, means[SOLE]))).abs()
            findings.append((event_max(excess - variances[SOLE].sqrt() / 2, target.ndim) > 0, message))
    return findings


class LangevinKernel(Kernel):
    """Euler's scheme, x ← x + δ·drift(x) + √(2δ)·ξ, and the choice of δ for schemes like it.

    The default δ is the smaller of ``reach`` / L, for stability, and ``share`` times each entry's rough
    variance, which keeps the bias of that entry's variance to a few per cent. Without a bound L from the
    model, warm-up measures the curvature, and δ is ``share`` over it.
    """

    reach = 1.0
    limit = 2.0
    """The scheme is unstable for δ·L beyond this."""
    share = 0.1

    def __init__(self, target: Target, drift: Drift, step_size: float | None) -> None:
        super().__init__(target)
        self.drift = drift
        self._step_size: Tensor | None = None
        if step_size is not None:
            self._step_size = like(step_size, target.start)
            self._warn_if_unstable(step_size)
        elif drift.curvature is not None and target.objective is not None:
            stable = spread(self.reach / drift.curvature, target.ndim)
            self._step_size = stable.minimum(self.share * guiding_variance(target.objective))

    def transition(self, state: State, tuning: Tuning, noise: Noise) -> tuple[State, Info]:
        x = state["position"]
        step_size = self.step_size(tuning)
        return {"position": x + step_size * self.drift(x) + (2 * step_size).sqrt() * noise[0]}, {}

    def step_size(self, tuning: Tuning) -> Tensor:
        if self._step_size is not None:
            return self._step_size
        return spread(self.share * coarse(1 / tuning["curvature"]), self.target.ndim)

    def first_tuning(self, state: State) -> Tuning:
        if self._step_size is not None:
            return {}
        return start_curvature(self.drift, state["position"].detach(), self.target.ndim)

    def adapt(self, tuning: Tuning, state: State, info: Info, index: int) -> Tuning:
        return track_curvature(self.drift, state["position"], tuning) if tuning else tuning

    def anchor(self, state: State) -> Tensor:
        x = state["position"]
        return anchor_of([x, self.drift(x), super().anchor(state)], x)

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        return leaks(self.target, means, variances, "Lower smoothing")

    def is_picture(self, name: str) -> bool:
        return is_picture(self.target.objective)

    def _warn_if_unstable(self, step_size: float) -> None:
        curvature = self.drift.curvature
        if (
            curvature is not None
            and checks.readable(curvature)
            and (step_size * curvature > self.limit).any()
        ):
            warn_about_result(
                "step_size is beyond the stability limit of this model. Lower it, or leave it to the model."
            )
