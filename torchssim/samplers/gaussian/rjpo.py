"""Reversible-jump perturbation and optimisation."""

import functools
from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import choose, eps, event_dot, probe
from ...linalg.conjugate_gradient import Progress, advance, iterate, with_solve_gradient
from ..driver.base import Settings
from ..driver.coordinates import Variables
from ..driver.kernel import Finding, Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import uniforms
from ..metropolis.step_size import adapt_step, settle_step, start_step
from .base import IMPRECISE, GaussianKernel, GaussianSampler, Quadratic

# The first solves are nearly exact. A direction that the solver never reaches is only reflected about the centre:
# from a start near the centre, that would always be accepted, and the direction would never widen.
_FIRST_TOLERANCE = 5e-7
_MAX_TOLERANCE = 0.3


class RJPO(GaussianSampler):
    """Exact sampling of any Gaussian posterior N(Q⁻¹b, Q⁻¹), with conjugate gradients that stop early:

        η ~ N(b, Q);   solve Qx̂ = η roughly, from −x;   accept x̂ with min(1, exp(−rᵀ(x − x̂))),  r = η − Qx̂.

    The solve stops once ‖r‖ ≤ ε‖η + Qx‖, a rule that the reverse move shares. It works around a fixed estimate of
    the mean, which warm-up finds, so that no iterations go to finding that again.

    An independent draw costs about log(1/ε)·(2 − α)/α iterations at the acceptance rate α, and 1 − α is in
    proportion to ε. That is least where α = 1 − 1/(2 log(1/ε)), and warm-up tunes ε to this point.

    The pathwise gradient moves each draw as the Gaussian moves, by dx = Q⁻¹(db − dQ·(x + μ)/2), so it does not pass
    through the accept step.

    Reference: Gilavert, Moussaoui and Idier (2015), "Efficient Gaussian sampling for solving large-scale inverse
    problems using MCMC".

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune ε, and are discarded.
        tolerance: A fixed ε. The result's ``step_size`` is the one used.
        target_acceptance: A rate to aim at, in place of the cheapest.
        max_iterations: A limit on each solve.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.Gaussian())
        >>> RJPO(num_samples=200, warmup=10)(model(torch.tensor([4.0, -2.0]))).mean.round()
        tensor([ 2., -1.])
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 100,
        *,
        tolerance: float | None = None,
        target_acceptance: float | None = None,
        max_iterations: int = 5000,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, **settings)
        self.tolerance = None if tolerance is None else checks.fraction("tolerance", tolerance)
        self.target_acceptance = (
            None if target_acceptance is None else checks.fraction("target_acceptance", target_acceptance)
        )
        self.max_iterations = checks.count("max_iterations", max_iterations)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self)


class _Kernel(GaussianKernel):
    compiles_itself = True
    cost = 5
    statistics = ("acceptance", "num_steps")

    def __init__(self, target: Target, sampler: RJPO) -> None:
        super().__init__(target)
        self.fixed = sampler.tolerance
        self.goal = sampler.target_acceptance
        self.max_iterations = sampler.max_iterations

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        return *self.quadratic.noise(len(x), generator), uniforms(
            self.target, generator, *self.target.lead_shape
        )

    def transition(self, state: State, tuning: Tuning, noise: Noise) -> tuple[State, Info]:
        quadratic = self.quadratic
        ndim = self.target.ndim
        centre = tuning["centre"]
        with torch.no_grad():
            x = state["position"].detach() - centre
            z = quadratic.descent(centre) + quadratic.perturbation(noise) + quadratic.apply(x)
            solved = self._solve(z, tuning["step_size"] * tuning.get("brake", 1))
            proposal = solved.x - x
            residual = z - quadratic.apply(solved.x)
            acceptance = event_dot(residual, proposal - x, ndim).clamp_max(0).exp().nan_to_num(0)
            position = choose(noise[-1] < acceptance, centre + proposal, state["position"])
        if torch.is_grad_enabled() and self.anchor(state).requires_grad:
            change = quadratic.shift - quadratic.apply((position + self._mean) / 2)
            position = with_solve_gradient(position, change, lambda b: self._solve(b, 4 * eps(b)).x)
        return {"position": position}, {"acceptance": acceptance, "num_steps": solved.count}

    def _solve(self, b: Tensor, tolerance: Tensor | float) -> Progress:
        step = functools.partial(self.compiler, _advance, self.quadratic)
        return iterate(step, b, self.target.ndim, tolerance, self.max_iterations)

    @functools.cached_property
    def _mean(self) -> Tensor:
        with torch.no_grad():
            return self.quadratic.mean(lambda b: self._solve(b, 4 * eps(b)).x)[0]

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        return [(eps(self._condition) * self._condition > 1, IMPRECISE)]

    @functools.cached_property
    def _condition(self) -> Tensor:
        """The mean eigenvalue of Q times that of its inverse, from one probe: less than its condition number."""
        zero = self.quadratic.zero
        ndim = self.target.ndim
        vector = probe(zero[(0,) * (zero.ndim - ndim)]) + zero
        with torch.no_grad():
            stiff, wide = (
                event_dot(vector, image, ndim)
                for image in (self.quadratic.apply(vector), self._solve(vector, 0.01).x)
            )
        return (stiff * wide).abs() / self.target.dimension**2

    def step_size(self, tuning: Tuning) -> Tensor:
        return tuning["step_size"].reshape(*self.target.lead_shape[1:], *(1,) * self.target.ndim)

    def first_tuning(self, state: State) -> Tuning:
        self.quadratic.require_proper()
        tolerance = (0.01 * self._condition.rsqrt()).clamp(eps(self._condition), _FIRST_TOLERANCE)
        if self.fixed is not None:
            tolerance = torch.full_like(tolerance, self.fixed)
        return start_step(tolerance) | {"centre": self._mean}

    def adapt(self, tuning: Tuning, state: State, info: Info, index: int) -> Tuning:
        # In a Gibbs sweep the mean moves with the other blocks, and the draws follow it.
        tuning = tuning | {
            "centre": torch.lerp(tuning["centre"], state["position"].mean(0), 3 / (index + 30))
        }
        if self.fixed is not None:
            return tuning
        tuning = adapt_step(tuning, info["acceptance"], self.goal or 1 + 0.5 / tuning["step_size"].log())
        tolerance = tuning["step_size"].clamp(eps(state["position"]), _MAX_TOLERANCE)
        average = tuning["log_average"].exp().clamp(eps(tolerance), _MAX_TOLERANCE).log()
        return tuning | {"step_size": tolerance, "log_average": average}

    def settle(self, tuning: Tuning) -> Tuning:
        return settle_step(tuning)


def _advance(quadratic: Quadratic, progress: Progress) -> Progress:
    return advance(quadratic.apply, quadratic.ndim, progress)
