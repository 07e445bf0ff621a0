"""Accelerated forward-backward splitting."""

from typing import Unpack

import torch
from torch import Tensor

from ..._base.tensors import event_dot, spread
from ...model.objective import Objective
from ..base import Settings, State
from .base import ModeIteration
from .forward_backward import ForwardBackward, ForwardBackwardIteration


class FISTA(ForwardBackward):
    """Forward-backward steps with momentum: the first choice for a smooth likelihood and a simple prior.

        x⁺ = prox_{τg}(z − τ∇f(z)),   t⁺ = (1 + √(1 + 4t²)) / 2,   z = x⁺ + (t − 1)/t⁺ · (x⁺ − x).

    References: Beck and Teboulle (2009), "A fast iterative shrinkage-thresholding algorithm",
    https://doi.org/10.1137/080716542; O'Donoghue and Candès (2015), "Adaptive restart for accelerated gradient
    schemes", https://doi.org/10.1007/s10208-013-9150-3.

    Args:
        num_layers: How many iterations run.
        step_size: τ. By default 1 / L, for the model's bound L on the curvature of f.
        prox_iterations: As in :class:`ForwardBackward`.
        restart: Whether a problem drops its momentum when that points uphill, which stops oscillation.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torchssim as ts
        >>> gains = ts.operators.Diagonal(torch.tensor([1.0, 0.5]))
        >>> posterior = ts.Model(gains, ts.likelihoods.Gaussian(), ts.priors.L1(0.25))(torch.ones(2))
        >>> FISTA(num_layers=100, tolerance=1e-6)(posterior).mode
        tensor([0.7500, 1.0000])
    """

    def __init__(
        self,
        num_layers: int = 100,
        *,
        step_size: float | None = None,
        prox_iterations: int = 10,
        restart: bool = True,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, step_size=step_size, prox_iterations=prox_iterations, **settings)
        self.restart = restart

    def _minimizer(self, objective: Objective) -> ModeIteration:
        return _Iteration(objective, self.step_size, self.prox_iterations, self.restart)


class _Iteration(ForwardBackwardIteration):
    """Forward-backward steps from an extrapolated point.

    State:
        x, dual0, …: As in :class:`ModeIteration`.
        _ahead: z, the extrapolated point, shaped like x.
        _time: t, ``(*batch)``.
    """

    def __init__(
        self, objective: Objective, step_size: float | None, prox_iterations: int, restart: bool
    ) -> None:
        super().__init__(objective, step_size, prox_iterations)
        self.restart = restart

    def start(self, init: Tensor | None) -> State:
        state = super().start(init)
        return state | {"_ahead": state["x"], "_time": state["x"].real.new_ones(self.batch_shape)}

    def step(self, state: State) -> State:
        new = self.step_from(state["_ahead"], state)
        move = new["x"] - state["x"]
        time = state["_time"]
        if self.restart:
            time = torch.where(event_dot(state["_ahead"] - new["x"], move, self.ndim) > 0, 1, time)
        later = (1 + (1 + 4 * time.square()).sqrt()) / 2
        return new | {"_ahead": new["x"] + spread((time - 1) / later, self.ndim) * move, "_time": later}

    def fixed_point_step(self, state: State) -> State:
        return super().step(state)
