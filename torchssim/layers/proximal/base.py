"""What the layers that find a posterior's mode have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import eps, event_mean, event_norm, tiny
from ..._base.tracing import cached_property
from ...model import objective_of
from ...model.objective import Objective, total
from ...priors.splitting.terms import Term
from ..base import Iteration, Layer, State, Verdict

# Residuals are relative to quantities that can vanish at the optimum. This share of a larger scale is added.
_FLOOR = 1e-4
_EXCUSABLE = 1e-2


@dataclass(frozen=True)
class Estimate:
    """A maximum a posteriori estimate.

    Attributes:
        mode: ``(*batch, *event)``.
        converged: Per problem, whether the residual met the tolerance.
        residual: Per problem, the relative violation of the optimality conditions.
        num_layers: Per problem, how many layers ran.
    """

    mode: Tensor
    converged: Tensor
    residual: Tensor
    num_layers: Tensor


class ModeLayer(Layer[Estimate], ABC):
    """A layer that minimises a posterior's objective."""

    def iteration(self, problem: Any) -> "ModeIteration":
        objective = objective_of(problem)
        self._check_pairing(objective)
        objective.data.use_shortcut()
        return self._minimizer(objective)

    def objection(self, problem: Any) -> str | None:
        return self._objection(problem) if isinstance(problem, Objective) else "it needs a model's posterior"

    @abstractmethod
    def _objection(self, objective: Objective) -> str | None: ...

    @abstractmethod
    def _minimizer(self, objective: Objective) -> "ModeIteration": ...


class ModeIteration(Iteration[Estimate], ABC):
    """An iteration that minimises an objective.

    State:
        x: The estimate, ``(*batch, *event)``.
        dual0, dual1, …: For each term h(Kx) in ``dualized``, its dual variable, shaped like Kx.
    """

    smooth: Sequence[Term]
    """The terms that enter through their gradient."""
    dualized: Sequence[Term]

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.batch_shape = objective.batch_shape
        self.ndim = objective.ndim

    def start(self, init: Tensor | None) -> State:
        zero = self.objective.zero
        if init is None:  # zero may lie on the edge of the domain of a likelihood that is not smooth
            x = zero if self.objective.data.lipschitz is not None else self.objective.guess()
        else:
            x = checks.as_start("init", init, zero).expand_as(zero)
        return {"x": x} | with_duals([term.zero for term in self.dualized])

    def position(self, state: State) -> Tensor:
        return state["x"]

    def result(self, state: State, verdict: Verdict) -> Estimate:
        return Estimate(self.position(state), *verdict)

    def duals(self, state: State) -> list[Tensor]:
        """The dual variables, in the order of ``dualized``."""
        return [state[f"dual{index}"] for index in range(len(self.dualized))]

    def violation(self, previous: State, state: State, forces: Sequence[Tensor], curvature: Tensor) -> Tensor:
        """The larger of two relative errors, each less what rounding explains.

        One is the sum of the ``forces``, a (sub)gradient from each term, which is zero at the mode. The other
        is the distance between Kx and the point where each dual is a subgradient, which is the dual's change.
        """
        x = state["x"]
        size = event_norm(x, self.ndim)
        rounding = 4 * eps(x)
        restoring = self._least_curvature * size
        scale = total([event_norm(force, self.ndim) for force in forces]) / 2 + _FLOOR * restoring
        if self.objective.data.smooth:
            curvature = curvature + self.objective.stiffness[0]
        # Rounding excuses an imbalance only while that is too small to matter.
        excused = (rounding * curvature * size).minimum(_EXCUSABLE * (scale + restoring / 10))
        imbalance = event_norm(total(forces), self.ndim)
        worst = torch.zeros_like(size)
        for term, old, new in zip(self.dualized, self.duals(previous), self.duals(state), strict=True):
            gain = term.norm_square.sqrt()
            reach = gain * size + event_norm(new, term.ndim)
            gap = (event_norm(new - old, term.ndim) - rounding * reach).relu()
            if term.lipschitz is not None:
                imbalance = imbalance + term.lipschitz * gain * gap
            else:
                worst = worst.maximum(gap / (event_norm(term.apply(x), term.ndim) + _FLOOR * reach + tiny(x)))
        return worst.maximum((imbalance - excused).relu() / (scale + tiny(x)))

    @cached_property
    def _least_curvature(self) -> Tensor:
        """Where the data leave directions open, a penalty's far weaker force decides the mode."""
        objective = self.objective
        penalties = [term.stiffness for term in objective.priors if not term.is_constraint]
        data = objective.stiffness[0]
        if not penalties:
            return data
        return torch.where(
            total(penalties) > 0, data.minimum(1 / event_mean(objective.variance, self.ndim)), data
        )


def with_duals(duals: Sequence[Tensor]) -> State:
    """The entries of a state that hold these duals."""
    return {f"dual{index}": dual for index, dual in enumerate(duals)}
