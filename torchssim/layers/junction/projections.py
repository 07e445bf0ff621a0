"""Maps between the tables of cliques and tables on some of their variables.

Tables hold logarithms, as :mod:`~torchssim.graphs.logspace` has them. They lie end to end along the first axis of a
tensor ``(entries, problems)``, each with its last variable varying fastest.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...graphs.blocks import strides
from ...graphs.logspace import negligible
from ...graphs.loops import as_array

Shape = tuple[int, ...]
Axes = tuple[int, ...]


class Projection(ABC):
    """Relates cliques to parts: tables that are each on some axes of one clique.

    Attributes:
        size: The entries of all parts.
    """

    size: int

    @abstractmethod
    def add(self, cliques: Tensor, parts: Tensor) -> Tensor:
        """``cliques``, plus every part, repeated along the axes that it lacks."""

    @abstractmethod
    def reduce(self, cliques: Tensor, maximum: bool) -> Tensor:
        """For every part, the log-sum of its clique over the axes that it lacks; or the largest term."""


class Indexed(Projection):
    """For many small cliques at once, by a list of which entries belong together.

    Args:
        shapes: Of the cliques.
        parts: Each one's clique and axes.
        device: Where the tables will be.
    """

    def __init__(
        self, shapes: Sequence[Shape], parts: Sequence[tuple[int, Axes]], device: torch.device
    ) -> None:
        clique_sizes = np.array([math.prod(shape) for shape in shapes], np.int64)
        part_sizes = np.array([math.prod(shapes[c][axis] for axis in axes) for c, axes in parts], np.int64)
        owners = np.array([clique for clique, _ in parts], np.int64)
        lengths = clique_sizes[owners]
        within = concatenate([_entries_of_part(shapes[clique], axes) for clique, axes in parts])
        self.size = int(part_sizes.sum())
        self._num_entries = int(clique_sizes.sum())
        self._in_parts = torch.as_tensor(within + starts(part_sizes).repeat(lengths), device=device)
        self._in_cliques: Tensor | None = None
        if not np.array_equal(owners, np.arange(len(shapes))):
            shifts = (starts(clique_sizes)[owners] - starts(lengths)).repeat(lengths)
            self._in_cliques = torch.as_tensor(np.arange(len(within)) + shifts, device=device)

    def add(self, cliques: Tensor, parts: Tensor) -> Tensor:
        terms = parts.index_select(0, self._in_parts)
        if self._in_cliques is None:
            return cliques + terms
        return cliques.expand(-1, terms.shape[1]).index_add(0, self._in_cliques, terms)

    def reduce(self, cliques: Tensor, maximum: bool) -> Tensor:
        terms = cliques if self._in_cliques is None else cliques.index_select(0, self._in_cliques)
        index = self._in_parts[:, None].expand_as(terms)
        peak = terms.new_full((self.size, terms.shape[1]), -math.inf)
        peak.scatter_reduce_(0, index, terms if maximum else terms.detach(), "amax")
        if maximum:
            return peak
        weights = _exponential(terms - peak.index_select(0, self._in_parts))
        return torch.zeros_like(peak).scatter_add_(0, index, weights).log() + peak

    @functools.cached_property
    def vector(self) -> "VectorProjection":
        """The same maps for a single problem, in NumPy."""
        in_parts = as_array(self._in_parts)
        in_cliques = np.arange(len(in_parts)) if self._in_cliques is None else as_array(self._in_cliques)
        return VectorProjection(in_parts, in_cliques, self._num_entries)


class VectorProjection:
    """Pairs of an entry of the parts and one of the cliques, sorted so that each part's terms lie side by side."""

    def __init__(self, in_parts: np.ndarray, in_cliques: np.ndarray, num_entries: int) -> None:
        order = in_parts.argsort(kind="stable")
        self._in_parts = in_parts[order]
        self._in_cliques = in_cliques[order]
        self._firsts = starts(np.bincount(in_parts))
        self._num_entries = num_entries

    def spread(self, parts: np.ndarray) -> np.ndarray:
        """The sum of ``parts`` at each entry of the cliques, in float64."""
        return np.bincount(self._in_cliques, parts[self._in_parts], self._num_entries)

    def reduce(self, cliques: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """For each entry of the parts, its terms in ``cliques``, combined."""
        return combine.reduceat(cliques[self._in_cliques], self._firsts)


class Strided(Projection):
    """For one large clique, by broadcasting, which needs no indices.

    The parts are halved again and again, and each half meets the clique as one table on all of its axes. So the
    clique itself is passed over about twice, however many parts there are.
    """

    def __init__(self, shape: Shape, parts: Sequence[Axes]) -> None:
        self._shape = shape
        self._parts = list(parts)
        self._sizes = [math.prod(shape[axis] for axis in axes) for axes in parts]
        self._order = sorted(range(len(parts)), key=self._parts.__getitem__)
        self.size = sum(self._sizes)

    def add(self, cliques: Tensor, parts: Tensor) -> Tensor:
        if not self._parts:
            return cliques
        tables = [
            table.reshape(
                *(size if axis in axes else 1 for axis, size in enumerate(self._shape)), parts.shape[1]
            )
            for table, axes in zip(parts.split(self._sizes), self._parts, strict=True)
        ]
        total = _sum_by_halves([tables[part] for part in self._order])
        total = total + cliques.reshape(*self._shape, cliques.shape[1])
        return total.reshape(len(cliques), total.shape[-1])

    def reduce(self, cliques: Tensor, maximum: bool) -> Tensor:
        if not self._parts:
            return cliques[:0]
        found = self._reduce(cliques, range(len(self._shape)), self._order, maximum)
        return join([found[part] for part in range(len(found))])

    def _reduce(
        self, table: Tensor, axes: Sequence[int], parts: list[int], maximum: bool
    ) -> dict[int, Tensor]:
        """These ``parts``, from a ``table`` on ``axes``."""
        kept = sorted({axis for part in parts for axis in self._parts[part]})
        before = 1
        run = 1
        for axis in (
            *axes,
            None,
        ):  # one run of adjacent axes at a time, outermost first, reads memory in order
            if axis is not None and axis not in kept:
                run *= self._shape[axis]
                continue
            if run > 1:
                table = _reduce_runs(table.unflatten(0, (before, run, -1)), maximum).flatten(0, 1)
            before *= 1 if axis is None else self._shape[axis]
            run = 1
        if len(parts) == 1:
            return {parts[0]: table}
        half = len(parts) // 2
        return self._reduce(table, kept, parts[:half], maximum) | self._reduce(
            table, kept, parts[half:], maximum
        )


def join(tables: Sequence[Tensor]) -> Tensor:
    """``tables`` end to end, without a copy if there is only one."""
    return tables[0] if len(tables) == 1 else torch.cat(list(tables))


def starts(sizes: np.ndarray) -> np.ndarray:
    """Where tables of these ``sizes`` begin, if they lie end to end."""
    return sizes.cumsum() - sizes


def concatenate(indices: Sequence[np.ndarray]) -> np.ndarray:
    """Any number of index arrays as one."""
    return np.concatenate([np.zeros(0, np.int64), *indices])


def offsets(shape: Shape, steps: Sequence[int]) -> np.ndarray:
    """Σ state·step for each entry of a table of this ``shape``."""
    index = np.zeros(1, np.int64)
    for size, step in zip(shape, steps, strict=True):
        index = (index[:, None] + step * np.arange(size)).ravel()
    return index


@functools.lru_cache(1024)
def _entries_of_part(shape: Shape, axes: Axes) -> np.ndarray:
    steps = dict(zip(axes, strides([shape[axis] for axis in axes]), strict=True))
    return offsets(shape, [steps.get(axis, 0) for axis in range(len(shape))])


def _sum_by_halves(tables: Sequence[Tensor]) -> Tensor:
    half = len(tables) // 2
    return _sum_by_halves(tables[:half]) + _sum_by_halves(tables[half:]) if half else tables[0]


def _reduce_runs(table: Tensor, maximum: bool) -> Tensor:
    """Take out the second axis of ``(before, run, after, problems)``."""
    if maximum:
        return table.amax(1)
    peak = table.detach().amax(1)
    return _exponential(table - peak[:, None]).sum(1).log() + peak


def _exponential(lowered: Tensor) -> Tensor:
    """In place. The floor is lost in the sum that follows, and keeps out subnormal numbers, which are slow."""
    return lowered.clamp_min_(-negligible(lowered)).exp_()
