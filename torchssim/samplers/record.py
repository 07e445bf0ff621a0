"""What a run keeps of its draws, in bounded memory."""

import math

import torch
from torch import Tensor

from .._base import checks
from ..diagnostics import ess, rhat
from ..diagnostics.moments import Moments, Sums
from .coordinates import Variables

_MAX_RHAT, _MIN_ESS = 1.1, 20
# Among many entries, some exceed those limits by chance. One in twenty may, up to this R-hat.
_TOLERATED_SHARE, _TOLERATED_RHAT = 0.05, 1.3

_DRAWS_PER_MERGE = 50
_WATCHED_ENTRIES = 64
_WATCHED_DRAWS = (100, 1000)
_WATCH_BUDGET = 2**20


class Trace:
    """Every ``thinning``-th of ``num_draws`` draws, as ``(chains, draws, ...)``."""

    def __init__(self, num_draws: int, thinning: int) -> None:
        self.thinning = thinning
        self._length = num_draws // thinning
        self._filled = 0
        self._buffer: Tensor | None = None
        self._with_gradients: list[Tensor] = []

    def wants(self, index: int) -> bool:
        """Whether the draw with this index is kept."""
        return (index + 1) % self.thinning == 0

    def append(self, draw: Tensor) -> None:
        if draw.requires_grad:  # the backward pass of writing into a buffer would copy it once per draw
            self._with_gradients.append(draw)
            return
        if self._buffer is None:
            self._buffer = draw.new_empty(len(draw), self._length, *draw.shape[1:])
        self._buffer[:, self._filled] = draw
        self._filled += 1

    def collect(self) -> Tensor:
        return torch.stack(self._with_gradients, 1) if self._buffer is None else self._buffer


class Record:
    """Moments of all draws, a thinned copy of them, and a few entries' traces to judge convergence by."""

    def __init__(self, example: Variables, lead_ndim: int, num_draws: int, thinning: int | None) -> None:
        self.thinning = thinning
        self.moments = {name: Moments(value) for name, value in example.items()}
        self.traces = {} if thinning is None else {name: Trace(num_draws, thinning) for name in example}
        self._lead_ndim = lead_ndim
        self._pending = 0
        self._picks = {name: _spread_out(self._entries(value)) for name, value in example.items()}
        watched = sum(self._watched(name, value).numel() for name, value in example.items())
        fewest, most = _WATCHED_DRAWS
        self._watch = Trace(
            num_draws, math.ceil(num_draws / min(max(_WATCH_BUDGET // watched, fewest), most))
        )

    def wants(self, index: int) -> bool:
        """Whether :meth:`keep` has a use for the draw with this index."""
        return self._watch.wants(index) or any(trace.wants(index) for trace in self.traces.values())

    def keep(self, index: int, variables: Variables) -> None:
        for name, trace in self.traces.items():
            if trace.wants(index):
                trace.append(variables[name])
        if self._watch.wants(index):
            self._watch.append(
                torch.cat([self._watched(name, value) for name, value in variables.items()], -1)
            )

    def absorb(self, sums: dict[str, Sums], num_draws: int, is_last: bool) -> bool:
        """Note that ``sums`` has grown by ``num_draws``. Returns whether they were merged and must restart."""
        self._pending += num_draws
        if self._pending < _DRAWS_PER_MERGE and not is_last:
            return False
        for name, moments in self.moments.items():
            moments.merge(sums[name], self._pending)
        self._pending = 0
        return True

    def finite(self) -> Tensor:
        """Per problem, whether every draw was finite."""
        variances = [self._entries(moments.var[None])[0] for moments in self.moments.values()]
        return torch.cat(variances, -1).isfinite().all(-1)

    def mixed(self) -> Tensor:
        """Per problem, whether the watched entries pass on R-hat and effective sample size."""
        watched = self._watch.collect()
        if not checks.readable(watched):
            return watched.new_ones(watched.shape[2:-1], dtype=torch.bool)
        disagreement = rhat(watched)
        failing = ~((disagreement <= _MAX_RHAT) & (ess(watched) >= _MIN_ESS))
        return (failing.sum(-1) <= _TOLERATED_SHARE * failing.shape[-1]) & (
            disagreement <= _TOLERATED_RHAT
        ).all(-1)

    def _entries(self, value: Tensor) -> Tensor:
        return value.detach().real.reshape(*value.shape[: self._lead_ndim], -1)

    def _watched(self, name: str, value: Tensor) -> Tensor:
        return self._entries(value).index_select(-1, self._picks[name])


def _spread_out(entries: Tensor) -> Tensor:
    """Indices along the last axis. Golden-ratio spacing does not line up with the columns of an image."""
    size = entries.shape[-1]
    if size <= _WATCHED_ENTRIES:
        return torch.arange(size, device=entries.device)
    golden = (math.sqrt(5) - 1) / 2
    return torch.tensor(
        [int((k + 1) * golden % 1 * size) for k in range(_WATCHED_ENTRIES)], device=entries.device
    )
