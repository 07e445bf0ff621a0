"""Gradient checkpoints: work that the backward pass does again, in place of storing it."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from . import checks
from .autodiff import is_under_transform
from .precision import full_precision

T = TypeVar("T")


def recomputed(function: Callable[..., T], *arguments: Any) -> T:
    """``function(*arguments)``, run again in the backward pass so that its intermediate values need not be stored.

    Transforms of ``torch.func`` allow no checkpoint. Under them the values are stored, and the gradient is the same.
    """
    if is_under_transform():
        return function(*arguments)
    return checkpoint(_in_full_precision, function, *arguments, use_reentrant=False)


def _in_full_precision(function: Callable[..., T], *arguments: Any) -> T:
    """The backward pass runs outside the engine's call, and must round as that did."""
    with full_precision():
        return function(*arguments)


def replayed(work: Callable[[], T], witness: Callable[[T], Tensor]) -> T:
    """The same for a user's code: the backward pass raises if ``witness`` of the result has changed."""
    if is_under_transform():
        return work()
    seen: list[Tensor] = []

    def checked() -> T:
        with full_precision():
            result = work()
        value = witness(result).detach()
        if not seen:
            seen.append(value)
        elif checks.readable(value) and not _agree(value, seen[0]):
            raise RuntimeError(
                "This gradient cannot be given: the target has changed since it was sampled. Call backward before "
                "changing it; in a loop, bind the loop's variables, as in `lambda x, y=y: ...`."
            )
        return result

    return checkpoint(checked, use_reentrant=False, early_stop=False)


def _agree(a: Tensor, b: Tensor) -> bool:
    """A GPU may round differently each time."""
    a = a.nan_to_num(0, 0, 0)
    b = b.nan_to_num(0, 0, 0)
    return bool(torch.linalg.vector_norm(a - b) <= 1e-4 * torch.linalg.vector_norm(b))
