"""What the methods for a mean over fixed batches have in common, and the plainest of them."""

import contextlib
import math
import operator
from abc import ABC
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._base import checks
from ..driver.base import Closure, Group, Params, ProximalOptimizer, own_arithmetic
from ..driver.precision import master_copies, working_dtype
from ..driver.saving import Shapes
from ..driver.settings import require_memory
from .gradient_watch import GradientWatch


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
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    tables: ClassVar[tuple[str, ...]] = ()
    """The entries of a parameter's state that hold a tensor of its shape for each batch."""
    reduces_variance: ClassVar[bool] = True

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        num_batches: int | None = None,
        batch_sizes: Sequence[int] | None = None,
        regularizer: Any = None,
        maximize: bool = False,
    ) -> None:
        self._set_up(
            params, {"lr": lr, "regularizer": regularizer, "maximize": maximize}, num_batches, batch_sizes
        )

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
        self._watch = GradientWatch()
        self._num_selections = 0
        self._limits: dict[float, float] = {}
        self._sizes: Sequence[int] | None = None
        self._weights: list[float] | None = None
        if batch_sizes is not None:
            self._weigh(batch_sizes)
        super().__init__(params, defaults)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self._watch.watch(self._params())

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._watch.forget()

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
        self._num_selections += number != self._index
        self._index = self._watch.selected = number
        self._watch.watch(self._params())

    def clip_grad_norm_(self, max_norm: float) -> None:
        """Clip the next step, in place of ``torch.nn.utils.clip_grad_norm_``.

        The parameters move no further than SGD would on a gradient of norm ``max_norm``. Unlike the gradient of a
        batch, the move vanishes at the optimum, so clipping it does not shift the optimum.
        """
        self._limits[2] = checks.positive("max_norm", max_norm)

    def clip_grad_value_(self, clip_value: float) -> None:
        """Clip the next step, in place of ``torch.nn.utils.clip_grad_value_``: no entry moves beyond lr·clip_value."""
        self._limits[math.inf] = checks.positive("clip_value", clip_value)

    def _weigh(self, sizes: Sequence[int]) -> None:
        if len(sizes) != self.num_batches:
            raise ValueError(f"num_batches is {self.num_batches}, but there are {len(sizes)} batches")
        counts = [checks.count("batch_sizes", size) for size in sizes]
        mean = sum(counts) / len(counts)
        self._sizes = sizes
        self._weights = [count / mean for count in counts]

    def _weighted(self, grads: list[Tensor], index: int) -> list[Tensor]:
        """Gradients whose plain mean over the batches is the mean over the rows."""
        weight = 1.0 if self._weights is None else self._weights[index]
        return grads if weight == 1 else list(torch._foreach_mul(grads, weight))

    def _step(self, closure: Closure | None) -> None:
        try:
            if not self._is_at_rest():
                self._prepare(self._checked_index())
                with self._clipped():
                    super()._step(closure)
        finally:
            self._index = self._watch.selected = None
            self._num_selections = 0
            self._limits = {}
            self._watch.forget()

    def _checked_index(self) -> int:
        """The selected batch. Raises unless ``.grad`` is that batch's own gradient."""
        name = type(self).__name__
        if self._index is None:
            raise RuntimeError(
                f"{name} must be told the batch before every step: call optimizer.select(index). "
                "In Lightning, pass callbacks=[torchssim.training.FiniteSumCallback()] to the Trainer."
            )
        if self._num_selections > 1 and self._watch.spans_batches():
            raise RuntimeError(
                f"{name} steps on one batch, but select was called for several, and their gradients were added up. "
                "To accumulate gradients, treat the parts as one larger batch, and select that once."
            )
        if self.reduces_variance and self._watch.keeps_being_clipped(self.num_batches):
            raise RuntimeError(
                f"{name} would miss the optimum, as the gradients of its batches keep being clipped. Call "
                "optimizer.clip_grad_norm_ or optimizer.clip_grad_value_ in place of torch's, which clip the step."
            )
        return self._index

    @contextlib.contextmanager
    def _clipped(self) -> Iterator[None]:
        """A context whose move of the parameters is cut down to the limits that were set for this step."""
        members = [(p, lr) for _, params, lr in self._moving() for p in params] if self._limits else []
        if not members:
            yield
            return
        params, rates = (list(each) for each in zip(*members, strict=True))
        with own_arithmetic(), master_copies(params, self.state) as points:
            starts = [point.clone() for point in points]
        yield
        with own_arithmetic(), master_copies(params, self.state) as points:
            speeds = torch._foreach_div(torch._foreach_sub(points, starts), rates)
            norm = torch.nn.utils.get_total_norm(speeds)
            share = (self._limits.get(2, math.inf) / norm).clamp_max(1)
            for point, start, speed in zip(points, starts, speeds, strict=True):
                allowed = (self._limits.get(math.inf, math.inf) / speed.abs()).minimum(share.to(point.device))
                point.copy_(start.lerp(point, allowed.to(point.dtype)))

    def _prepare(self, index: int) -> None:
        """Work that precedes the updates of all groups."""

    def _step_gradients(
        self, group: Group, params: list[Tensor], raw: Sequence[Tensor | None]
    ) -> list[Tensor]:
        assert self._index is not None
        return self._weighted(self._gradients(group, params, raw), self._index)

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        assert self._index is not None
        self._update_batch(group, params, grads, lr, self._index)

    def _update_batch(
        self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float, index: int
    ) -> None:
        self._forward_backward(group, params, grads, lr)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        waiting = [param for param in self._params() if param.requires_grad and param not in self.state]
        for device in {param.device for param in waiting} if self.tables else ():
            size = sum(p.numel() * working_dtype(p).itemsize for p in waiting if p.device == device)
            require_memory(
                f"{type(self).__name__}'s table for {self.num_batches} batches",
                len(self.tables) * self.num_batches * size,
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
            # The rounding errors of a running mean would stay for good.
            if count % self.num_batches == 0:
                mean.copy_(table.mean(0))
        return changes, means

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return tuple(f"{name}_mean" for name in self.tables)

    def _slot_shapes(self, group: Group, param: Tensor) -> Shapes:
        return super()._slot_shapes(group, param) | dict.fromkeys(
            self.tables, (self.num_batches, *param.shape)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_watch": GradientWatch(), "_num_selections": 0, "_limits": {}} | state)

    def _layout(self) -> str:
        return f"{super()._layout()} with {self.num_batches} batches"


class IncrementalGradient(FiniteSum):
    """The incremental proximal gradient method: x ← prox_{lr·g}(x − lr·∇lossᵢ), batch after batch.

    It stores nothing, and converges only as ``lr`` falls. Unlike :class:`ProxSGD`, it counts batches by their size.
    The arguments are those of :class:`SAGA`.

    Reference: Bertsekas (2010), "Incremental gradient, subgradient, and proximal methods for convex optimization",
    https://arxiv.org/abs/1507.01030.
    """

    reduces_variance = False

    def _can_skip_rows(self, group: Group) -> bool:
        return True
