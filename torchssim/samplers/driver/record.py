"""What a run keeps of its draws, in bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import checks
from ...diagnostics import ess, rhat
from ...diagnostics.mixing import plain_rhat
from ...diagnostics.moments import Moments, Sums
from .coordinates import Variables

_MAX_RHAT, _MIN_ESS = 1.1, 20
# Among many entries, some exceed those limits by chance. One in twenty may, up to this R-hat.
_TOLERATED_SHARE, _TOLERATED_RHAT = 0.05, 1.3

_DRAWS_PER_MERGE = 50
_WATCHED_ENTRIES = 64
_WATCHED_DRAWS = (100, 1000)
_WATCH_BUDGET = 2**20
_RANK_BUDGET, _FEWEST_RANKED = 2**15, 32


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
        self._filled, self._buffer = 0, None
        if known := [part for part in parts if part is not None]:
            self.extend(torch.cat(known).transpose(0, 1))

    def collect(self) -> Tensor:
        return torch.cat(self._with_gradients, 1) if self._buffer is None else self._buffer


class Digest(NamedTuple):
    """What is left of a chunk of draws. Draws and statistics are ``(draws, chains, ...)``."""

    sums: dict[str, Sums]
    kept: Variables
    watched: Tensor
    stats: dict[str, Tensor]


class Record:
    """Moments of all draws, a thinned copy of them, and a few entries' traces to judge convergence by."""

    def __init__(self, example: Variables, lead_ndim: int, num_draws: int, thinning: int | None) -> None:
        self.num_draws, self.thinning = num_draws, thinning
        self._example = example
        self.moments = {name: Moments(value) for name, value in example.items()}
        self.traces = {} if thinning is None else {name: Trace(num_draws, thinning) for name in example}
        self.stat_traces: dict[str, Trace] = {}
        self.totals: dict[str, Tensor] = {}
        self._lead_ndim = lead_ndim
        self._sums: dict[str, Sums] = {}
        self._done = self._pending = 0
        self._picks = {name: _spread_out(self._entries(value[None])) for name, value in example.items()}
        watched = self._watched({name: value[None] for name, value in example.items()}).numel()
        fewest, most = _WATCHED_DRAWS
        self._watch = Trace(
            num_draws, math.ceil(num_draws / min(max(_WATCH_BUDGET // watched, fewest), most))
        )

    @property
    def num_chains(self) -> int:
        return len(self._watch.collect())

    def digester(self) -> Callable[[Variables, dict[str, Tensor], int], Digest]:
        """The function that digests the next chunk. It is pure, so a checkpoint can call it again."""
        return partial(self._digest, self._sums)

    def _digest(
        self, sums: dict[str, Sums], draws: Variables, stats: dict[str, Tensor], first: int
    ) -> Digest:
        return Digest(
            {name: (sums.get(name) or Sums.around(values[0])).add(values) for name, values in draws.items()},
            {name: trace.wanted(draws[name], first) for name, trace in self.traces.items()},
            self._watch.wanted(self._watched(draws), first),
            stats,
        )

    def absorb(self, digest: Digest, num_draws: int, is_last: bool) -> None:
        """Take in the digest of the next ``num_draws`` draws."""
        for name, trace in self.traces.items():
            trace.extend(digest.kept[name])
        self._watch.extend(digest.watched)
        for key, values in digest.stats.items():
            self.totals[key] = self.totals.get(key, 0) + values.sum(0)
            if self.thinning is not None:
                trace = self.stat_traces.setdefault(key, Trace(self.num_draws, self.thinning))
                trace.extend(trace.wanted(values, self._done))
        self._sums, self._done, self._pending = digest.sums, self._done + num_draws, self._pending + num_draws
        if self._pending >= _DRAWS_PER_MERGE or is_last:
            for name, moments in self.moments.items():
                moments.merge(self._sums[name], self._pending)
            self._sums, self._pending = {}, 0

    def snapshot(self) -> dict[str, Any]:
        """All that has been recorded, as tensors and plain values."""
        return {
            "done": self._done,
            "pending": self._pending,
            "sums": {name: list(sums) for name, sums in self._sums.items()},
            "moments": {name: list(moments.parts()) for name, moments in self.moments.items()},
            "traces": {name: trace.so_far() for name, trace in self.traces.items()},
            "stat_traces": {key: trace.so_far() for key, trace in self.stat_traces.items()},
            "watched": self._watch.so_far(),
            "totals": self.totals,
        }

    def restore(self, snapshots: list[dict[str, Any]]) -> None:
        """Start again from one snapshot; or from those of several finished runs, with their chains side by side."""
        first = snapshots[0]
        self._done, self._pending = first["done"], first["pending"]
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

    def finite(self) -> Tensor:
        """Per problem, whether every draw was finite."""
        variances = [self._entries(moments.var[None, None])[0, 0] for moments in self.moments.values()]
        return torch.cat(variances, -1).isfinite().all(-1)

    def mixed(self, discrete: set[str]) -> Tensor:
        """Per problem, whether the watched entries pass on R-hat and effective sample size.

        Entries of the ``discrete`` variables may well keep one value throughout, as long as something moves. A
        variable that moves among whole numbers counts as one of them.
        """
        watched = self._watch.collect()
        if not checks.readable(watched):
            return watched.new_ones(watched.shape[2:-1], dtype=torch.bool)
        # Ranking is slow, so with many chains only some are ranked, and the plain R-hat covers them all.
        some = watched[: max(_FEWEST_RANKED, _RANK_BUDGET // watched[0].numel())]
        disagreement = rhat(some) if len(some) == len(watched) else rhat(some).fmax(plain_rhat(watched))
        failing = ~((disagreement <= _MAX_RHAT) & (ess(some) >= _MIN_ESS))
        grave = ~(disagreement <= _TOLERATED_RHAT)
        excused, moving = [], (watched != watched[:1, :1]).any(0).any(0)
        sizes = [len(picks) for picks in self._picks.values()]
        for name, values, moves in zip(
            self._picks, watched.split(sizes, -1), moving.split(sizes, -1), strict=True
        ):
            whole = (values == values.round()).all(0).all(0).all(-1) & moves.any(-1)
            excused.append(~moves & (moving.any(-1) if name in discrete else whole)[..., None])
        failing, grave = failing & ~torch.cat(excused, -1), grave & ~torch.cat(excused, -1)
        return (failing.sum(-1) <= _TOLERATED_SHARE * failing.shape[-1]) & ~grave.any(-1)

    def _entries(self, draws: Tensor) -> Tensor:
        lead = draws.shape[: 1 + self._lead_ndim]
        return draws.detach().real.reshape(*lead, -1)

    def _watched(self, draws: Variables) -> Tensor:
        parts = ((self._entries(draws[name]), picks) for name, picks in self._picks.items())
        return torch.cat(
            [x if x.shape[-1] == len(picks) else x.index_select(-1, picks) for x, picks in parts], -1
        )


def _spread_out(entries: Tensor) -> Tensor:
    """Indices along the last axis. Golden-ratio spacing does not line up with the columns of an image."""
    size = entries.shape[-1]
    if size <= _WATCHED_ENTRIES:
        return torch.arange(size, device=entries.device)
    golden = (math.sqrt(5) - 1) / 2
    return torch.tensor(
        [int((k + 1) * golden % 1 * size) for k in range(_WATCHED_ENTRIES)], device=entries.device
    )
