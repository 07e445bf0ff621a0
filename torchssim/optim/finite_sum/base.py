"""What the methods for a mean over fixed batches have in common, and the plainest of them."""

import operator
from abc import ABC
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._base import checks
from ..driver.base import Closure, Group, Params, ProximalOptimizer
from ..driver.settings import require_memory


class FiniteSum(ProximalOptimizer, ABC):
    """Minimises the mean loss over all rows, plus g, from one batch's mean loss at a time.

    Call :meth:`select` before each step. An index must always name the same rows, which :class:`FixedBatches`
    guarantees. In Lightning, ``training.FiniteSumCallback`` makes the call.

    Args:
        params: As for any optimizer.
        lr: The step.
        num_batches: How many batches the data set has.
        batch_sizes: The rows in each, if they differ and the indices are not those of :class:`FixedBatches`.
        regularizer: g, for each parameter tensor.
    """

    num_tables: ClassVar[int] = 0
    """How many copies of the parameters the method stores for each batch."""

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        num_batches: int | None = None,
        batch_sizes: Sequence[int] | None = None,
        regularizer: Any = None,
    ) -> None:
        self._set_up(params, {"lr": lr, "regularizer": regularizer}, num_batches, batch_sizes)

    def _set_up(
        self, params: Params, defaults: Group, num_batches: int | None, batch_sizes: Sequence[int] | None
    ) -> None:
        if num_batches is None and batch_sizes is None:
            raise ValueError(
                "num_batches must be given: how many batches the data set has, such as len(loader)"
            )
        self.num_batches = checks.count(
            "num_batches", len(batch_sizes or ()) if num_batches is None else num_batches
        )
        self._index: int | None = None
        self._sizes: Sequence[int] | None = None
        self._weights: list[float] | None = None
        if batch_sizes is not None:
            self._weigh(batch_sizes)
        super().__init__(params, defaults)

    def select(self, index: int) -> None:
        """Say which batch the gradient of the next step belongs to."""
        try:
            number = operator.index(index)
        except TypeError:
            raise ValueError(f"index must be the number of one batch, not its rows; got {index!r}") from None
        sizes = getattr(index, "batch_sizes", self._sizes)
        if sizes is not self._sizes:
            self._weigh(sizes or ())
        if isinstance(index, bool) or not 0 <= number < self.num_batches:
            raise ValueError(
                f"index must lie between 0 and {self.num_batches - 1}, as num_batches is {self.num_batches}; got "
                f"{index!r}. Count the batches from 0 in each epoch, and pass num_batches=len(loader)."
            )
        self._index = number

    def _weigh(self, sizes: Sequence[int]) -> None:
        if len(sizes) != self.num_batches:
            raise ValueError(f"num_batches is {self.num_batches}, but there are {len(sizes)} batches")
        counts = [checks.count("batch_sizes", size) for size in sizes]
        mean = sum(counts) / len(counts)
        self._sizes, self._weights = sizes, [count / mean for count in counts]

    def _weighted(self, grads: list[Tensor], index: int) -> list[Tensor]:
        """Gradients whose plain mean over the batches is the mean over the rows."""
        weight = 1.0 if self._weights is None else self._weights[index]
        return grads if weight == 1 else list(torch._foreach_mul(grads, weight))

    def _step(self, closure: Closure | None) -> None:
        if self._index is None:
            raise RuntimeError(
                f"{type(self).__name__} must be told the batch before every step: call optimizer.select(index). "
                "In Lightning, pass callbacks=[torchssim.training.FiniteSumCallback()] to the Trainer."
            )
        try:
            self._prepare(self._index)
            super()._step(closure)
        finally:
            self._index = None

    def _prepare(self, index: int) -> None:
        """Work that precedes the updates of all groups."""

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        assert self._index is not None
        self._update_batch(group, params, self._weighted(grads, self._index), lr, self._index)

    def _update_batch(
        self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float, index: int
    ) -> None:
        self._forward_backward(group, params, grads, lr)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        waiting = [
            p for each in self.param_groups for p in each["params"] if p.requires_grad and p not in self.state
        ]
        for device in {param.device for param in waiting} if self.num_tables else ():
            size = sum(param.nbytes for param in waiting if param.device == device)
            require_memory(
                f"{type(self).__name__}'s table for {self.num_batches} batches",
                self.num_tables * self.num_batches * size,
                device,
                "use fewer and larger batches, or SVRG, which keeps no table, or optim.solve for a linear model",
            )

    def _replace(
        self, params: list[Tensor], name: str, index: int, values: list[Tensor], starts_at_zero: bool = True
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Put ``values`` in row ``index`` of the table ``name``; return their change, and the table's new mean.

        A table starts as zeros, or else as the parameter.
        """
        means = self._slots(params, f"{name}_mean", torch.zeros_like if starts_at_zero else torch.clone)
        tables = self._slots(
            params, name, lambda p: self.state[p][f"{name}_mean"].expand(self.num_batches, *p.shape).clone()
        )
        rows = [table[index] for table in tables]
        changes = list(torch._foreach_sub(values, rows))
        torch._foreach_copy_(rows, values)
        torch._foreach_add_(means, changes, alpha=1 / self.num_batches)
        for mean, table, count in zip(means, tables, self._count(params, f"{name}_count"), strict=True):
            if (
                count % self.num_batches == 0
            ):  # or the rounding errors of the running mean would stay for good
                mean.copy_(table.mean(0))
        return changes, means

    def _layout(self) -> str:
        return f"{super()._layout()} with {self.num_batches} batches"


class IncrementalGradient(FiniteSum):
    """The incremental proximal gradient method: x ← prox_{lr·g}(x − lr·∇lossᵢ), batch after batch.

    It stores nothing, and converges only as ``lr`` falls. Unlike :class:`ProxSGD`, it counts batches by their size.
    The arguments are those of :class:`SAGA`.

    Reference: Bertsekas (2010), "Incremental gradient, subgradient, and proximal methods for convex optimization".
    """
