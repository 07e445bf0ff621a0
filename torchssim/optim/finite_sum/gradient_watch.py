"""Notices what a training loop does to ``.grad`` that would make a finite-sum method miss the optimum."""

import collections
import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import checks
from ..driver.precision import is_half, widened

_EPOCHS_OF_CLIPPING = 3  # clipping that ends sooner leaves no trace in the result
_MIN_STEPS_PER_CHECK = 4
_ORDERS = (2, math.inf)  # the norms that clip_grad_norm_ and clip_grad_value_ bound


class _Backward(NamedTuple):
    """A parameter's gradient as the last backward pass left it."""

    grad: "weakref.ref[Tensor]"
    version: int
    selections: frozenset[int | None]
    """The batch that was selected during each backward pass that added to it."""
    copy: Tensor | None = None
    """Its values, which are kept once the loop is known to edit gradients."""


class GradientWatch:
    """Hooks on the parameters, which end with this object. A copy of it watches nothing until told to.

    Attributes:
        selected: The batch that the optimizer was last told of.
    """

    def __init__(self) -> None:
        self.selected: int | None = None
        self._watched: set[Tensor] = set()
        self._seen: dict[Tensor, _Backward] = {}
        self._keeps_copies = False
        self._num_steps = 0
        self._epoch: list[Tensor] = []
        self._epochs: collections.deque[Tensor] = collections.deque(maxlen=_EPOCHS_OF_CLIPPING)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def watch(self, params: list[Tensor]) -> None:
        """Follow the backward passes into ``params``."""
        method = weakref.WeakMethod(self._after_backward)

        def hook(param: Tensor) -> None:
            if (after_backward := method()) is not None:
                after_backward(param)

        for param in params:
            if param.requires_grad and param.is_leaf and param not in self._watched:
                self._watched.add(param)
                weakref.finalize(self, param.register_post_accumulate_grad_hook(hook).remove)

    def forget(self) -> None:
        """The gradients have been used or cleared."""
        self._seen.clear()

    def spans_batches(self) -> bool:
        """Whether a gradient is the sum of backward passes between which a batch was selected."""
        return any(
            len(seen.selections) > 1 for param, seen in self._seen.items() if seen.grad() is param.grad
        )

    def keeps_being_clipped(self, num_batches: int) -> bool:
        """Whether the gradients were cut down to one size in each of the last epochs. Call it once a step.

        Loss scaling and masking edit ``.grad`` too, so an edit alone proves nothing. Nor does a steady size, which
        every gradient has near the optimum. It reads the device once an epoch, and only where gradients are edited.
        """
        edited = [
            (seen.copy, grad)
            for param, seen in self._seen.items()
            if (grad := param.grad) is not None and seen.grad() is grad and grad._version != seen.version
        ]
        self._keeps_copies = self._keeps_copies or bool(edited)
        if pairs := [(before, after) for before, after in edited if before is not None]:
            self._epoch.append(_norms_of_edit(pairs, self._tolerance()))
        self._num_steps += 1
        if self._num_steps % max(num_batches, _MIN_STEPS_PER_CHECK):
            return False
        epoch = self._epoch
        self._epoch = []
        if not epoch or not checks.readable(epoch[0]):
            self._epochs.clear()
            return False
        self._epochs.append(torch.stack(epoch).cpu())
        tolerance = self._tolerance()
        return len(self._epochs) == _EPOCHS_OF_CLIPPING and any(
            _share_a_ceiling([norms[..., order] for norms in self._epochs], tolerance)
            for order in range(len(_ORDERS))
        )

    def _tolerance(self) -> float:
        """How nearly equal two clipped norms are."""
        return max((torch.finfo(param.dtype).eps for param in self._watched if is_half(param)), default=1e-5)

    def _after_backward(self, param: Tensor) -> None:
        grad = param.grad
        earlier = self._seen.get(param)
        if grad is None:
            return
        selections = frozenset([self.selected])
        if earlier is not None and (earlier.grad() is grad or grad.is_sparse):
            selections |= earlier.selections
        self._seen[param] = _Backward(weakref.ref(grad), grad._version, selections)
        _when_backward_ends(lambda: self._keep(param))

    def _keep(self, param: Tensor) -> None:
        """Note the finished gradient, which DistributedDataParallel has by now averaged over the ranks."""
        grad = param.grad
        if grad is None or param not in self._seen:
            return
        copy = grad.detach().clone() if self._keeps_copies and grad.numel() and not grad.is_sparse else None
        self._seen[param] = _Backward(weakref.ref(grad), grad._version, self._seen[param].selections, copy)


def _when_backward_ends(callback: Callable[[], None]) -> None:
    """Call it last in the running backward pass, or now if none runs."""
    if torch.compiler.is_compiling() or torch._C._current_graph_task_id() < 0:
        callback()
        return
    # DistributedDataParallel finishes in a callback too. One that a callback queues comes after it.
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(callback))


def _norms_of_edit(pairs: list[tuple[Tensor, Tensor]], tolerance: float) -> Tensor:
    """The joint norms of the gradients before and after an edit, of shape ``(2, orders)``.

    An edit that clipping could not have made counts as none: both rows are the norms after it.
    """
    sizes = [(widened(before).abs(), widened(after.detach()).abs()) for before, after in pairs]
    norms_before = _joint([_norms(before) for before, _ in sizes])
    norms_after = _joint([_norms(after) for _, after in sizes])
    misfit = _joint([_norms(after - _nearest_clipping(before, after)) for before, after in sizes])
    is_clipping = misfit <= 4 * tolerance * norms_after
    return torch.stack([torch.where(is_clipping, norms_before, norms_after), norms_after])


def _nearest_clipping(before: Tensor, after: Tensor) -> Tensor:
    """The magnitudes ``before``, scaled to fit ``after`` and capped at its largest entry."""
    cap = after.max()
    is_below = after < cap
    scale = (after * is_below).sum() / (before * is_below).sum()
    return torch.where(before > 0, (scale * before).nan_to_num(math.inf).minimum(cap), 0)


def _norms(entries: Tensor) -> Tensor:
    return torch.stack([torch.linalg.vector_norm(entries, order) for order in _ORDERS])


def _joint(norms: list[Tensor]) -> Tensor:
    """The norms of several tensors taken as one."""
    columns = torch.stack([each.to(norms[0]) for each in norms]).T
    return torch.stack([column.norm(order) for column, order in zip(columns, _ORDERS, strict=True)])


def _share_a_ceiling(epochs: list[Tensor], tolerance: float) -> bool:
    """Whether each epoch has steps that were shrunk to the largest norm of all, and by unrelated factors.

    Each tensor has shape ``(steps, 2)``: the norm after the backward pass, and at the step.
    """
    ceiling = torch.cat(epochs)[:, 1].max()
    factors = [
        (before / after)[(after >= (1 - tolerance) * ceiling) & (before > (1 + tolerance) * after)]
        for before, after in (epoch.T for epoch in epochs)
    ]
    if not all(len(each) for each in factors):
        return False
    mantissas = torch.cat(factors).frexp().mantissa  # a loss scale changes by powers of two
    return bool(mantissas.max() - mantissas.min() > 4 * tolerance)
