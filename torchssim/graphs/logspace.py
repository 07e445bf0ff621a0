"""Arithmetic on logarithms of weights that may be exactly zero.

Inside the engines a zero is ``LOG_ZERO`` rather than −inf. Its exponential is exactly 0, sums of many stay finite,
and no difference or product with it is NaN, forward or backward. Anything that :func:`is_zero` counts as one.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .._base import checks

T = TypeVar("T")

LOG_ZERO = -1e24
_THRESHOLD = -1e18


def is_zero(x: Tensor) -> Tensor:
    """Where the logarithm ``x`` stands for a zero."""
    return x < _THRESHOLD


def internal(x: Tensor) -> Tensor:
    """``x`` with ``LOG_ZERO`` for each zero."""
    return torch.where(is_zero(x), LOG_ZERO, x)


def external(x: Tensor) -> Tensor:
    """``x`` with −inf for each zero."""
    return torch.where(is_zero(x), -math.inf, x)


def normalize(x: Tensor) -> Tensor:
    """Log-probabilities along the axis of states, −2. Zeros stay, even if there is nothing else."""
    return torch.where(is_zero(x), LOG_ZERO, x.log_softmax(-2))


def reduce(x: Tensor, dim: int, maximum: bool) -> Tensor:
    """The logarithm of the sum, or of the largest term."""
    return x.amax(dim) if maximum else x.logsumexp(dim)


def widest_range(x: Tensor) -> float:
    """How far the entries of a log-table may differ for products of its exponentials to stay normal numbers."""
    return 250.0 if x.dtype == torch.float64 else 30.0


def negligible(x: Tensor) -> float:
    """A weight this far below the largest, in logarithms, is lost in rounding whatever such a table does to it."""
    return 300.0 if x.dtype == torch.float64 else 50.0


def largest_message(x: Tensor) -> float:
    """Log-messages in the precision of ``x`` may grow this far, however weak the potentials."""
    return 1e12 if x.dtype == torch.float64 else 1e6


def message_limit(strength: Tensor) -> Tensor:
    """Where log-messages stop. Around a loop of hard constraints they would grow without end.

    ``strength`` bounds how far the finite log-potentials can part two states, so no message on a tree is clipped. The
    limit stays well short of a zero.
    """
    return strength.clamp(largest_message(strength), 1e15)


def finite_range(x: Tensor, dim: int) -> Tensor:
    """A bound on the difference between two entries along ``dim`` that are not zeros."""
    return 2 * x.detach().masked_fill(is_zero(x), 0).abs().amax(dim)


def holds(condition: Tensor) -> bool:
    """Whether ``condition`` is known to hold everywhere. On the ``meta`` device nothing is known."""
    return checks.has_values(condition) and not checks.anywhere(~condition)


def all_but_one(items: Sequence[T], combine: Callable[[T, T], T], identity: T) -> list[T]:
    """For each item, the combination of all the others, in linear time and without a division."""
    if len(items) == 1:
        return [identity]
    before = [items[0]]
    after = [items[-1]]
    for first, last in zip(items[1:-1], items[-2:0:-1], strict=True):
        before.append(combine(before[-1], first))
        after.append(combine(after[-1], last))
    return [after[-1], *map(combine, before[:-1], after[-2::-1]), before[-1]]
