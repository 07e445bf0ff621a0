"""AdaGrad and Adam, with the prox taken in their own metric."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..._base.tensors import abs_square
from ...priors import GroupL1
from ..driver.base import Group, Params, ProximalOptimizer
from ..driver.penalty import Penalty, group_prox, terms_of
from ..driver.shrinkage import shrink_entrywise, shrinkage_weights


class _Adaptive(ProximalOptimizer, ABC):
    """x ← argmin over u of ⟨direction, u⟩ + g(u) + ½ Σ |u − x|² / step, with step = lr / (√moment + eps).

    A Euclidean prox after such a step would minimise a different objective. The prox in the metric is exact for
    priors on single entries and for ``GroupL1``. For any other, the entries of a tensor share their mean moment.
    """

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        # On the CPU nothing fuses, and one tensor at a time keeps the temporaries in the cache.
        size = 1 if params[0].is_cpu else len(params)
        for first in range(0, len(params), size):
            some = params[first : first + size]
            self._descend(group, some, *self._moments(group, some, grads[first : first + size]), lr)

    @abstractmethod
    def _moments(
        self, group: Group, params: list[Tensor], grads: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The directions, and new tensors with the second moments."""

    def _descend(
        self, group: Group, params: list[Tensor], directions: list[Tensor], moments: list[Tensor], lr: float
    ) -> None:
        """``moments`` are used up."""
        regularizer, steps = group["regularizer"], moments
        weights = (0.0, 0.0) if regularizer is None else shrinkage_weights(regularizer, params)
        penalties = [] if weights is not None else [Penalty(terms_of(regularizer, p), p) for p in params]
        grouped = [_lone_group(penalty) for penalty in penalties]
        for index, penalty in enumerate(penalties):
            if not penalty.entrywise and grouped[index] is None:
                steps[index] = moments[index].mean()
        torch._foreach_sqrt_(steps)
        torch._foreach_add_(steps, [max(group["eps"], torch.finfo(step.dtype).tiny) for step in steps])
        torch._foreach_reciprocal_(steps)
        torch._foreach_mul_(steps, lr)
        torch._foreach_addcmul_(params, steps, directions, value=-1)
        if weights is not None:
            shrink_entrywise(params, steps, *weights)
            return
        for param, step, penalty, prior in zip(params, steps, penalties, grouped, strict=True):
            if prior is None:
                param.copy_(self._prox_of(regularizer, param, param, step))
            else:
                param.copy_(group_prox(prior, *penalty.apply_ridge(param, step)))


class ProxAdagrad(_Adaptive):
    """Proximal AdaGrad: each entry steps by lr / √(the sum of its squared gradients), in the prox too.

    It needs no schedule, and suits features that differ in scale or frequency.

    Reference: Duchi, Hazan and Singer (2011), "Adaptive subgradient methods for online learning and stochastic
    optimization".

    Args:
        params: As for any optimizer.
        lr: About how far an entry moves in the first step.
        regularizer: g, for each parameter tensor.
        eps: Added to the square root.
        dual_averaging: Take one step from the starting point along the sum of all gradients, as :class:`RDA` does,
            in this metric. Zeros then last.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        eps: float = 1e-10,
        dual_averaging: bool = False,
        average_after: int | None = None,
    ) -> None:
        settings = {"eps": eps, "dual_averaging": dual_averaging, "average_after": average_after}
        super().__init__(params, {"lr": lr, "regularizer": regularizer, **settings})

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        if not group["dual_averaging"]:
            return super()._update(group, params, grads, lr)
        centres, means = self._slots(params, "centre", torch.clone), self._slots(params, "mean_gradient")
        sums = self._slots(params, "square_sum", _real_zeros)
        _add_squares(sums, grads, lr**2)  # under a schedule, each gradient counts by its lr
        for param, grad, centre, mean, squares in zip(params, grads, centres, means, sums, strict=True):
            state = self.state[param]
            total = state["lr_sum"] = state.get("lr_sum", 0.0) + lr
            largest = state["lr_max"] = max(state.get("lr_max", 0.0), lr)
            param.copy_(centre)
            self._descend(group, [param], [mean.lerp_(grad, lr / total)], [squares / total**2], largest)
        return None

    def _moments(
        self, group: Group, params: list[Tensor], grads: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        sums = self._slots(params, "square_sum", _real_zeros)
        _add_squares(sums, grads, 1.0)
        return grads, list(torch._foreach_mul(sums, 1.0))


class ProxAdam(_Adaptive):
    """Proximal Adam: Adam's step, then the prox in Adam's metric. Without a regularizer it is ``torch.optim.Adam``.

    Unlike AdamW's decay, a ``Gaussian`` regularizer here minimises the loss plus that very penalty.

    Reference: Yun, Lozano and Yang (2021), "Adaptive proximal gradient methods for structured neural networks".

    Args:
        params: As for any optimizer.
        lr: About how far an entry moves in a step.
        regularizer: g, for each parameter tensor.
        betas: The weights on the old means of the gradient and of its square.
        eps: Added to the square root.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-3,
        *,
        regularizer: Any = None,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        average_after: int | None = None,
    ) -> None:
        settings = {"betas": betas, "eps": eps, "average_after": average_after}
        super().__init__(params, {"lr": lr, "regularizer": regularizer, **settings})

    def _moments(
        self, group: Group, params: list[Tensor], grads: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        (first, second), counts = group["betas"], self._count(params)
        means, squares = self._slots(params, "mean_gradient"), self._slots(params, "mean_square", _real_zeros)
        torch._foreach_lerp_(means, grads, 1 - first)
        torch._foreach_mul_(squares, second)
        _add_squares(squares, grads, 1 - second)
        directions = torch._foreach_div(means, [1 - first**count for count in counts])
        moments = torch._foreach_div(squares, [1 - second**count for count in counts])
        return list(directions), list(moments)


def _lone_group(penalty: Penalty) -> GroupL1 | None:
    """The prior, if the penalty is a group lasso with at most a ridge beside it."""
    prior = penalty.rest[0].function if len(penalty.rest) == 1 and penalty.rest[0].operator is None else None
    return prior if type(prior) is GroupL1 else None


def _real_zeros(param: Tensor) -> Tensor:
    return torch.zeros_like(param.real)


def _add_squares(sums: list[Tensor], grads: list[Tensor], weight: float) -> None:
    if any(grad.is_complex() for grad in grads):
        torch._foreach_add_(sums, [abs_square(grad) for grad in grads], alpha=weight)
    else:
        torch._foreach_addcmul_(sums, grads, grads, value=weight)
