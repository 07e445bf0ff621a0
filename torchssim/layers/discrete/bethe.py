"""What messages say about a graph: beliefs, their disagreement, and the Bethe free energy.

Messages are those from factors to variables, as logarithms: one tensor for each slot of each block.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base.devices import wide_dtype
from ...graphs.blocks import Block
from ...graphs.layout import Layout
from ...graphs.logspace import LOG_ZERO, is_zero, normalize
from ...graphs.problem import DiscreteProblem
from ..base import State, Verdict
from .beliefs import Beliefs, conclude, largest, vanished

Messages = Sequence[Sequence[Tensor]]


def pack(messages: Messages) -> State:
    """The messages as a layer's state."""
    return {f"{index}.{slot}": x for index, own in enumerate(messages) for slot, x in enumerate(own)}


def unpack(layout: Layout, state: State) -> list[list[Tensor]]:
    """The inverse of :func:`pack`."""
    return [
        [state[f"{index}.{slot}"] for slot in range(len(block.sizes))]
        for index, block in enumerate(layout.blocks)
    ]


def uniform(layout: Layout) -> list[list[Tensor]]:
    """Messages that say nothing."""
    return [
        [layout.unaries.new_zeros(*layout.batch_shape, size, block.wiring.count) for size in block.sizes]
        for block in layout.blocks
    ]


def add_up(layout: Layout, unaries: Tensor, messages: Messages) -> Tensor:
    """Each variable's unaries plus all of its messages."""
    total = unaries.clone()
    for block, own in zip(layout.blocks, messages, strict=True):
        block.wiring.add_to(total, own)
    return total


def cavities(block: Block, log_beliefs: Tensor, messages: Sequence[Tensor]) -> list[Tensor]:
    """The beliefs at each slot, without the block's own message.

    A state that is ruled out stays so even for the factor that ruled it out. No belief changes by that, as the
    factor gives the state no weight anyway, and no zero has to be divided by.
    """
    pairs = zip(block.gather(log_beliefs), messages, strict=True)
    if block.has_zeros:
        return [torch.where(is_zero(belief), LOG_ZERO, belief - message) for belief, message in pairs]
    return [belief - message for belief, message in pairs]


def rescale(block: Block, message: Tensor, floor: Tensor) -> Tensor:
    """``message`` with a largest entry of 0. From a block with zeros, no finite entry is below ``floor``."""
    scaled = message - message.amax(-2, keepdim=True)
    if block.has_zeros:
        return torch.where(is_zero(message), LOG_ZERO, scaled.clamp_min(floor))
    return scaled


def disagreement(layout: Layout, log_beliefs: Tensor, messages: Messages, maximum: bool) -> Tensor:
    """Per problem, how far a variable's belief is from what a factor, or its own messages, imply; at worst."""
    beliefs = log_beliefs.exp()
    differences = [normalize(add_up(layout, layout.unaries, messages)).exp() - beliefs]
    for block, own in zip(layout.blocks, messages, strict=True):
        incoming = cavities(block, log_beliefs, own)
        for cavity, new, belief in zip(
            incoming, block.messages(incoming, maximum), block.gather(beliefs), strict=True
        ):
            differences.append(normalize(cavity + new).exp() - belief)
    return largest(differences).masked_fill(vanished(log_beliefs), 0)


def log_partition(layout: Layout, log_beliefs: Tensor, messages: Messages, maximum: bool = False) -> Tensor:
    """log Z = Σᵢ E[unaries + messages − log bᵢ] + Σₐ log Σ fₐ·Π bᵢ/mₐᵢ, per problem, in float64.

    That is minus the Lagrangian of the Bethe free energy. It is stationary in beliefs and messages at a fixed point,
    so its error is of second order, and its gradient is the beliefs.
    """
    return _log_partition(
        layout, log_beliefs, messages, _all_cavities(layout, log_beliefs, messages), maximum
    )


def beliefs(
    problem: DiscreteProblem,
    layout: Layout,
    log_beliefs: Tensor,
    messages: Messages,
    verdict: Verdict,
    maximum: bool = False,
    mode: Tensor | None = None,
) -> Beliefs:
    """The result, with Bethe's :func:`log_partition`."""
    incoming = _all_cavities(layout, log_beliefs, messages)
    total = _log_partition(layout, log_beliefs, messages, incoming, maximum)
    impossible = vanished(log_beliefs) | is_zero(total)
    value = None if maximum else total.to(log_beliefs.dtype)
    return conclude(problem, layout, log_beliefs, incoming, value, impossible, verdict, mode=mode)


def _all_cavities(layout: Layout, log_beliefs: Tensor, messages: Messages) -> Messages:
    return [cavities(block, log_beliefs, own) for block, own in zip(layout.blocks, messages, strict=True)]


def _log_partition(
    layout: Layout, log_beliefs: Tensor, messages: Messages, incoming: Messages, maximum: bool
) -> Tensor:
    surplus = add_up(layout, layout.unaries, messages) - log_beliefs
    # Taking out a shift keeps the beliefs' rounding from being multiplied by a large sum.
    shift = surplus.detach().gather(-2, log_beliefs.max(-2, keepdim=True).indices)
    centred = (surplus - shift).masked_fill(is_zero(log_beliefs), 0)
    total = (shift[..., 0, :] + (log_beliefs.exp() * centred).sum(-2)).sum(-1, dtype=wide_dtype(shift))
    for block, own in zip(layout.blocks, incoming, strict=True):
        each = (own[0] + block.message(own, 0, maximum)).logsumexp(-2)
        total = total + each.sum(-1, dtype=wide_dtype(shift))
    return total
