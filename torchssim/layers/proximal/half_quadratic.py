"""Half-quadratic splitting."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import (
    abs_square,
    divide,
    event_mean,
    event_norm,
    event_sum,
    like,
    num_components,
    spread,
    tiny,
)
from ...linalg.conjugate_gradient import LinearMap, preconditioned_steps
from ...model import objective_of
from ...model.objective import Objective
from ...operators import Convolution
from ...operators.gram import Gram
from ...priors import PlugAndPlay
from ...priors.splitting.terms import offers
from ..base import Iteration, Layer, Settings, State, Verdict
from .base import Estimate

_FIRST_LEVEL = 0.7  # as a share of the start's standard deviation
_RIDGE = 0.04
_RESIDUAL_FLOOR = 1e-4


class HalfQuadratic(Layer[Estimate]):
    """Alternates between the data and a denoiser D, whose noise level σ falls: the layer for a learned prior.

        u ← argmin f(u) + ρ/2 ‖u − x‖²,   x ← D(u, σ),   ρ = penalty / σ².

    σ falls geometrically from the scale of the signal to the level of the noise, and stays there. For a prior g that
    has a prox, D(·, σ) is the prox of g/ρ, and the limit is the mode with g smoothed at that last level. The first
    step is exact for Gaussian noise and an operator with a fast solve. Otherwise it is a Newton step by conjugate
    gradients, which a convolution preconditions with its circular form.

    Reference: Zhang, Li, Zuo, Zhang, Van Gool and Timofte (2021), "Plug-and-play image restoration with deep denoiser
    prior", https://arxiv.org/abs/2008.13751.

    Args:
        num_layers: How many iterations run.
        num_levels: How many of them σ takes to reach the noise's level; by default all, or 10 if ``tolerance`` is set
            or the gradient is implicit.
        penalty: Larger values trust the denoiser more. A plug-and-play prior's ``weight`` multiplies it.
        solve_iterations: The conjugate gradient steps in each layer, where they are needed.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(0.1), ts.priors.NonNegative())
        >>> HalfQuadratic(num_layers=30)(model(torch.tensor([2.0, -1.0]))).mode
        tensor([2., 0.])
    """

    def __init__(
        self,
        num_layers: int = 10,
        *,
        num_levels: int | None = None,
        penalty: float = 0.23,
        solve_iterations: int = 6,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.num_levels = None if num_levels is None else checks.count("num_levels", num_levels)
        self.penalty = checks.positive("penalty", penalty)
        self.solve_iterations = checks.count("solve_iterations", solve_iterations)

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return "it needs a model's posterior"
        if len(problem.priors) != 1 or not (problem.priors[0].direct and problem.priors[0].has_prox):
            return "it needs one prior with a prox in x, or a denoiser that takes the noise level"
        if problem.data.lipschitz is None:
            return f"{problem.data.name} has no bound on its curvature"
        return None

    def iteration(self, problem: Any) -> "HalfQuadraticIteration":
        objective = objective_of(problem)
        self._check_pairing(objective)
        return HalfQuadraticIteration(objective, self)


class HalfQuadraticIteration(Iteration[Estimate]):
    """A fit to the data and a denoiser take turns, while σ falls.

    State:
        x, fitted: The denoised estimate, and u, the fit; both ``(*batch, *event)``.
        _first_level: The σ of the first layer, ``(*batch)``.
        _remaining: The share of σ's fall that is still to come, ``(*batch)``.
    """

    def __init__(self, objective: Objective, layer: HalfQuadratic) -> None:
        self.objective = objective
        self.batch_shape = objective.batch_shape
        self.ndim = objective.ndim
        self.data = data = objective.data
        (self.prior,) = objective.priors
        seeks_fixed_point = layer.tolerance is not None or layer.gradient == "implicit"
        self.num_levels = layer.num_levels or (
            min(10, layer.num_layers) if seeks_fixed_point else layer.num_layers
        )
        self.solve_iterations = layer.solve_iterations
        self.gram = _direct_gram(objective)
        self.is_exact = data.quadratic and data.gram.direct
        self.denoises = isinstance(self.prior.function, PlugAndPlay) and self.prior.operator is None
        self.penalty = like(layer.penalty, objective.zero)
        if self.denoises:
            self.penalty = self.penalty * event_mean(
                like(self.prior.function.weight, objective.zero), self.ndim
            )
        bound = data.function.lipschitz(data.y)
        self.curvature = like(bound, objective.zero) + torch.zeros_like(data.zero.real)
        self.precision = self.typical_precision()
        gain = data.norm_square if self.gram is None else self.gram.largest()
        self.last_level = (num_components(objective.zero) / (self.precision * gain)).sqrt()
        # Where the Gram is only a stand-in, inverting its smallest eigenvalues in full would magnify its errors.
        self.ridge = (0.0 if self.is_exact else _RIDGE) * gain

    def typical_precision(self) -> Tensor:
        """The likelihood's curvature, per problem. Entries without any are left out."""
        return divide(
            event_sum(self.curvature.square(), self.data.ndim), event_sum(self.curvature, self.data.ndim)
        )

    def start(self, init: Tensor | None) -> State:
        zero = self.objective.zero
        x = self.objective.guess() if init is None else checks.as_start("init", init, zero).expand_as(zero)
        variance = event_mean(abs_square(x - spread(event_mean(x, self.ndim), self.ndim)), self.ndim)
        first = (_FIRST_LEVEL**2 * variance + self.last_level.square()).sqrt()
        return {"x": x, "fitted": x, "_first_level": first, "_remaining": torch.ones_like(first)}

    def adapt(self, state: State, layer: int) -> State:
        remaining = max(0, self.num_levels - 1 - layer) / max(1, self.num_levels - 1)
        return state | {"_remaining": torch.full_like(state["_remaining"], remaining)}

    def step(self, state: State) -> State:
        return self._advance(state, linear=False)

    def fixed_point_step(self, state: State) -> State:
        return self._advance(state, linear=True)

    def _advance(self, state: State, linear: bool) -> State:
        """Conjugate gradients have no derivative at their solution, so the ``linear`` form takes one plain step."""
        x = state["x"]
        level = self.last_level * (state["_first_level"] / self.last_level) ** state["_remaining"]
        penalty = num_components(x) * self.penalty / level.square()
        gradient, data_hessian = self.quadratic_model(x)

        def hessian(v: Tensor) -> Tensor:
            return data_hessian(v) + spread(penalty, self.ndim) * v

        def precondition(v: Tensor) -> Tensor:
            if self.gram is None:
                return v / spread(self.precision * self.data.norm_square + penalty, self.ndim)
            return self.gram.solve(v, penalty / self.precision + self.ridge) / spread(
                self.precision, self.ndim
            )

        if self.is_exact:
            fitted = x - precondition(gradient)
        else:
            slope = gradient + hessian(state["fitted"] - x)
            if linear:
                fitted = state["fitted"] - precondition(slope)
            else:
                move = preconditioned_steps(hessian, precondition, slope, self.ndim, self.solve_iterations)
                fitted = state["fitted"] - move
        return state | {"x": self.denoise(fitted, level, penalty), "fitted": fitted}

    def quadratic_model(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """The gradient of f at ``x``, and the product with its Hessian or with a bound on that."""
        data = self.data
        z = data.apply(x)
        has_own = offers(data.function, "curvature")
        curvature = data.function.curvature(z, data.y) if has_own else self.curvature
        return data.adjoint(data.grad(z)), lambda v: data.adjoint(curvature * data.apply(v))

    def denoise(self, fitted: Tensor, level: Tensor, penalty: Tensor) -> Tensor:
        """D(u, σ)."""
        if self.denoises:
            return self.prior.function.denoise(fitted, spread(level, self.ndim), self.ndim)
        return self.prior.direct_prox(fitted, 1 / penalty)

    def residual(self, previous: State, state: State) -> Tensor:
        """The move of x and u, relative to their distance: the imbalance of the two forces, relative to one."""
        x = state["x"]
        move = sum(event_norm(state[key] - previous[key], self.ndim) for key in ("x", "fitted"))
        scale = event_norm(state["fitted"] - x, self.ndim) + _RESIDUAL_FLOOR * event_norm(x, self.ndim)
        return move / (scale + tiny(x)) + state["_remaining"]

    def position(self, state: State) -> Tensor:
        return state["x"]

    def result(self, state: State, verdict: Verdict) -> Estimate:
        return Estimate(state["x"], *verdict)


def _direct_gram(objective: Objective) -> Gram | None:
    """AᵀA if it has a direct solve, or else a stand-in that has one."""
    operator = objective.data.operator
    if isinstance(operator, Convolution) and operator.boundary != "circular":
        kernel = operator.kernel  # a parameter must not be registered a second time
        return Convolution(kernel.view_as(kernel), operator.input_shape).gram(objective.zero)
    return objective.data.gram if objective.data.gram.direct else None
