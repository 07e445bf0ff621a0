"""A decoder's state from pass to pass, and its result."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..._base import checks
from ..._base.devices import widen
from ..._base.engine import warn_about_result
from ..base import Iteration, State, Verdict
from .tanner import Tanner, largest_limit, message_limit


@dataclass(frozen=True)
class Decoding:
    """What a decoder finds.

    Attributes:
        llr: ``(*batch, bits)``, each bit's posterior log p(0) − log p(1).
        converged: Per word, whether ``mode`` meets every check, with no bit undecided. It may be another word than
            was sent. A failure is ordinary, and does not warn.
        residual: Per word, the share of the checks that are not met.
        num_layers: Per word, how many layers ran.
    """

    llr: Tensor
    converged: Tensor
    residual: Tensor
    num_layers: Tensor
    _exact_after: Callable[[], float] | None = field(default=None, repr=False)

    @property
    def exact(self) -> Tensor:
        """Per word, whether ``llr`` is the true posterior: after enough plain sum-product on a code without loops."""
        if self._exact_after is None:
            return torch.zeros_like(self.converged)
        return self.num_layers >= self._exact_after()

    @property
    def mode(self) -> Tensor:
        """The likelier value of each bit."""
        return (self.llr < 0).long()

    @property
    def mean(self) -> Tensor:
        """The probability that each bit is 1."""
        return (-self.llr).sigmoid()


class Pass(Iteration[Decoding]):
    """Tiles have their words last. The states that the driver sees have the batch in front, as always.

    State:
        total: Each bit's log-likelihood ratio, ``(*batch, bits + 1)``. The last bit is padding.
        messages: What the checks have sent, ``(*batch, slots)``.
    """

    has_units = False

    def __init__(
        self, tanner: Tanner, llr: Tensor, weights: Tensor | None, scale: float, offset: float, stopping: bool
    ) -> None:
        self.tanner = tanner
        self.dtype = llr.dtype
        near_overflow = message_limit(llr) >= largest_limit(llr)
        self.llr = widen(llr) if checks.anywhere(near_overflow) else llr
        self.batch_shape = llr.shape[:-1]
        self.offset = offset
        self.stopping = stopping
        self.compilable = tanner.compilable
        self.weights = None if weights is None else scale * weights[:, tanner.edges, None]
        self.scale: Tensor | float = scale
        self.exact_after: Callable[[], float] | None = None
        """Finds the number of passes that make the result exact, if any can."""

    def at(self, layer: int) -> "Pass":
        if self.weights is None:
            return self
        current = copy.copy(self)
        current.scale = self.weights[min(layer, len(self.weights) - 1)].clone()
        return current

    def begin(self, words: Tensor) -> State:
        """The first tile for these ``words``, ``(words, bits)``."""
        limit = message_limit(words)
        total = self.tanner.channel(words, limit)
        counts = words.new_zeros(len(words))
        tile = {
            "total": total,
            "messages": total.new_zeros(self.tanner.num_slots, len(words)),
            "layers": counts,
            "limit": limit,
        }
        tile |= {} if self.tanner.layered else {"channel": total.clone()}
        return tile | ({"active": counts + 1} if self.stopping else {})

    def step(self, state: State) -> State:
        total, messages = self.tanner.update(
            state["total"], state["messages"], state.get("channel"), state["limit"], self.scale, self.offset
        )
        if not self.stopping:
            return state | {"total": total, "messages": messages, "layers": state["layers"] + 1}
        active = state["active"]
        total = torch.where(active > 0, total, state["total"])
        still = (self.tanner.unmet(total) > 0).to(active.dtype)
        return state | {
            "total": total,
            "messages": messages,
            "layers": state["layers"] + active,
            "active": still,
        }

    def gather(
        self, finished: list[State], tiles: list[State], places: Tensor, keep: tuple[str, ...]
    ) -> tuple[State, Verdict]:
        """All words in their first order, with the batch in front."""
        joined = {key: torch.cat([part[key] for part in (*finished, *tiles)], -1) for key in keep}
        if finished:
            joined = columns(joined, torch.cat([*(part["places"] for part in finished), places]).argsort())
        layers = joined.pop("layers").long().reshape(self.batch_shape)
        residual = (self.tanner.unmet(joined["total"]) / self.tanner.num_checks).reshape(self.batch_shape)
        return self._batch_first(joined), Verdict(residual == 0, residual, layers)

    def start(self, init: Tensor | None) -> State:
        tile = self.begin(self.llr.reshape(-1, self.llr.shape[-1]))
        return self._batch_first({key: tile[key] for key in ("total", "messages")})

    def fixed_point_step(self, state: State) -> State:
        """The totals follow from the messages; left free, a layered pass would keep any error in them."""
        messages = state["messages"].reshape(-1, self.tanner.num_slots).T
        words = self.llr.reshape(-1, self.llr.shape[-1])
        limit = message_limit(words)
        channel = self.tanner.channel(words, limit)
        total = self.tanner.add_up(channel, messages)
        total, messages = self.tanner.update(total, messages, channel, limit, self.at(0).scale, self.offset)
        return self._batch_first({"total": total, "messages": messages})

    def residual(self, previous: State, state: State) -> Tensor:
        return ((state["messages"] - previous["messages"]).abs() / (1 + state["messages"].abs())).amax(-1)

    def position(self, state: State) -> Tensor:
        return state["total"][..., :-1]

    def result(self, state: State, verdict: Verdict) -> Decoding:
        if "messages" in state and state["total"].requires_grad:
            with torch.no_grad():
                if checks.anywhere(self.residual(state, self.fixed_point_step(state)) > 1e-3):
                    warn_about_result(
                        "The decoder's messages have not settled, so its implicit gradient is wrong. Unroll it."
                    )
        largest = torch.finfo(self.dtype).max
        llr = self.position(state).clamp(-largest, largest).to(self.dtype).contiguous()
        residual = verdict.residual.to(self.dtype)
        return Decoding(llr, verdict.converged, residual, verdict.num_layers, self.exact_after)

    def _batch_first(self, tile: State) -> State:
        return {key: value.T.reshape(*self.batch_shape, len(value)) for key, value in tile.items()}


def columns(tile: State, index: Tensor) -> State:
    """Some words of a tile."""
    return {key: value.gather(-1, index.expand(*value.shape[:-1], -1)) for key, value in tile.items()}
