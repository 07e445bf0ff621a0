"""Penalties that tune themselves, for the methods that give terms a dual variable."""

from abc import ABC
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.tensors import eps, event_norm, like, spread
from ...model.objective import Objective, lacking, lipschitz_bound, total
from ...priors.splitting.terms import Term
from ..base import State
from .base import ModeIteration

_FIRST_RETUNING = 4
_MAX_DOUBLINGS = 3


def splitting_objection(objective: Objective) -> str | None:
    """Each term needs a prox, or a gradient with a known curvature."""
    what = "has neither a prox nor a bound on its curvature"
    return lacking(objective.terms, what, lambda term: term.has_prox or term.lipschitz is not None)


class SplittingIteration(ModeIteration, ABC):
    """Each dualized term has a penalty ρ, and its dual is stored as v / ρ.

    The error bounds of these methods are least for ρ‖K‖ = ‖v − v*‖ / ‖x − x*‖. Before layers 4, 8, 16, …
    each ρ moves halfway, on a log scale, to that ratio of the distances just travelled (as the primal weight
    of Applegate et al., 2021, does). It moves by whole powers of two: the tuning is then locally constant
    in the model's parameters, and unrolled gradients stay exact.

    State:
        x, dual0, …: As in :class:`ModeIteration`.
        _x, _dual0, …: Their values at the last tuning.
        _factors: By how much each ρ has been multiplied so far, ``(*batch, terms)``.
    """

    def __init__(
        self, objective: Objective, smooth: Sequence[Term], dualized: Sequence[Term], penalty: float | None
    ) -> None:
        super().__init__(objective)
        self.smooth = smooth
        self.dualized = dualized
        curvature = lipschitz_bound(smooth, objective.zero)
        assert curvature is not None
        # A proximal term, which leaves the limit alone, keeps solves with AᵀA within working precision.
        self.smooth_curvature = curvature + 64 * eps(objective.zero) * objective.stiffness[0]
        self.norm_squares = [term.norm_square for term in dualized]
        self.adaptive = penalty is None
        if penalty is None:
            data, prior = objective.stiffness
            data = torch.where(data > 0, data, 1)
            typical = data.sqrt() * torch.where(prior > 0, prior, data).sqrt()
            self._first_penalties = [typical / norm_square for norm_square in self.norm_squares]
        else:
            self._first_penalties = [like(penalty, objective.zero) for _ in dualized]

    def start(self, init: Tensor | None) -> State:
        state = super().start(init)
        marks = {f"_{key}": value.detach() for key, value in state.items()}
        return state | marks | {"_factors": state["x"].real.new_ones(*self.batch_shape, len(self.dualized))}

    def penalties(self, state: State) -> list[Tensor]:
        """Each ρ, per problem."""
        return [first * state["_factors"][..., index] for index, first in enumerate(self._first_penalties)]

    def curvature(self, penalties: Sequence[Tensor]) -> Tensor:
        """A bound on the curvature of the smooth terms and the quadratic penalties together."""
        return total([self.smooth_curvature, *map(torch.mul, penalties, self.norm_squares)])

    def forces(self, x: Tensor, duals: Sequence[Tensor], penalties: Sequence[Tensor]) -> list[Tensor]:
        """The gradient of each smooth term, and Kᵀv for each dualized one."""
        pulls = zip(self.dualized, duals, penalties, strict=True)
        return [term.gradient(x) for term in self.smooth] + [
            spread(penalty, self.ndim) * term.adjoint(dual) for term, dual, penalty in pulls
        ]

    def adapt(self, state: State, layer: int) -> State:
        if not (self.adaptive and self.dualized) or layer < _FIRST_RETUNING or layer & (layer - 1):
            return state
        state = dict(state)
        travelled = event_norm((state["x"] - state["_x"]).detach(), self.ndim)
        changes = []
        state["_x"] = state["x"].detach().clone()
        for index, term in enumerate(self.dualized):
            key = f"dual{index}"
            with torch.no_grad():
                ratio = event_norm(state[key] - state[f"_{key}"], term.ndim) / self.norm_squares[index].sqrt()
                doublings = ((ratio / travelled).log2() / 2).nan_to_num(0).round()
                changes.append(doublings.clamp(-_MAX_DOUBLINGS, _MAX_DOUBLINGS).exp2())
            state[key] = state[key] / spread(changes[-1], term.ndim)
            state[f"_{key}"] = state[key].detach().clone()
        state["_factors"] = state["_factors"] * torch.stack(changes, -1)
        return state
