"""One pass of a decoder over a code's checks. Words lie along the last axis, so every gather copies whole rows."""

import math

import torch
from torch import Tensor, nn

from ..._base import checks
from ..._base.compilation import Compiler
from ..._base.tensors import soft_threshold
from ...graphs.codes.code import ParityCheckCode
from ...graphs.logspace import all_but_one

_MAX_COMPILED_SLOTS = 24  # with more, a whole pass takes minutes to compile, so only the checks are
_CERTAIN = 1e6  # a known bit's ratio, in units of the largest message


class Tanner:
    """A code's edges as slots: stage by stage, each ``(degree, checks)``.

    Padding points at one more bit, which is certainly 0 and so changes no check. Totals are ``(bits + 1, words)``,
    and messages ``(slots, words)``. A ``limit``, ``(words,)``, is from :func:`message_limit`.
    """

    def __init__(
        self, code: ParityCheckCode, llr: Tensor, layered: bool, minimum: bool, compiler: Compiler
    ) -> None:
        stages = code.stages(layered)
        device = llr.device
        self.layered = layered
        self.minimum = minimum
        self.num_checks = code.num_checks
        self.compiler = compiler
        self.shapes = [tuple(stage.shape) for stage in stages]
        self.compilable = sum(len(stage) for stage in stages) <= _MAX_COMPILED_SLOTS
        edges = torch.cat([stage.flatten() for stage in stages])
        bits = torch.where(edges < 0, code.num_bits, code.edges[1][edges])
        self.edges = edges.to(device)
        self.num_slots = len(edges)
        self.sizes = [stage.numel() for stage in stages]
        self.bits = [part.clone().to(device) for part in bits.split(self.sizes)]
        ordered, order = bits.sort(stable=True)
        starts = torch.searchsorted(ordered, torch.arange(code.num_bits + 1, device="cpu"))
        self.order = order.to(device)
        self.starts = starts.to(device)

    def channel(self, words: Tensor, limit: Tensor) -> Tensor:
        """The totals before any message, from ``(words, bits)``."""
        certain = _CERTAIN * limit
        return torch.cat([words.T.clamp(-certain, certain), certain[None]]).contiguous()

    def add_up(self, channel: Tensor, messages: Tensor) -> Tensor:
        """Each bit's ratio from the channel, plus all of its messages."""
        return channel + nn.functional.embedding_bag(self.order, messages, self.starts, mode="sum")

    def update(
        self,
        total: Tensor,
        messages: Tensor,
        channel: Tensor | None,
        limit: Tensor,
        scale: Tensor | float,
        offset: float,
    ) -> tuple[Tensor, Tensor]:
        """The new totals and messages. ``scale`` is a number, or ``(slots, 1)``."""
        scales = scale.split(self.sizes) if isinstance(scale, Tensor) else [scale] * len(self.sizes)
        sent = []
        for bits, shape, old, weight in zip(
            self.bits, self.shapes, messages.split(self.sizes), scales, strict=True
        ):
            cavities = total.index_select(0, bits) - old
            new = self._check(cavities.unflatten(0, shape), limit)
            new = soft_threshold(new, new.new_full((), offset)) if offset else new
            sent.append(new * weight if isinstance(weight, Tensor) or weight != 1 else new)
            if self.layered:
                total = total.index_copy(0, bits, cavities + sent[-1])
        messages = torch.cat(sent)
        return total if channel is None or self.layered else self.add_up(channel, messages), messages

    def unmet(self, total: Tensor) -> Tensor:
        """How many checks each word fails. One with an undecided bit fails."""
        signs = total.detach().sign()
        products = (
            math.prod(signs.index_select(0, bits).unflatten(0, shape).unbind())
            for bits, shape in zip(self.bits, self.shapes, strict=True)
        )
        return torch.stack([(1 - product).clamp_max(1).sum(0) for product in products]).sum(0)  # type: ignore[attr-defined]

    def _check(self, cavities: Tensor, limit: Tensor) -> Tensor:
        if len(cavities) == 1:
            return limit.expand_as(cavities[0])
        cavities = cavities.clamp(-limit, limit)
        rule = _min_sum_check if self.minimum else _sum_product_check
        if self.compilable or not self.compiler.enabled:
            return rule(cavities)
        flat = cavities.flatten(1)[..., None]
        torch._dynamo.maybe_mark_dynamic(flat, 1)  # one kernel for each degree
        return self.compiler(rule, flat).view(-1, cavities.shape[-1])


def message_limit(words: Tensor) -> Tensor:
    """For each of ``(words, bits)``, a bound on the true posterior ratio of any bit that is not certain.

    Around loops messages would grow without end, and they stop here.
    """
    total = words.detach().abs().nan_to_num(posinf=0).sum(-1)
    total = 1.001 * total + words.shape[-1] + 100  # beside a huge ratio, a constant margin would round away
    return total.clamp_max(largest_limit(words))


def largest_limit(words: Tensor) -> float:
    """The largest :func:`message_limit` that leaves room for certain bits in this precision."""
    return torch.finfo(words.dtype).max / (100 * _CERTAIN)


def _min_sum_check(cavities: Tensor) -> Tensor:
    """For each slot of ``(degree, checks, words)``, the ratio of the sum of the other bits; with flat slots."""
    rows = cavities.unbind()
    return torch.cat(all_but_one(rows, _min_sum, rows[0]))


def _sum_product_check(cavities: Tensor) -> Tensor:
    """The same by the exact rule, on the odds exp(−|L|) that each bit is wrong. Unlike 1 − tanh, they never cancel.

    The odds of a large ratio would underflow. But once all bits of a check but one are nearly sure, lowering every
    |L| by a constant lowers each result by the same. So the second smallest is brought down to where that begins.
    """
    nearly_sure = 38.0 if cavities.dtype == torch.float64 else 18.0
    signs = torch.ones_like(cavities).copysign(cavities.detach())
    sizes = cavities * signs
    least, second = _two_smallest(sizes.detach())
    shift = (second - nearly_sure).relu()
    is_below = sizes < shift
    odds = (shift - sizes).masked_fill(is_below, 0).clamp_min(-2 * nearly_sure).exp().unbind()
    lowered = -torch.stack(all_but_one(odds, _sum_product, odds[0])).log()
    # A bit below the shift was raised to it. For the others it alone then counts, as in min-sum.
    least = sizes.amin(0) if checks.carries_gradient(sizes) else least
    restored = torch.where(is_below, shift, torch.where(least < shift, least, shift))
    return ((lowered + restored) * (signs * math.prod(signs.unbind()))).flatten(0, 1)


def _two_smallest(sizes: Tensor) -> tuple[Tensor, Tensor]:
    first, other, *rest = sizes.unbind()
    least = torch.minimum(first, other)
    second = torch.maximum(first, other)
    for size in rest:
        second = size.clamp(least, second)
        least = torch.minimum(least, size)
    return least, second


def _sum_product(a: Tensor, b: Tensor) -> Tensor:
    """The odds that exactly one of two bits is wrong."""
    return (a + b) / (1 + a * b)


def _min_sum(a: Tensor, b: Tensor) -> Tensor:
    """sign(a)·sign(b)·min(|a|, |b|)."""
    return torch.maximum(torch.minimum(a, b), -torch.maximum(a, b))
