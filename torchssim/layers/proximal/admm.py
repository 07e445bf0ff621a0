"""The alternating direction method of multipliers."""

from collections.abc import Sequence
from typing import Unpack

from torch import Tensor

from ..._base import checks
from ..._base.tensors import like, spread
from ...linalg.chebyshev import chebyshev_solve
from ...model.objective import Objective, total
from ...priors.splitting.dual import pick_direct
from ..base import Settings, State
from .base import ModeIteration, ModeLayer, with_duals
from .splitting import SplittingIteration, splitting_objection


class ADMM(ModeLayer):
    """The mode of f(x) + Σ hᵢ(Kᵢx), in few layers even where the operator is ill-conditioned.

        x ← argmin f(x) + Σ ρᵢ/2 ‖Kᵢx − zᵢ + uᵢ‖²,   zᵢ ← prox_{hᵢ/ρᵢ}(Kᵢx + uᵢ),   uᵢ ← uᵢ + Kᵢx − zᵢ.

    f is a Gaussian likelihood; any other becomes one of the hᵢ. The first step is exact if the operator has
    a fast solve and the priors act on x or on an orthogonal transform of it. Otherwise a polynomial stands
    in for the solve, in a way that changes neither the limit nor the guarantee of reaching it.

    Reference: Boyd, Parikh, Chu, Peleato and Eckstein (2011), "Distributed optimization and statistical learning via
    the alternating direction method of multipliers", https://doi.org/10.1561/2200000016.

    Args:
        num_layers: How many iterations run.
        penalty: ρ. By default each term and problem tunes its own.
        solve_iterations: The degree of that polynomial.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> repeats = ts.operators.Matrix(torch.ones(3, 1))
        >>> model = ts.Model(repeats, ts.likelihoods.Laplace(), ts.priors.NonNegative())
        >>> ADMM(num_layers=200)(model(torch.tensor([1.0, 2.5, 90.0]))).mode  # the median
        tensor([2.5000])
    """

    def __init__(
        self,
        num_layers: int = 100,
        *,
        penalty: float | None = None,
        solve_iterations: int = 5,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.penalty = None if penalty is None else checks.positive("penalty", penalty)
        self.solve_iterations = checks.count("solve_iterations", solve_iterations)

    def _objection(self, objective: Objective) -> str | None:
        return splitting_objection(objective)

    def _minimizer(self, objective: Objective) -> ModeIteration:
        return _Iteration(objective, self.penalty, self.solve_iterations)


class _Iteration(SplittingIteration):
    """The x-step is a Newton step, with the Hessian cAᵀA + Σ ρᵢKᵢᵀKᵢ + L·I of a bound on its objective.

    State:
        x, dual0, …, _factors: As in :class:`SplittingIteration`.
        split0, split1, …: Each dualized term's own copy of Kx, in that shape.
    """

    def __init__(self, objective: Objective, penalty: float | None, degree: int) -> None:
        self.data = data = objective.data
        others = objective.priors if data.quadratic else objective.terms
        dualized = [term for term in others if term.has_prox]
        super().__init__(objective, [term for term in others if not term.has_prox], dualized, penalty)
        self.gram = data.gram
        self.data_norm_square = data.norm_square
        self.precision = data.lipschitz if data.quadratic else like(0.0, objective.zero)
        exact = data.gram.direct and all(term.isometric or term is data for term in dualized)
        self.degree = 0 if exact else degree
        self.shown = pick_direct(dualized)

    def start(self, init: Tensor | None) -> State:
        state = super().start(init)
        return state | {f"split{index}": term.apply(state["x"]) for index, term in enumerate(self.dualized)}

    def step(self, state: State) -> State:
        x = state["x"]
        duals = self.duals(state)
        penalties = self.penalties(state)
        gaps = [term.apply(x) - state[f"split{i}"] + duals[i] for i, term in enumerate(self.dualized)]
        x = x - self._solve(total(self.forces(x, gaps, penalties)), penalties)
        shifted = [term.apply(x) + dual for term, dual in zip(self.dualized, duals, strict=True)]
        splits = [term.prox(shifted[i], 1 / penalties[i]) for i, term in enumerate(self.dualized)]
        duals = [point - split for point, split in zip(shifted, splits, strict=True)]
        return state | {"x": x} | with_duals(duals) | {f"split{i}": split for i, split in enumerate(splits)}

    def forces(self, x: Tensor, duals: Sequence[Tensor], penalties: Sequence[Tensor]) -> list[Tensor]:
        return super().forces(x, duals, penalties) + ([self.data.gradient(x)] if self.data.quadratic else [])

    def _solve(self, gradient: Tensor, penalties: Sequence[Tensor]) -> Tensor:
        weight = self.precision
        priors = list(zip(self.dualized, penalties, self.norm_squares, strict=True))
        if self.dualized and self.dualized[0] is self.data:
            weight = penalties[0]
            priors = priors[1:]
        assert weight is not None
        bound = total([self.smooth_curvature, *(penalty * norm_square for _, penalty, norm_square in priors)])

        def hessian(v: Tensor) -> Tensor:
            parts = [spread(penalty, self.ndim) * term.adjoint(term.apply(v)) for term, penalty, _ in priors]
            own = (
                spread(weight, self.ndim) * self.gram.apply(v) + spread(self.smooth_curvature, self.ndim) * v
            )
            return total([own, *parts])

        def precondition(v: Tensor) -> Tensor:
            if self.gram.direct and (self.data.quadratic or self.data.has_prox):
                return self.gram.solve(v, bound / weight) / spread(weight, self.ndim)
            return v / spread(weight * self.data_norm_square + bound, self.ndim)

        return (
            chebyshev_solve(hessian, precondition, gradient, self.degree)
            if self.degree
            else precondition(gradient)
        )

    def position(self, state: State) -> Tensor:
        """The split of a prior on x has its exact zeros and meets its bounds, where x only comes close."""
        if self.shown is None:
            return state["x"]
        return self.shown.adjoint(state[f"split{list(self.dualized).index(self.shown)}"])

    def residual(self, previous: State, state: State) -> Tensor:
        penalties = self.penalties(state)
        forces = self.forces(state["x"], self.duals(state), penalties)
        return self.violation(previous, state, forces, self.curvature(penalties))
