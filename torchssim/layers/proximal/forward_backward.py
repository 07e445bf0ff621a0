"""Forward-backward splitting."""

from typing import Unpack

from torch import Tensor

from ..._base import checks
from ..._base.tensors import like, spread
from ...model.objective import Objective, lipschitz_bound, total
from ...priors.splitting.dual import Prox
from ..base import Settings, State
from .base import ModeIteration, ModeLayer, with_duals


class ForwardBackward(ModeLayer):
    """The mode by proximal gradient steps (ISTA), for a smooth likelihood f and a prior g with a prox:

        x ← prox_{τg}(x − τ∇f(x)).

    It is the simplest layer to train; :class:`FISTA` converges faster.

    Reference: Combettes and Wajs (2005), "Signal recovery by proximal forward-backward splitting",
    https://doi.org/10.1137/050626090.

    Args:
        num_layers: How many iterations run.
        step_size: τ. By default 1 / L, for the model's bound L on the curvature of f.
        prox_iterations: Inner iterations for a prox without a formula, such as total variation's. Each
            layer carries on from the last one's, so the limit is the exact mode.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.NonNegative())
        >>> ForwardBackward(num_layers=3)(model(torch.tensor([2.0, -1.0]))).mode
        tensor([2., 0.])
    """

    def __init__(
        self,
        num_layers: int = 100,
        *,
        step_size: float | None = None,
        prox_iterations: int = 10,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)
        self.prox_iterations = checks.count("prox_iterations", prox_iterations)

    def _objection(self, objective: Objective) -> str | None:
        return objective.forward_backward_objection(has_step_size=self.step_size is not None)

    def _minimizer(self, objective: Objective) -> ModeIteration:
        return ForwardBackwardIteration(objective, self.step_size, self.prox_iterations)


class ForwardBackwardIteration(ModeIteration):
    def __init__(self, objective: Objective, step_size: float | None, prox_iterations: int) -> None:
        super().__init__(objective)
        self.smooth, proximal = objective.split()
        self.prox = Prox(proximal)
        self.prox_iterations = prox_iterations
        self.dualized = self.prox.dualized
        if step_size is None:
            curvature = lipschitz_bound(self.smooth, objective.zero)
            assert curvature is not None
            self.step_size = 1 / curvature
        else:
            self.step_size = like(step_size, objective.zero)

    def step(self, state: State) -> State:
        return self.step_from(state["x"], state)

    def step_from(self, point: Tensor, state: State) -> State:
        """The new ``x`` and duals, from a gradient step at ``point``."""
        descended = point - spread(self.step_size, self.ndim) * self._gradient(point)
        x, duals = self.prox(descended, self.step_size, self.prox_iterations, self.duals(state))
        return {"x": x} | with_duals(duals)

    def residual(self, previous: State, state: State) -> Tensor:
        point = previous.get("_ahead", previous["x"])
        x = state["x"]
        subgradient = (point - x) / spread(self.step_size, self.ndim) - self._gradient(point)
        forces = [subgradient, *(term.gradient(x) for term in self.smooth)]
        return self.violation(previous, state, forces, 1 / self.step_size)

    def _gradient(self, x: Tensor) -> Tensor:
        return total([term.gradient(x) for term in self.smooth])
