"""Factors of one kind and shape, laid out for computing.

States come before factors: a message is ``(*batch, states, factors)``, so that every operation runs along the long
axis. Logarithms follow :mod:`.logspace`.
"""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import checks
from .logspace import LOG_ZERO, all_but_one, holds, internal, is_zero, negligible, reduce, widest_range
from .wiring import Wiring

MAX_TABLE = 2**26
"""The most entries that are made from a short description."""


class Block(ABC):
    """What the engines ask of factors. Each argument that is a sequence has one tensor per slot."""

    has_zeros = False
    """Whether a factor may rule a configuration out."""

    def __init__(self, wiring: Wiring, sizes: tuple[int, ...]) -> None:
        self.wiring = wiring
        self.sizes = sizes

    def gather(self, x: Tensor) -> list[Tensor]:
        """``x``, ``(..., states, variables)``, at each slot."""
        return [self.wiring.gather(x, slot, size) for slot, size in enumerate(self.sizes)]

    def messages(self, cavities: Sequence[Tensor], maximum: bool) -> list[Tensor]:
        """:meth:`message` for every slot."""
        return [self.message(cavities, slot, maximum) for slot in range(len(self.sizes))]

    @abstractmethod
    def message(self, cavities: Sequence[Tensor], slot: int, maximum: bool) -> Tensor:
        """log Σ f·Π exp(cavity), over the variables of the other slots; or the largest term."""

    @abstractmethod
    def expected(self, marginals: Sequence[Tensor], slot: int) -> Tensor:
        """The mean of log f over independent variables in the other slots, leaving out the zeros of f."""

    def forbidden(self, marginals: Sequence[Tensor], slot: int) -> Tensor:
        """The mass on the zeros of f, under the same distribution."""
        return torch.zeros_like(marginals[slot])

    @abstractmethod
    def value(self, states: Sequence[Tensor]) -> Tensor:
        """log f at these states, which broadcast to ``(..., *batch, any, factors)``."""

    @abstractmethod
    def select(self, rows: Tensor, wiring: Wiring) -> "Block":
        """Some of the factors, which have this ``wiring``."""

    def joint(self, cavities: Sequence[Tensor]) -> Tensor:
        """log f plus the cavities, ``(*batch, configurations, factors)``, the last slot varying fastest."""
        if math.prod(self.sizes) > MAX_TABLE:
            raise ValueError(
                f"a factor on {len(self.sizes)} variables has too many states to list their marginals"
            )
        numbers = torch.arange(math.prod(self.sizes), device=cavities[0].device)[:, None]
        states = [
            numbers // stride % size for stride, size in zip(strides(self.sizes), self.sizes, strict=True)
        ]
        return self.value(states) + outer(cavities)


class TableBlock(Block):
    """Factors given entry by entry, as a ``table`` of shape ``(*batch, configurations, factors or 1)``.

    A pairwise table of moderate range is applied to probabilities: one matrix product, if it is shared. All
    others stay in logarithms.
    """

    def __init__(
        self, wiring: Wiring, sizes: tuple[int, ...], table: Tensor, is_finite: bool = False
    ) -> None:
        super().__init__(wiring, sizes)
        # In a compiled graph the table cannot be looked at, and only ``is_finite`` rules zeros out.
        self.has_zeros = not (holds(~is_zero(table)) if checks.has_values(table) else is_finite)
        self.table = (internal(table) if self.has_zeros else table).contiguous()
        self.kernel: Tensor | None = None
        if len(sizes) == 2 and not self.has_zeros:
            self.peak = self.table.detach().amax(-2, keepdim=True)
            lowered = self.table - self.peak
            if holds(lowered >= -widest_range(table)):
                self.kernel = lowered.exp().unflatten(-2, sizes)

    def message(self, cavities: Sequence[Tensor], slot: int, maximum: bool) -> Tensor:
        if self.kernel is not None and not maximum:
            weights, peak = _weights(cavities[1 - slot])
            return _apply(self.kernel, weights, slot).log() + (peak + self.peak)
        table = self.table
        if slot > 0:
            table = _eliminate(table, cavities[:slot], True, maximum)
        if slot < len(cavities) - 1:
            table = _eliminate(table, cavities[slot + 1 :], False, maximum)
        return table

    def messages(self, cavities: Sequence[Tensor], maximum: bool) -> list[Tensor]:
        if len(cavities) == 2:
            return super().messages(cavities, maximum)
        return _halve(self.table, cavities, maximum)

    def expected(self, marginals: Sequence[Tensor], slot: int) -> Tensor:
        table = self.table.masked_fill(is_zero(self.table), 0) if self.has_zeros else self.table
        return _average(table, marginals, slot)

    def forbidden(self, marginals: Sequence[Tensor], slot: int) -> Tensor:
        return _average(is_zero(self.table).to(self.table.dtype), marginals, slot)

    def value(self, states: Sequence[Tensor]) -> Tensor:
        terms = (state * stride for state, stride in zip(states, strides(self.sizes), strict=True))
        index = functools.reduce(torch.add, terms)
        batch = _batch(index, self.table)
        count = self.wiring.count
        return self.table.expand(*batch, -1, count).gather(-2, index.expand(*batch, -1, count))

    def select(self, rows: Tensor, wiring: Wiring) -> Block:
        return TableBlock(wiring, self.sizes, _rows(self.table, rows))


class PottsBlock(Block):
    """Pairs with log f = ``coupling``, ``(*batch, 1, factors or 1)``, where the two agree, and 0 elsewhere.

    A message costs as much as the states, not their square.
    """

    def __init__(self, wiring: Wiring, sizes: tuple[int, ...], coupling: Tensor) -> None:
        super().__init__(wiring, sizes)
        self.coupling = coupling
        # Strong repulsion would cancel in the short formula, and strong attraction overflow.
        self.moderate = holds((coupling > -3) & (coupling < widest_range(coupling)))
        self.attractive = holds(coupling >= 0)
        self.gain = coupling.expm1() if self.moderate else coupling

    def message(self, cavities: Sequence[Tensor], slot: int, maximum: bool) -> Tensor:
        cavity = cavities[1 - slot]
        if maximum and self.attractive:
            return torch.maximum(cavity + self.coupling, cavity.amax(-2, keepdim=True))
        if self.moderate and not maximum:
            weights, peak = _weights(cavity)
            return torch.addcmul(weights.sum(-2, keepdim=True), self.gain, weights).log() + peak
        numbers = torch.arange(cavity.shape[-2], device=cavity.device)[:, None]
        is_best = numbers == cavity.argmax(-2, keepdim=True)
        others = torch.where(
            is_best,
            reduce(cavity.masked_fill(is_best, LOG_ZERO), -2, maximum)[..., None, :],
            cavity.amax(-2, keepdim=True) if maximum else _all_others(cavity, is_best),
        )
        return (torch.maximum if maximum else torch.logaddexp)(cavity + self.coupling, others)

    def expected(self, marginals: Sequence[Tensor], slot: int) -> Tensor:
        return self.coupling * marginals[1 - slot]

    def value(self, states: Sequence[Tensor]) -> Tensor:
        return self.coupling * (states[0] == states[1])

    def select(self, rows: Tensor, wiring: Wiring) -> Block:
        return PottsBlock(wiring, self.sizes, _rows(self.coupling, rows))


class ParityBlock(Block):
    """Bits whose sum must be odd where ``odd``, ``(*batch, 1, factors or 1)``, is 1, and even where it is 0."""

    has_zeros = True

    def __init__(self, wiring: Wiring, sizes: tuple[int, ...], odd: Tensor) -> None:
        super().__init__(wiring, sizes)
        self.odd = odd
        # The parity enters as one more bit, which is known.
        self.known = torch.cat([odd, 1 - odd], -2) * LOG_ZERO

    def messages(self, cavities: Sequence[Tensor], maximum: bool) -> list[Tensor]:
        combine = functools.partial(_exclusive_or, maximum=maximum)
        return all_but_one([*cavities, self.known], combine, self.known)[:-1]

    def message(self, cavities: Sequence[Tensor], slot: int, maximum: bool) -> Tensor:
        combine = functools.partial(_exclusive_or, maximum=maximum)
        return functools.reduce(combine, [*cavities[:slot], *cavities[slot + 1 :]], self.known)

    def expected(self, marginals: Sequence[Tensor], slot: int) -> Tensor:
        return torch.zeros_like(marginals[slot])

    def forbidden(self, marginals: Sequence[Tensor], slot: int) -> Tensor:
        mass = torch.cat([self.odd, 1 - self.odd], -2)
        for other in (*marginals[:slot], *marginals[slot + 1 :]):
            mass = mass * other[..., :1, :] + mass.flip(-2) * other[..., 1:, :]
        return mass

    def value(self, states: Sequence[Tensor]) -> Tensor:
        return (functools.reduce(torch.add, states) + self.odd) % 2 * LOG_ZERO

    def select(self, rows: Tensor, wiring: Wiring) -> Block:
        return ParityBlock(wiring, self.sizes, _rows(self.odd, rows))


def strides(sizes: Sequence[int]) -> list[int]:
    """How far apart each slot's states are in a flat table."""
    return [math.prod(sizes[slot + 1 :]) for slot in range(len(sizes))]


def outer(terms: Sequence[Tensor]) -> Tensor:
    """All sums of one state of each term, on one axis."""
    return functools.reduce(lambda a, b: (a[..., None, :] + b[..., None, :, :]).flatten(-3, -2), terms)


def _batch(a: Tensor, b: Tensor) -> list[int]:
    """The axes before the last two, broadcast. ``torch.broadcast_shapes`` is too slow for an inner loop."""
    pairs = itertools.zip_longest(reversed(a.shape[:-2]), reversed(b.shape[:-2]), fillvalue=1)
    return [second if first == 1 else first for first, second in pairs][::-1]


def _rows(values: Tensor, rows: Tensor) -> Tensor:
    return values if values.shape[-1] == 1 else values[..., rows]


def _weights(cavity: Tensor) -> tuple[Tensor, Tensor]:
    """exp(cavity − peak), and the peak. The floor keeps subnormal numbers, which are slow, out of the products."""
    peak = cavity.detach().amax(-2, keepdim=True)
    return (cavity - peak).clamp_min(-negligible(cavity)).exp(), peak


def _all_others(cavity: Tensor, is_best: Tensor) -> Tensor:
    """The log-sum over all other states. Nothing cancels, for each state but the best."""
    weights = (cavity - (peak := cavity.detach().amax(-2, keepdim=True))).exp()
    return (weights.sum(-2, keepdim=True) - weights.masked_fill(is_best, 0)).log() + peak


def _apply(matrix: Tensor, weights: Tensor, slot: int) -> Tensor:
    """``matrix``, ``(..., rows, columns, factors or 1)``, times the ``weights`` of the axis that is not ``slot``."""
    if matrix.shape[-1] == 1:
        matrix = matrix[..., 0].mT if slot else matrix[..., 0]
        # With a batch axis of its own, the product needs no transposed copy of the weights.
        return matrix.expand(*_batch(matrix, weights), -1, -1) @ weights
    return (matrix * weights.unsqueeze(-2 if slot else -3)).sum(-3 if slot else -2)


def _average(table: Tensor, marginals: Sequence[Tensor], slot: int) -> Tensor:
    for other in marginals[:slot]:
        table = _apply(table.unflatten(-2, (other.shape[-2], -1)), other, 1)
    for other in marginals[:slot:-1]:
        table = _apply(table.unflatten(-2, (-1, other.shape[-2])), other, 0)
    return table


def _eliminate(table: Tensor, cavities: Sequence[Tensor], leading: bool, maximum: bool) -> Tensor:
    """Sum the first or the last slots out of a flat table."""
    weights = outer(cavities)
    if leading:
        return reduce(table.unflatten(-2, (weights.shape[-2], -1)) + weights[..., None, :], -3, maximum)
    return reduce(table.unflatten(-2, (-1, weights.shape[-2])) + weights[..., None, :, :], -2, maximum)


def _halve(table: Tensor, cavities: Sequence[Tensor], maximum: bool) -> list[Tensor]:
    """Every slot's message, in about two passes over the table whatever the arity."""
    if len(cavities) == 1:
        return [table]
    left = cavities[: len(cavities) // 2]
    right = cavities[len(cavities) // 2 :]
    return [
        *_halve(_eliminate(table, right, False, maximum), left, maximum),
        *_halve(_eliminate(table, left, True, maximum), right, maximum),
    ]


def _exclusive_or(a: Tensor, b: Tensor, maximum: bool) -> Tensor:
    """The log-weights of the sum of two bits."""
    return (torch.maximum if maximum else torch.logaddexp)(a + b[..., :1, :], a.flip(-2) + b[..., 1:, :])
