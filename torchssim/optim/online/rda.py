"""Regularised dual averaging."""

import math
from typing import Any

import torch
from torch import Tensor

from ..driver.base import Group, Params, ProximalOptimizer


class RDA(ProximalOptimizer):
    """Regularised dual averaging: after k steps, x = prox_{t·g}(x₀ − t·ū), with t = lr·√k.

    ū is the mean of all gradients so far, and x₀ the starting point. As the noise in ū dies away, entries stay at
    exactly zero, with no schedule for ``lr``. Under a schedule each gradient counts by its ``lr``, so that one that
    falls to zero freezes the parameters rather than returning them to x₀.

    A parameter's state holds x₀ as ``centre`` and ū as ``mean_gradient``, both in its shape.

    Reference: Xiao (2010), "Dual averaging methods for regularized stochastic learning and online optimization".

    Args:
        params: As for any optimizer.
        lr: The length of the first step; the k-th is about lr / √k.
        regularizer: g, for each parameter tensor.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-1,
        *,
        regularizer: Any = None,
        average_after: int | None = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            {"lr": lr, "regularizer": regularizer, "average_after": average_after, "maximize": maximize},
        )

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        centres = self._slots(params, "centre", torch.clone)
        means = self._slots(params, "mean_gradient")
        shares = []
        steps = []
        for state in (self.state[param] for param in params):
            total = state["lr_sum"] = state.get("lr_sum", 0.0) + lr
            squares = state["lr_square_sum"] = state.get("lr_square_sum", 0.0) + lr**2
            largest = state["lr_max"] = max(state.get("lr_max", 0.0), lr)
            shares.append(lr / total)
            steps.append(total * largest / math.sqrt(squares))
        torch._foreach_lerp_(means, grads, shares)
        torch._foreach_copy_(params, means)
        torch._foreach_mul_(params, [-step for step in steps])
        torch._foreach_add_(params, centres)
        self._prox(group, params, steps)

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return ("centre", "mean_gradient")
