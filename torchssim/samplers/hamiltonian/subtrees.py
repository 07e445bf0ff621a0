"""The U-turn tests inside a branch of a No-U-Turn trajectory, without recursion.

The subtrees of level k are the aligned runs of 2ᵏ points. Each level remembers where its current subtree began, and
a subtree is tested when its last point arrives.

If all chains are at the same point of their branches, its index is an ``int``, and only the levels that it concerns
are touched. Otherwise each chain has an index of its own, and all levels are worked on at once, under masks.

Reference: Phan, Pradhan and Jankowiak (2019), `"Composable effects for flexible and accelerated probabilistic
programming in NumPyro" <https://arxiv.org/abs/1912.11554>`_, appendix A.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.tensors import spread
from .tree import Span, goes_on


class Start(NamedTuple):
    """Where a subtree began.

    Attributes:
        first: The momentum of its first point.
        previous: That of the point before.
        total_before: The sum of the branch's momenta before it.
    """

    first: Tensor
    previous: Tensor
    total_before: Tensor


Starts = list[Start] | Start
"""One for each level: in a list, or stacked as ``(chains, *batch, levels, dimension)``."""


def no_starts(momentum: Tensor, num_levels: int, stacked: bool) -> Starts:
    """Placeholders. The first point of a branch replaces them all."""
    if not stacked:
        return num_levels * [Start(momentum, momentum, momentum)]
    return Start(
        *(momentum.new_zeros(*momentum.shape[:-1], num_levels, momentum.shape[-1]) for _ in range(3))
    )


def check_subtrees(
    starts: Starts, index: int | Tensor, here: Start, total: Tensor, step: Tensor
) -> tuple[Starts, Tensor]:
    """Take in the point of the branch that has this index.

    Args:
        starts: As they stood before the point.
        index: An ``int``, or ``(chains,)``.
        here: The start of a subtree that begins with this point.
        total: The sum of the branch's momenta, up to and with this point.
        step: Each chain's step.

    Returns:
        The new starts, and the step, which is zero where a subtree that ends here has turned.
    """
    if isinstance(starts, list):
        starts = [here if index % 2**level == 0 else start for level, start in enumerate(starts)]
        for level in range(1, len(starts)):
            if (index + 1) % 2**level == 0:
                step = step * _goes_on(starts[level], starts[level - 1], here.first, total)
        return starts, step

    assert isinstance(index, Tensor)
    sizes = torch.tensor([[2**level] for level in range(starts.first.shape[-2])], device=index.device)
    place = spread(index, total.ndim) & (sizes - 1)
    starts = Start(*(torch.where(place == 0, a[..., None, :], b) for a, b in zip(here, starts, strict=True)))
    if len(sizes) == 1:
        return starts, step
    whole = Start(*(values[..., 1:, :] for values in starts))
    half = Start(*(values[..., :-1, :] for values in starts))
    onward = _goes_on(whole, half, here.first[..., None, :].expand_as(half.first), total[..., None, :])
    is_complete = (place == sizes - 1)[..., 1:, :]
    return starts, step * (onward | ~is_complete).all(-2)


def _goes_on(whole: Start, half: Start, momentum: Tensor, total: Tensor) -> Tensor:
    """The test of the subtree that began at ``whole``, whose second half began at ``half``, and which ends here."""
    near = Span(whole.first, half.previous, half.total_before - whole.total_before)
    far = Span(half.first, momentum, total - half.total_before)
    return goes_on(near, far, total - whole.total_before)
