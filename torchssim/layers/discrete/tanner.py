"""One pass of a decoder over a code's checks. Words lie along the last axis, so every gather copies whole rows."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..._base.compilation import Compiler
from ..._base.tensors import soft_threshold
from ...graphs.code import ParityCheckCode
from ...graphs.logspace import all_but_one, largest_message

_MAX_COMPILED_SLOTS = 24  # with more, a whole pass takes minutes to compile, so only the checks are

Chances = tuple[Tensor, Tensor]


class Tanner:
    """A code's edges as slots: stage by stage, each ``(degree, checks)``.

    Padding points at one more bit, which is certainly 0 and so changes no check. Totals are ``(bits + 1, words)``,
    and messages ``(slots, words)``.
    """

    def __init__(
        self, code: ParityCheckCode, llr: Tensor, layered: bool, minimum: bool, compiler: Compiler
    ) -> None:
        stages, device = code.stages(layered), llr.device
        self.layered, self.minimum, self.num_checks = layered, minimum, code.num_checks
        self.compiler = compiler
        self.shapes = [tuple(stage.shape) for stage in stages]
        self.compilable = sum(len(stage) for stage in stages) <= _MAX_COMPILED_SLOTS
        edges = torch.cat([stage.flatten() for stage in stages])
        bits = torch.where(edges < 0, code.num_bits, code.edges[1][edges])
        self.edges, self.num_slots = edges.to(device), len(edges)
        self.sizes = [stage.numel() for stage in stages]
        self.bits = [part.clone().to(device) for part in bits.split(self.sizes)]
        ordered, order = bits.sort(stable=True)
        starts = torch.searchsorted(ordered, torch.arange(code.num_bits + 1, device="cpu"))
        self.order, self.starts = order.to(device), starts.to(device)
        # Sum-product multiplies two chances of exp(−limit), which must stay a normal number.
        self.limit = largest_message(llr) if minimum else 300.0 if llr.dtype == torch.float64 else 40.0

    def channel(self, words: Tensor) -> Tensor:
        """The totals before any message, from ``(words, bits)``."""
        certain = 1e6 * self.limit
        return nn.functional.pad(words.clamp(-certain, certain), (0, 1), value=certain).T.contiguous()

    def add_up(self, channel: Tensor, messages: Tensor) -> Tensor:
        """Each bit's ratio from the channel, plus all of its messages."""
        return channel + nn.functional.embedding_bag(self.order, messages, self.starts, mode="sum")

    def update(
        self, total: Tensor, messages: Tensor, channel: Tensor | None, scale: Tensor | float, offset: float
    ) -> tuple[Tensor, Tensor]:
        """The new totals and messages. ``scale`` is a number, or ``(slots, 1)``."""
        scales = scale.split(self.sizes) if isinstance(scale, Tensor) else [scale] * len(self.sizes)
        sent = []
        for bits, shape, old, weight in zip(
            self.bits, self.shapes, messages.split(self.sizes), scales, strict=True
        ):
            cavities = total.index_select(0, bits) - old
            new = self._check(cavities.unflatten(0, shape))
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

    def _check(self, cavities: Tensor) -> Tensor:
        if self.compilable or not self.compiler.enabled:
            return _others(cavities, self.limit, self.minimum)
        flat = cavities.flatten(1)[..., None]
        torch._dynamo.maybe_mark_dynamic(flat, 1)  # one kernel for each degree
        return self.compiler(_others, flat, self.limit, self.minimum).view(-1, cavities.shape[-1])


def _others(cavities: Tensor, limit: float, minimum: bool) -> Tensor:
    """For each slot of ``(degree, checks, words)``, the ratio of the sum of the other bits; with flat slots."""
    if len(cavities) == 1:
        return torch.full_like(cavities[0], limit)
    cavities = cavities.clamp(-limit, limit)
    if minimum:
        rows = cavities.unbind()
        return torch.cat(all_but_one(rows, _min_sum, rows[0]))
    # The chances of an even and an odd sum only ever add. Unlike 1 − tanh, neither is lost when it is small.
    odds = (-cavities).exp()
    zero = 1 / (1 + odds)
    chances: Sequence[Chances] = list(zip(zero.unbind(), (odds * zero).unbind(), strict=True))
    return torch.cat([(even / odd).log() for even, odd in all_but_one(chances, _sum_product, chances[0])])


def _sum_product(a: Chances, b: Chances) -> Chances:
    return torch.addcmul(a[0] * b[0], a[1], b[1]), torch.addcmul(a[0] * b[1], a[1], b[0])


def _min_sum(a: Tensor, b: Tensor) -> Tensor:
    """sign(a)·sign(b)·min(|a|, |b|)."""
    return torch.maximum(torch.minimum(a, b), -torch.maximum(a, b))
