"""Stochastic forward-backward steps, plain and accelerated."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..driver.base import Group, Params, ProximalOptimizer


class ProxSGD(ProximalOptimizer):
    """Stochastic forward-backward: x ← x + relaxation·(prox_{lr·g}(x − lr·∇loss) − x).

    The first choice for a network. It converges as ``lr`` falls, or on average at a constant ``lr``. The noise of
    the gradients keeps knocking entries off zero, so :class:`RDA` and the finite-sum methods give sparser results.

    With momentum, a parameter's state holds ``momentum_buffer``, the weighted sum of its gradients, and the number
    ``momentum_gain``, the sum of those weights.

    References: Duchi and Singer (2009), "Efficient online and batch learning using forward backward splitting"; Polyak
    and Juditsky (1992), "Acceleration of stochastic approximation by averaging", https://doi.org/10.1137/0330046.

    Args:
        params: As for any optimizer.
        lr: The step, at most 2 / (the curvature of a batch's loss).
        regularizer: g, for each parameter tensor.
        relaxation: The share of the move that is made. Below 1, zeros are reached only in the limit.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        momentum: As in ``torch.optim.SGD``. The step of the prox grows with it, so that g keeps its weight.
        lazy: With sparse gradients, whether a row takes the penalty of the steps that it missed only when it is next
            touched. A step then costs as much as its rows, and a row that is never touched stays as it is.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.

    Example:
        >>> import torchssim as ts
        >>> weight = torch.zeros(3, requires_grad=True)
        >>> optimizer = ProxSGD([weight], lr=1.0, regularizer=ts.priors.L1(weight=1.0))
        >>> ((weight - torch.tensor([3.0, 0.5, -2.0])).square().sum() / 2).backward()
        >>> optimizer.step()
        >>> weight.detach()
        tensor([ 2.,  0., -1.])
    """

    added_settings: ClassVar = {"momentum": 0.0, "lazy": False}

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        relaxation: float = 1.0,
        average_after: int | None = None,
        momentum: float = 0.0,
        lazy: bool = False,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            {
                "lr": lr,
                "regularizer": regularizer,
                "relaxation": relaxation,
                "average_after": average_after,
                "momentum": momentum,
                "lazy": lazy,
                "maximize": maximize,
            },
        )

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        if group["relaxation"] == 1 and not group["momentum"] and not group["lazy"]:
            self._forward_backward(group, params, grads, lr)
            return
        directions, gains = self._with_momentum(group, params, grads)
        if lr == 0:
            return
        points = list(torch._foreach_add(params, directions, alpha=-lr))
        if (due := self._steps_due(params[0])) is None:
            self._prox(group, params, [lr * gain for gain in gains], points)
        else:
            points = [group["regularizer"].prox(points[0], lr * due)]
        torch._foreach_lerp_(params, points, group["relaxation"])

    def _with_momentum(
        self, group: Group, params: list[Tensor], grads: list[Tensor]
    ) -> tuple[list[Tensor], list[float]]:
        """Each parameter's weighted sum of gradients, and the sum of those weights."""
        momentum = group["momentum"]
        if not momentum:
            return grads, [1.0] * len(params)
        sums = self._slots(params, "momentum_buffer")
        torch._foreach_mul_(sums, momentum)
        torch._foreach_add_(sums, grads)
        for state in (self.state[param] for param in params):
            state["momentum_gain"] = float(momentum) * state.get("momentum_gain", 0.0) + 1
        return sums, self._slots(params, "momentum_gain")

    def _has_moments(self, group: Group) -> bool:
        return bool(group["momentum"])

    def _can_skip_rows(self, group: Group) -> bool:
        return not group["momentum"]

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return ("momentum_buffer",) if group["momentum"] else ()


class AcceleratedProxSGD(ProximalOptimizer):
    """Stochastic forward-backward with Nesterov's extrapolation. At step k,

        x⁺ = prox_{lr·g}(y − lr·∇loss(y)),   y ← x⁺ + min(momentum, (k − 1)/(k + 2))·(x⁺ − x).

    The parameters hold y, where the next gradient is needed. Within :meth:`estimate` they hold x, which obeys the
    constraints and has the zeros.

    Reference: Atchadé, Fort and Moulines (2017), "On perturbed proximal gradient algorithms".

    Args:
        params: As for any optimizer.
        lr: The step, at most 1 / curvature. The noise is that of ``ProxSGD`` at lr / (1 − momentum).
        regularizer: g, for each parameter tensor.
        momentum: At 1 this is FISTA, under which noise builds up unless the batches grow.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        momentum: float = 0.9,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params, {"lr": lr, "regularizer": regularizer, "momentum": momentum, "maximize": maximize}
        )

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        iterates = self._slots(params, "estimate", torch.clone)
        self._forward_backward(group, params, grads, lr)
        moves = torch._foreach_sub(params, iterates)
        torch._foreach_copy_(iterates, params)
        torch._foreach_mul_(moves, [min(group["momentum"], (k - 1) / (k + 2)) for k in self._count(params)])
        torch._foreach_add_(params, moves)

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return ("estimate",)
