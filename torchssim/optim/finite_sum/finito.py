"""Methods that minimise the mean of one quadratic model per batch."""

from abc import ABC
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..driver.base import Group, Params
from .base import FiniteSum


class _Surrogates(FiniteSum, ABC):
    def _takes_part(self, param: Tensor) -> bool:
        """A batch that does not use the parameter still has a model of it, which must move along."""
        return param.grad is not None or (param.requires_grad and bool(self.state.get(param)))


class Finito(_Surrogates):
    """Finito: zᵢ ← x and tableᵢ ← ∇lossᵢ, then x ← prox_{γ·g}(mean(z) − γ·mean(table)), with γ = num_batches·lr.

    A step renews one batch's share of both means, so ``lr`` is on the scale of SAGA's, whose arguments it has. It
    does best with batches that are shuffled by epoch, and stores twice as much as SAGA.

    A parameter's state holds the zᵢ as ``points`` and the table as ``gradients``, both ``(num_batches, *shape)``.

    Reference: Defazio, Caetano and Domke (2014), "Finito: a faster, permutable incremental gradient method for big data
    problems", https://arxiv.org/abs/1407.2710.
    """

    tables = ("points", "gradients")
    _objection_to_shards = "its table of all batches is not sharded"

    def _update_batch(
        self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float, index: int
    ) -> None:
        _, points = self._replace(params, "points", index, params, starts_at_zero=False)
        _, means = self._replace(params, "gradients", index, grads)
        torch._foreach_copy_(params, points)
        torch._foreach_add_(params, means, alpha=-lr * self.num_batches)
        self._prox(group, params, lr * self.num_batches)


class MISO(_Surrogates):
    """Minimisation by incremental surrogate optimisation.

    Each batch has a surrogate ‖u − cᵢ‖² / (2γᵢ), and x minimises their mean plus g. A step replaces one by the
    surrogate that touches the batch's loss at x: cᵢ = x − γ·∇lossᵢ, with γ = num_batches·lr. For γ ≤ 1/L the
    surrogates lie above the losses, and the method converges even if these are not convex. On convex problems
    ``lr`` can be as large as SAGA's, which is far faster. It stores one table where :class:`Finito` stores two.

    A parameter's state holds the cᵢ as ``centres``, ``(num_batches, *shape)``, each times its entry in the list
    ``curvatures``. That is 1/γᵢ, relative to its value at the first ``lr``.

    References: Mairal (2015), "Incremental majorization-minimization optimization with application to large-scale
    machine learning", https://arxiv.org/abs/1402.4419; Lin, Mairal and Harchaoui (2015), "A universal catalyst for
    first-order optimization", https://arxiv.org/abs/1506.02186.

    Args:
        params: As for any optimizer.
        lr: The step. Each surrogate keeps the one that it was made with.
        num_batches: How many batches the data set has.
        batch_sizes: The rows in each, if they differ and the indices are not those of :class:`FixedBatches`.
        regularizer: g, for each parameter tensor.
        damping: The weight on the batch's old surrogate. It keeps a large ``lr`` stable.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    tables = ("centres",)
    _objection_to_shards = "its table of all batches is not sharded"

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        num_batches: int | None = None,
        batch_sizes: Sequence[int] | None = None,
        regularizer: Any = None,
        damping: float = 0.0,
        maximize: bool = False,
    ) -> None:
        self._set_up(
            params,
            {"lr": lr, "regularizer": regularizer, "damping": damping, "maximize": maximize},
            num_batches,
            batch_sizes,
        )

    def _update_batch(
        self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float, index: int
    ) -> None:
        # The table holds each centre times its curvature, in units of the first curvature.
        units = self._slots(params, "first_lr", lambda _: lr)
        damping = group["damping"]
        size = self.num_batches
        curvatures = self._slots(params, "curvatures", lambda _: [1.0] * size)
        fresh = list(torch._foreach_add(params, grads, alpha=-lr * size))
        torch._foreach_mul_(fresh, [unit / lr for unit in units])
        if damping:
            old = [self.state[p]["centres"][index] if "centres" in self.state[p] else p for p in params]
            torch._foreach_lerp_(fresh, old, damping)
        _, means = self._replace(params, "centres", index, fresh, starts_at_zero=False)
        totals = []
        for param, unit, known in zip(params, units, curvatures, strict=True):
            change = (1 - damping) * (unit / lr - known[index])
            known[index] += change
            state = self.state[param]
            stale = state["centres_count"] % size == 0
            state["curvature_sum"] = sum(known) if stale else state.get("curvature_sum", float(size)) + change
            totals.append(state["curvature_sum"] / size)
        torch._foreach_copy_(params, means)
        torch._foreach_div_(params, totals)
        self._prox(group, params, [unit * size / total for unit, total in zip(units, totals, strict=True)])
