"""The projected stochastic subgradient method."""

from typing import Any

import torch
from torch import Tensor

from ..._base.tensors import like
from ..driver.base import Group, Params, ProximalOptimizer
from ..driver.penalty import terms_of
from ..driver.shrinkage import shrinkage_weights


class ProjectedSubgradient(ProximalOptimizer):
    """x ← P(x − lr·(∇loss + ∂g(x))), where P projects on the constraints among the terms of g.

    The other terms enter by a subgradient, so they need no prox, and leave no exact zeros. It is the baseline that
    the proximal methods improve on.

    Reference: Shalev-Shwartz, Singer and Srebro (2007), "Pegasos: primal estimated sub-gradient solver for SVM",
    https://doi.org/10.1145/1273496.1273598.

    Args:
        params: As for any optimizer.
        lr: The step, which must fall for the iterates to converge.
        regularizer: g, for each parameter tensor.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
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
        regularizer = group["regularizer"]
        weights = (0.0, 0.0) if regularizer is None else shrinkage_weights(regularizer, params)
        if weights is not None:
            signs = torch._foreach_sign(params) if weights[0] else None
            torch._foreach_mul_(params, 1 - lr * weights[1])
            torch._foreach_add_(params, grads, alpha=-lr)
            if signs is not None:
                torch._foreach_add_(params, signs, alpha=-lr * weights[0])
            return
        for param, grad in zip(params, grads, strict=True):
            terms = [term for term in terms_of(regularizer, param) if term.has_prox]  # the rest is in grad
            projected = [term for term in terms if term.is_constraint or not term.has_grad]
            slope = sum((term.gradient(param) for term in terms if term not in projected), grad)
            param.copy_(self._prox_of_terms(projected, param, param - lr * slope, like(lr, param)))

    def _can_skip_rows(self, group: Group) -> bool:
        return True
