"""The Metropolis-adjusted Langevin algorithm."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import abs_square, choose, event_sum, like, num_components, real_dtype, spread
from ..objective import Objective, lacking, total
from .adaptation import dual_averaging, settle_dual_averaging, start_dual_averaging
from .base import Sampler, Settings
from .kernel import Info, Kernel, State, Tuning
from .target import Target


class MALA(Sampler):
    """Langevin proposals with an accept step, which makes the target exact:

        x′ = x + δ∇log π(x) + √(2δ)·ξ,   accepted with probability min(1, π(x′)q(x | x′) / π(x)q(x′ | x)).

    At a kink it uses a subgradient, and is still exact. The step shrinks as N^(−1/3) with the dimension, so
    for images prefer :class:`SKROCK`.

    Reference: Roberts and Rosenthal (1998), "Optimal scaling of discrete approximations to Langevin diffusions".

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the step, and are discarded.
        step_size: A fixed δ. By default each problem tunes its own.
        target_acceptance: The rate that tuning aims at.
        **settings: See :class:`Sampler`.

    Example:
        >>> draws = MALA(num_samples=500, num_chains=32)(torch.distributions.Gamma(6.0, 2.0))
        >>> draws.mean.round()
        tensor(3.)
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        step_size: float | None = None,
        target_acceptance: float = 0.574,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, **settings)
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)
        self.target_acceptance = checks.fraction("target_acceptance", target_acceptance)

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return None
        return lacking(problem.terms, "has no energy for the accept step", lambda term: term.has_energy)

    def kernel(self, target: Target) -> Kernel:
        return MetropolisLangevinKernel(target, self.step_size, self.target_acceptance)


class MetropolisLangevinKernel(Kernel):
    """Proposes N(centre(x), 2δ·I) and accepts or rejects."""

    statistics = ("acceptance", "failure")

    def __init__(self, target: Target, step_size: float | None, target_acceptance: float) -> None:
        super().__init__(target)
        self._fixed_step = None if step_size is None else like(step_size, target.start)
        self._goal = target_acceptance

    def state_at(self, x: Tensor) -> State:
        log_prob, gradient = self.target.log_prob_and_gradient(x)
        return {"position": x, "log_prob": log_prob, "gradient": gradient}

    def centre(self, state: State, step_size: Tensor) -> Tensor:
        """The mean of the proposal from ``state``, for a step per problem."""
        return state["position"] + spread(step_size, self.target.ndim) * state["gradient"]

    def noise(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        normal = super().noise(x, generator)
        return *normal, torch.rand(
            self.target.lead_shape, dtype=real_dtype(x), device=x.device, generator=generator
        )

    def transition(self, state: State, tuning: Tuning, noise: tuple[Tensor, ...]) -> tuple[State, Info]:
        normal, uniform = noise
        ndim, step_size = self.target.ndim, self._per_problem_step(tuning)
        centre = self.centre(state, step_size)
        proposal = self.state_at(centre + spread(2 * step_size, ndim).sqrt() * normal)
        there = abs_square(proposal["position"] - centre)
        back = abs_square(state["position"] - self.centre(proposal, step_size))
        hastings = event_sum(there - back, ndim, torch.float64) / (4 * step_size)
        log_ratio = proposal["log_prob"].double() - state["log_prob"].double() + hastings
        # A zero density is an ordinary rejection. NaN, or an infinite density, is a failure to report.
        failed = (log_ratio.isnan() | proposal["log_prob"].isposinf()) & ~proposal["log_prob"].isneginf()
        acceptance = torch.where(failed | log_ratio.isnan(), 0, log_ratio.clamp_max(0).exp()).to(
            uniform.dtype
        )
        accepted = uniform < acceptance
        new = {key: choose(accepted, proposal[key], value) for key, value in state.items()}
        return new, {"acceptance": acceptance, "failure": failed.to(uniform.dtype)}

    def step_size(self, tuning: Tuning) -> Tensor:
        return spread(self._per_problem_step(tuning), self.target.ndim)

    def _per_problem_step(self, tuning: Tuning) -> Tensor:
        return tuning["step_size"] if self._fixed_step is None else self._fixed_step

    def first_tuning(self, state: State) -> Tuning:
        if self._fixed_step is not None:
            return {}
        x, lead_shape, objective = state["position"], self.target.lead_shape, self.target.objective
        dimension = num_components(x) * x.shape[len(lead_shape) :].numel()
        step_size = x.real.new_full(lead_shape[1:], dimension ** (-1 / 3))
        if objective is not None and any(term.has_scale for term in objective.terms):
            curvature = total(objective.stiffness).detach()
            step_size = step_size / torch.where(curvature > 0, curvature, 1)
        return start_dual_averaging(step_size)

    def adapt(self, tuning: Tuning, state: State, info: Info) -> Tuning:
        return dual_averaging(tuning, info["acceptance"], self._goal) if tuning else tuning

    def settle(self, tuning: Tuning) -> Tuning:
        return settle_dual_averaging(tuning) if tuning else tuning
