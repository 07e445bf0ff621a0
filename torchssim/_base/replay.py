"""Checkpoints of users' functions, which may have changed by the time of the backward pass."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from . import checks

T = TypeVar("T")


def replayed(work: Callable[[], T], witness: Callable[[T], Tensor]) -> T:
    """``work()``, run again in the backward pass. That raises if ``witness`` of the result has changed."""
    seen: list[Tensor] = []

    def checked() -> T:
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
    a, b = a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
    return bool(torch.linalg.vector_norm(a - b) <= 1e-4 * torch.linalg.vector_norm(b))
