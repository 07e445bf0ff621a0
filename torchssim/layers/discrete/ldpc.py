"""Decoders of low-density parity-check codes."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..._base import checks
from ..._base.progress import Callback, Progress, Reporter
from ..._base.replay import recomputed
from ..._base.tensors import like
from ..._base.tracing import constant_in_graph
from ...graphs.codes.code import CodeProblem, ParityCheckCode
from ...graphs.problem import conditioned
from ..base import Iteration, Layer, State, Verdict
from .decoding import Decoding, Pass, columns
from .tanner import Tanner

_TILE_ENTRIES = 2**19  # messages of the words that a CPU decodes together, so that they stay in its cache
_LANES = 16
_CHUNK = 4


class LDPCDecoder(Layer[Decoding]):
    """Belief propagation on log-likelihood ratios. A check sends each of its bits, from the others' ratios L,

        2·atanh Π tanh(L/2)    (sum-product),    or    Π sign(L) · scale·max(min |L| − offset, 0)    (min-sum).

    Gallager (1962, https://doi.org/10.1109/TIT.1962.1057683); Hocevar (2004, https://doi.org/10.1109/SIPS.2004.1363033)
    for the layered schedule.

    Args:
        num_layers: Passes over all checks.
        rule: ``"sum-product"`` or ``"min-sum"``.
        schedule: ``"flooding"`` updates all checks at once. ``"layered"`` takes sets of checks that share no bit in
            turn, and needs about half the passes.
        early_stopping: Whether each word stops at the first pass after which it meets every check.
        scale: Multiplies the checks' messages; about 0.8 corrects min-sum's overconfidence.
        offset: Is taken off their magnitude.
        gradient: As for any :class:`Layer`. ``"implicit"`` needs messages that have settled.
        progress: Whether to draw a bar.

    Example:
        >>> code = ParityCheckCode([[1, 1, 0], [0, 1, 1]])
        >>> LDPCDecoder()(code(torch.tensor([-2.0, 1.0, -3.0]))).llr.round(decimals=3)
        tensor([-4., -4., -4.])
    """

    handles = frozenset({"graph"})
    weights: Tensor | None

    def __init__(
        self,
        num_layers: int = 20,
        *,
        rule: str = "sum-product",
        schedule: str = "flooding",
        early_stopping: bool = False,
        scale: float = 1.0,
        offset: float = 0.0,
        gradient: str = "unroll",
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_layers, gradient=gradient, progress=progress)
        self.rule = checks.one_of("rule", rule, ("sum-product", "min-sum"))
        self.schedule = checks.one_of("schedule", schedule, ("flooding", "layered"))
        self.scale = checks.positive("scale", scale)
        self.offset = 0.0 if offset == 0 else checks.positive("offset", offset)
        self.early_stopping = early_stopping
        if early_stopping and gradient == "implicit":
            raise ValueError(
                "gradient='implicit' needs a fixed point, which early_stopping does not wait for"
            )
        self.register_parameter("weights", None)

    def objection(self, problem: Any) -> str | None:
        return None if isinstance(problem, CodeProblem) else "it needs a ParityCheckCode"

    def iteration(self, problem: Any) -> Iteration[Decoding]:
        self._check_pairing(conditioned(problem))
        tanner = Tanner(
            problem.code, problem.llr, self.schedule == "layered", self.rule == "min-sum", self._compiler
        )
        weights = None if self.weights is None else like(self.weights, problem.llr)
        iteration = Pass(tanner, problem.llr, weights, self.scale, self.offset, self.early_stopping)
        if self.rule == "sum-product" and self.scale == 1 and not self.offset and weights is None:
            iteration.exact_after = functools.partial(problem.code._sweeps_to_be_exact, self.num_layers)
        return iteration

    def extra_repr(self) -> str:
        return f"num_layers={self.num_layers}, rule={self.rule!r}, schedule={self.schedule!r}"

    def _iterate(
        self, iteration: Any, init: Tensor | None, callbacks: Iterable[Callback]
    ) -> tuple[State, Verdict]:
        """The driver's loop, on tiles of words that lie along the last axis, and from which finished words leave."""
        if init is not None:
            raise ValueError(f"init is not used by {type(self).__name__}; add what is known to the llr")
        words = iteration.llr.reshape(-1, iteration.llr.shape[-1])
        keep = ("total", "layers", *(("messages",) if self.gradient == "implicit" else ()))
        with Reporter(type(self).__name__, self.num_layers, self.progress, callbacks) as reporter:
            tiles = [iteration.begin(part) for part in words.split(self._width(iteration, len(words)))]
            places = torch.arange(len(words), device=words.device)
            finished: list[State] = []
            # Nothing looks between the chunks otherwise, and a tile can then stay in the cache throughout.
            watched = self.early_stopping or reporter.has_callbacks or self.gradient == "checkpoint"
            chunk = max(_CHUNK, math.isqrt(self.num_layers) // 2) if watched else self.num_layers
            for first in range(0, self.num_layers, chunk):
                last = min(first + chunk, self.num_layers)
                tiles = [self._advance(iteration, tile, first, last) for tile in tiles]
                if self.early_stopping and last < self.num_layers and checks.readable(words):
                    tiles, places = self._retire(iteration, tiles, places, finished, keep)
                reporter.advance(last)
                if reporter.has_callbacks:
                    state, verdict = iteration.gather(finished, tiles, places, keep)
                    position = iteration.position(state).detach()
                    metrics = {"residual": verdict.residual}
                    reporter.notify(Progress("solving", last, self.num_layers, position, metrics))
                if not tiles:
                    break
        return iteration.gather(finished, tiles, places, keep)

    def _width(self, iteration: Pass, num_words: int) -> int:
        if iteration.llr.device.type != "cpu":
            return max(num_words, 1)
        return max(_TILE_ENTRIES // iteration.tanner.num_slots // _LANES, 1) * _LANES

    def _advance(self, iteration: Pass, tile: State, first: int, last: int) -> State:
        if self.gradient == "checkpoint" and torch.is_grad_enabled():
            return recomputed(self._layers, iteration, tile, first, last)
        return self._layers(iteration, tile, first, last)

    def _layers(self, iteration: Pass, tile: State, first: int, last: int) -> State:
        compiles = self._compiler.enabled and not torch.compiler.is_compiling()
        for layer in range(first, last):
            for tensor in tile.values() if compiles and iteration.compilable else ():
                torch._dynamo.maybe_mark_dynamic(tensor, tensor.ndim - 1)  # one kernel for tiles of any width
            current = iteration.at(layer)
            tile = self._compiler(_step, current, tile) if current.compilable else _step(current, tile)
        return tile

    def _retire(
        self,
        iteration: Pass,
        tiles: list[State],
        places: Tensor,
        finished: list[State],
        keep: tuple[str, ...],
    ) -> tuple[list[State], Tensor]:
        """Move the words that are done to ``finished``, once they are enough to pay for new tiles."""
        done = torch.cat([tile["active"] for tile in tiles]) == 0
        if 4 * int(done.sum()) < len(done):
            return tiles, places
        joined = {key: torch.cat([tile[key] for tile in tiles], -1) for key in tiles[0]}
        leaving = done.nonzero()[:, 0]
        staying = (~done).nonzero()[:, 0]
        finished.append(columns({key: joined[key] for key in keep} | {"places": places}, leaving))
        parts = staying.split(self._width(iteration, len(staying))) if len(staying) else ()
        return [columns(joined, part) for part in parts], places[staying]

    def _warn(self, verdict: Verdict, needs_fixed_point: bool) -> None:
        """A word that fails is no fault of the run."""


class LearnedLDPCDecoder(LDPCDecoder):
    """An :class:`LDPCDecoder` with a learned weight on each message from a check (Nachmani et al., 2016).

    Reference: https://arxiv.org/abs/1607.04793.

    It starts as the plain decoder. ``weights`` is ``(layers, edges)``, in the order of ``code.edges``.

    Args:
        code: The code that it will decode.
        num_layers: Passes over all checks.
        tied: Whether all layers share one row of weights.
        **settings: Those of :class:`LDPCDecoder`.
    """

    needs_model = True

    def __init__(
        self, code: ParityCheckCode, num_layers: int = 5, *, tied: bool = False, **settings: Any
    ) -> None:
        super().__init__(num_layers, **settings)
        if not isinstance(code, ParityCheckCode):
            raise ValueError(f"code must be a ParityCheckCode, got {type(code).__name__}")
        if self.gradient == "implicit" and not tied:
            raise ValueError("gradient='implicit' needs tied=True, as layers that differ have no fixed point")
        self._edges = code.edges
        self.weights = nn.Parameter(torch.ones(1 if tied else num_layers, code.edges.shape[1]))

    def objection(self, problem: Any) -> str | None:
        if isinstance(problem, CodeProblem) and not self._has_edges_of(problem.code):
            return "its weights belong to another code"
        return super().objection(problem)

    @constant_in_graph
    def _has_edges_of(self, code: ParityCheckCode) -> bool:
        return torch.equal(code.edges, self._edges)


def _step(current: Pass, tile: State) -> State:
    return current.step(tile)
