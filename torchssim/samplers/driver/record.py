"""What a run keeps of its draws, in bounded memory."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.devices import widen
from ..._base.moved import former_names
from ...diagnostics.batches import Batches
from ...diagnostics.moments import Moments, Sums
from .coordinates import Variables

_DRAWS_PER_MERGE = 50
_WATCHED_ENTRIES = 64
_WATCHED_DRAWS = (100, 1000)
_WATCH_BUDGET = 2**20
# How many batches there are over all chains: the most that the budget of entries allows, within these limits.
_BATCHES = (4, 64)
_BATCH_BUDGET = 2**22
_MIN_BATCH_LENGTH = 25


class Trace:
    """Every ``thinning``-th of ``num_draws`` draws, as ``(chains, draws, ...)``."""

    def __init__(self, num_draws: int, thinning: int) -> None:
        self.thinning = thinning
        self._length = num_draws // thinning
        self._filled = 0
        self._buffer: Tensor | None = None
        self._with_gradients: list[Tensor] = []

    def wanted(self, draws: Tensor, first: int) -> Tensor:
        """The ones to keep of ``(draws, chains, ...)``, of which the first has the index ``first``."""
        kept = draws[(-first - 1) % self.thinning :: self.thinning]
        return kept.clone() if kept.requires_grad else kept  # a view would hold on to the others

    def extend(self, draws: Tensor) -> None:
        draws = draws.transpose(0, 1)
        if draws.requires_grad:  # the backward pass of writing into a buffer would copy it once per chunk
            self._with_gradients.append(draws)
            return
        if self._buffer is None:
            self._buffer = draws.new_empty(len(draws), self._length, *draws.shape[2:])
        self._buffer[:, self._filled : self._filled + draws.shape[1]] = draws
        self._filled += draws.shape[1]

    def so_far(self) -> Tensor | None:
        """A copy of the draws that have come, for a run without gradients."""
        return None if self._buffer is None else self._buffer[:, : self._filled].clone()

    def restore(self, parts: list[Tensor | None]) -> None:
        """Start again from these results of :meth:`so_far`, side by side."""
        self._filled = 0
        self._buffer = None
        if known := [part for part in parts if part is not None]:
            self.extend(torch.cat(known).transpose(0, 1))

    def collect(self) -> Tensor:
        """The draws that have come, ``(chains, draws, ...)``."""
        return torch.cat(self._with_gradients, 1) if self._buffer is None else self._buffer[:, : self._filled]


class ChunkSummary(NamedTuple):
    """What is left of a chunk of draws.

    Attributes:
        pieces: For each batch that the chunk reaches into, how many of its draws belong there, and the sums by
            estimand. Those of the first piece go back to when the moments were last brought up to date.
        kept: By variable, the draws to store, ``(draws, chains, ...)``.
        watched: The draws of the entries whose traces are kept in any case.
        stats: The statistics of every transition, ``(draws, chains, *batch)``.
    """

    pieces: list[tuple[int, dict[str, Sums]]]
    kept: Variables
    watched: Tensor
    stats: dict[str, Tensor]


class Energies(NamedTuple):
    """Sums over each chain's Hamiltonian energies, ``(chains, *batch)`` and in float64."""

    origin: Tensor
    last: Tensor
    num_draws: Tensor
    first: Tensor
    second: Tensor
    jumps: Tensor

    @staticmethod
    def around(origin: Tensor) -> "Energies":
        """Empty sums."""
        return Energies(origin, origin, *(torch.zeros_like(origin) for _ in range(4)))

    def add(self, energies: Tensor) -> "Energies":
        """The sums with more draws, ``(draws, chains, *batch)``."""
        deviations = energies - self.origin
        return Energies(
            self.origin,
            energies[-1],
            self.num_draws + len(energies),
            self.first + deviations.sum(0),
            self.second + deviations.square().sum(0),
            self.jumps + energies.diff(dim=0, prepend=self.last[None]).square().sum(0),
        )

    def bfmi(self) -> Tensor:
        """E-BFMI: the mean squared change in energy from draw to draw, over its variance (Betancourt, 2016).

        Reference: https://arxiv.org/abs/1604.00695.
        """
        return self.jumps / (self.second - self.first.square() / self.num_draws)


class Record:
    """Moments and batch means of all draws, a thinned copy of them, and the traces of a few entries.

    Args:
        example: One value, ``(chains, *batch, *event)``, of each quantity that is averaged and judged.
        lead_ndim: How many axes are chains and batch.
        num_draws: How many are planned for each chain.
        thinning: One draw in this many is stored, or none.
        stored: The names of the variables to store.
        independent: Whether the draws are, so that no batch means are needed.
        pictures: Whether all variables are judged as pictures, for which the fewest batches do.
    """

    def __init__(
        self,
        example: Variables,
        lead_ndim: int,
        num_draws: int,
        thinning: int | None,
        *,
        stored: Sequence[str],
        independent: bool,
        pictures: bool,
    ) -> None:
        self.num_draws = num_draws
        self.num_done = 0
        self.thinning = thinning
        self.moments = {name: Moments(value) for name, value in example.items()}
        self.batches = {} if independent else {name: Batches() for name in example}
        self.traces = {} if thinning is None else {name: Trace(num_draws, thinning) for name in stored}
        self.stat_traces: dict[str, Trace] = {}
        self.totals: dict[str, Tensor] = {}
        self.energies: Energies | None = None
        self._example = example
        self._lead_ndim = lead_ndim
        self._sums: dict[str, Sums] = {}
        self._pending = 0
        self._num_batches = _count_batches(example, num_draws, pictures)
        self._batch_ends = [
            -(-batch * num_draws // self._num_batches) for batch in range(1, self._num_batches)
        ]
        self.picks = {name: _spread_out(self._entries(value[None])) for name, value in example.items()}
        watched = max(1, self._watched({name: value[None] for name, value in example.items()}).numel())
        fewest, most = _WATCHED_DRAWS
        self._watch = Trace(
            num_draws, math.ceil(num_draws / min(max(_WATCH_BUDGET // watched, fewest), most))
        )

    @property
    def num_chains(self) -> int:
        return len(self._watch.collect())

    @property
    def stats(self) -> dict[str, Tensor]:
        """The mean of each statistic of the transitions, ``(chains, *batch)``."""
        return {key: total / self.num_done for key, total in self.totals.items()}

    def summarizer(self) -> Callable[[Variables, Variables, dict[str, Tensor], int], ChunkSummary]:
        """The function that summarises the next chunk. It is pure, so a checkpoint can call it again."""
        return partial(self._summarize, self._sums)

    def _summarize(
        self,
        sums: dict[str, Sums],
        draws: Variables,
        estimands: Variables,
        stats: dict[str, Tensor],
        first: int,
    ) -> ChunkSummary:
        last = first + len(next(iter(estimands.values())))
        cuts = [first, *(end for end in self._batch_ends if first < end < last), last]
        pieces = []
        for start, stop in itertools.pairwise(cuts):
            parts = {name: x[start - first : stop - first] for name, x in estimands.items()}
            pieces.append(
                (
                    stop - start,
                    {name: (sums.get(name) or Sums.around(x[0])).add(x) for name, x in parts.items()},
                )
            )
            sums = {}
        return ChunkSummary(
            pieces,
            {name: trace.wanted(draws[name], first) for name, trace in self.traces.items()},
            self._watch.wanted(self._watched(estimands), first),
            stats,
        )

    def absorb(self, summary: ChunkSummary) -> None:
        """Take in the summary of the next draws."""
        for name, trace in self.traces.items():
            trace.extend(summary.kept[name])
        self._watch.extend(summary.watched)
        for key, values in summary.stats.items():
            if key not in self.totals:
                self._open_statistic(key, values)
            self.totals[key] = self.totals[key] + values.sum(0)
            if self.thinning is not None:
                self.stat_traces[key].extend(self.stat_traces[key].wanted(values, self.num_done))
        if "energy" in summary.stats:
            energies = widen(summary.stats["energy"])
            self.energies = (self.energies or Energies.around(energies[0])).add(energies)
        for num_draws, sums in summary.pieces:
            self._sums = sums
            self.num_done += num_draws
            self._pending += num_draws
            ends_batch = self._batch_of(self.num_done) != self._batch_of(self.num_done - self._pending)
            if self._pending >= _DRAWS_PER_MERGE or ends_batch:
                self.merge_pending()

    def merge_pending(self) -> None:
        """Bring the moments and the batch means up to date."""
        for name, sums in self._sums.items():
            self.moments[name].merge(sums, self._pending)
            if name in self.batches:
                self.batches[name].add(self._batch_of(self.num_done - self._pending), sums, self._pending)
        self._sums = {}
        self._pending = 0

    def snapshot(self) -> dict[str, Any]:
        """All that has been recorded, as tensors and plain values."""
        return {
            "done": self.num_done,
            "pending": self._pending,
            "sums": {name: list(sums) for name, sums in self._sums.items()},
            "moments": {name: list(moments.parts()) for name, moments in self.moments.items()},
            "batches": {name: batches.snapshot() for name, batches in self.batches.items()},
            "energies": None if self.energies is None else list(self.energies),
            "traces": {name: trace.so_far() for name, trace in self.traces.items()},
            "stat_traces": {key: trace.so_far() for key, trace in self.stat_traces.items()},
            "watched": self._watch.so_far(),
            "totals": self.totals,
        }

    def restore(self, snapshots: list[dict[str, Any]]) -> None:
        """Start again from one snapshot; or from those of several finished runs, with their chains side by side."""
        first = snapshots[0]
        self.num_done = first["done"]
        self._pending = first["pending"]
        self._sums = {name: Sums(*parts) for name, parts in first["sums"].items()}
        self.moments = {name: Moments(value) for name, value in self._example.items()}
        for name, moments in self.moments.items():
            for snapshot in snapshots:
                moments.include(*snapshot["moments"][name])
        self.totals = {key: torch.cat([s["totals"][key] for s in snapshots]) for key in first["totals"]}
        self.stat_traces = {key: Trace(self.num_draws, self.thinning or 1) for key in first["stat_traces"]}
        for kind, traces in (("traces", self.traces), ("stat_traces", self.stat_traces)):
            for name, trace in traces.items():
                trace.restore([snapshot[kind][name] for snapshot in snapshots])
        self._watch.restore([snapshot["watched"] for snapshot in snapshots])
        if first["energies"] is not None:
            self.energies = Energies(*map(torch.cat, zip(*(s["energies"] for s in snapshots), strict=True)))
        for name, batches in self.batches.items():
            if first["batches"] is not None:
                batches.restore([snapshot["batches"][name] for snapshot in snapshots])
            elif self.num_done:
                self._rebuild_batches(name)

    def finite(self) -> Tensor:
        """Per problem, whether every draw was finite."""
        variances = [self._entries(moments.var[None, None])[0, 0] for moments in self.moments.values()]
        return torch.cat(variances, -1).isfinite().all(-1)

    def watched(self, name: str) -> Tensor:
        """The trace of the variable's entries :attr:`picks`, ``(chains, draws, *batch, entries)``."""
        sizes = [len(picks) for picks in self.picks.values()]
        return self._watch.collect().split(sizes, -1)[list(self.picks).index(name)]

    def _batch_of(self, draw: int) -> int:
        return draw * self._num_batches // self.num_draws

    def _open_statistic(self, key: str, example: Tensor) -> None:
        """A checkpoint of format 1 lacks some statistics. They are NaN for the draws that it holds."""
        self.totals[key] = torch.full_like(example[0], math.nan if self.num_done else 0)
        if self.thinning is not None:
            self.stat_traces[key] = Trace(self.num_draws, self.thinning)
            self.stat_traces[key].extend(
                self.totals[key].expand(self.num_done // self.thinning, *example.shape[1:])
            )

    def _rebuild_batches(self, name: str) -> None:
        """A checkpoint of format 1 has no batch means. The draws that it holds give them."""
        example = self._example[name]
        if name in self.traces:
            trace = self.traces[name]
            draws = trace.collect()
        elif len(self.picks[name]) == example.shape[self._lead_ndim :].numel() and not example.is_complex():
            trace = self._watch
            draws = self.watched(name).reshape(len(example), -1, *example.shape[1:])
        else:
            return
        places = range(trace.thinning - 1, self.num_done - self._pending, trace.thinning)
        for batch, group in itertools.groupby(places, self._batch_of):
            part = draws[:, [place // trace.thinning for place in group]].transpose(0, 1)
            origin, first, second = Sums.around(part[0]).add(part)
            sums = Sums(origin, trace.thinning * first, trace.thinning * second)
            self.batches[name].add(batch, sums, trace.thinning * len(part))

    def _entries(self, draws: Tensor) -> Tensor:
        num_lead = 1 + self._lead_ndim
        return draws.detach().real.reshape(*draws.shape[:num_lead], draws.shape[num_lead:].numel())

    def _watched(self, draws: Variables) -> Tensor:
        parts = ((self._entries(draws[name]), picks) for name, picks in self.picks.items())
        return torch.cat(
            [x if x.shape[-1] == len(picks) else x.index_select(-1, picks) for x, picks in parts], -1
        )


def _count_batches(example: Variables, num_draws: int, pictures: bool) -> int:
    """How many batches each chain is cut into."""
    num_chains = len(next(iter(example.values())))
    size = sum(value[0].numel() for value in example.values())
    fewest, most = _BATCHES
    overall = fewest if pictures else min(max(_BATCH_BUDGET // max(size, 1), fewest), most)
    return max(2, min(math.ceil(overall / num_chains), num_draws // _MIN_BATCH_LENGTH))


def _spread_out(entries: Tensor) -> Tensor:
    """Indices along the last axis. Golden-ratio spacing does not line up with the columns of an image."""
    size = entries.shape[-1]
    if size <= _WATCHED_ENTRIES:
        return torch.arange(size, device=entries.device)
    golden = (math.sqrt(5) - 1) / 2
    return torch.tensor(
        [int((k + 1) * golden % 1 * size) for k in range(_WATCHED_ENTRIES)], device=entries.device
    )


__getattr__ = former_names(__name__)
