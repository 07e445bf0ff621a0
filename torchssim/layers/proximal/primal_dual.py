"""Primal-dual splitting."""

from typing import Unpack

from torch import Tensor

from ..._base import checks
from ..._base.tensors import materialize, spread
from ...model.objective import Objective, total
from ...priors.splitting.dual import pick_direct
from ..base import Settings, State
from .base import ModeIteration, ModeLayer, with_duals
from .splitting import SplittingIteration, splitting_objection

_MARGIN = 0.99


class PrimalDual(ModeLayer):
    """The mode of f(x) + g(x) + Σ hᵢ(Kᵢx), with no inner iteration: the first choice for total variation.

        x⁺ = prox_{τg}(x − τ∇f(x) − τ Σ Kᵢᵀvᵢ),   vᵢ ← prox_{ρᵢhᵢ*}(vᵢ + ρᵢKᵢ(2x⁺ − x)),

    with τ just under 1 / (L + Σ ρᵢ‖Kᵢ‖²). The role of g goes to a prior that acts on x itself, or else to a
    Gaussian likelihood whose operator has a fast solve. The likelihood need not be smooth.

    References: Chambolle and Pock (2011), "A first-order primal-dual algorithm for convex problems",
    https://doi.org/10.1007/s10851-010-0251-1; Condat (2013), "A primal-dual splitting method for convex optimization",
    https://doi.org/10.1007/s10957-012-0245-9.

    Args:
        num_layers: How many iterations run.
        penalty: The dual step ρ. By default each term and problem tunes its own.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(4), ts.likelihoods.Gaussian(), ts.priors.TotalVariation(0.5))
        >>> PrimalDual(num_layers=200)(model(torch.tensor([0.1, -0.1, 2.1, 1.9]))).mode
        tensor([0.2500, 0.2500, 1.7500, 1.7500])
    """

    def __init__(
        self, num_layers: int = 100, *, penalty: float | None = None, **settings: Unpack[Settings]
    ) -> None:
        super().__init__(num_layers, **settings)
        self.penalty = None if penalty is None else checks.positive("penalty", penalty)

    def _objection(self, objective: Objective) -> str | None:
        return splitting_objection(objective)

    def _minimizer(self, objective: Objective) -> ModeIteration:
        return _Iteration(objective, self.penalty)


class _Iteration(SplittingIteration):
    def __init__(self, objective: Objective, penalty: float | None) -> None:
        data = objective.data
        self.primal = pick_direct(objective.priors)
        if self.primal is None and data.quadratic and data.gram.direct:
            self.primal = data
            self.gram = data.gram
            self.precision = data.lipschitz
        others = [term for term in objective.terms if term is not self.primal]
        prefers_gradient = [data] if data.iterative_prox and data.lipschitz is not None else []
        dualized = [term for term in others if term.has_prox and term not in prefers_gradient]
        super().__init__(objective, [term for term in others if term not in dualized], dualized, penalty)

    def step(self, state: State) -> State:
        x = state["x"]
        duals = self.duals(state)
        penalties = self.penalties(state)
        step_size = _MARGIN / self.curvature(penalties)
        new = self._prox(
            x - spread(step_size, self.ndim) * total(self.forces(x, duals, penalties)), step_size
        )
        ahead = materialize(2 * new - x)
        duals = [
            t.ascend(dual, ahead, 1 / p) for t, dual, p in zip(self.dualized, duals, penalties, strict=True)
        ]
        return state | {"x": new} | with_duals(duals)

    def _prox(self, x: Tensor, step_size: Tensor) -> Tensor:
        if self.primal is None:
            return x
        if self.primal.direct:
            return self.primal.direct_prox(x, step_size)
        assert self.precision is not None
        # Solving for the correction, rather than for the result, keeps float32 accurate.
        data_gradient = self.primal.gradient(x) / spread(self.precision, self.ndim)
        return x - self.gram.solve(data_gradient, 1 / (step_size * self.precision))

    def residual(self, previous: State, state: State) -> Tensor:
        penalties = self.penalties(state)
        curvature = self.curvature(penalties)
        before = total(self.forces(previous["x"], self.duals(previous), penalties))
        subgradient = (previous["x"] - state["x"]) * spread(curvature / _MARGIN, self.ndim) - before
        forces = [subgradient, *self.forces(state["x"], self.duals(state), penalties)]
        return self.violation(previous, state, forces, curvature)
