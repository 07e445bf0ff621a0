"""Belief propagation."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Unpack, cast

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import warn_about_result
from ..._base.progress import Callback
from ...graphs.blocks import TableBlock
from ...graphs.layout import Layout
from ...graphs.logspace import negligible, normalize
from ...graphs.problem import DiscreteProblem
from ..base import Layer, Settings, State, Verdict
from ..messages.approximation import as_damping
from . import bethe
from .beliefs import MAX_COMPILED_PARTS, Beliefs, DiscreteLayer, as_rule, first_beliefs, largest
from .modes import consistent_mode
from .symmetry import GraphIteration


class BeliefPropagation(DiscreteLayer):
    """Loopy belief propagation. Each layer sends every factor's messages at once:

        mₐᵢ(xᵢ) ← Σ fₐ(xₐ) Πⱼ bⱼ(xⱼ)/mₐⱼ(xⱼ) over the factor's other variables j,    bᵢ ∝ Πₐ mₐᵢ.

    It is exact on a tree, once there have been as many undamped layers as its longest path has factors. With loops
    it is an approximation, and may not converge; :class:`DoubleLoopBP` then does. The result's ``exact`` tells the
    two apart, and :class:`JunctionTree` is exact on any graph that is not too wide.

    Kschischang, Frey and Loeliger (2001, https://doi.org/10.1109/18.910572); Yedidia, Freeman and Weiss (2005,
    https://doi.org/10.1109/TIT.2005.850085).

    Args:
        num_layers: Sweeps over the graph.
        rule: ``"sum-product"`` for marginals, or ``"max-product"`` (also called ``"max-sum"``) for the likeliest
            joint state. That is the optimum on a tree. With loops it is a possible state, or the run warns.
        damping: The weight on the old log-message.

    Example:
        >>> import torchssim as ts
        >>> beliefs = BeliefPropagation(damping=0.3)(ts.graphs.ising((8, 8), coupling=0.2, field=0.1)())
        >>> beliefs.marginals.shape, beliefs.converged
        (torch.Size([64, 2]), tensor(True))
    """

    shortfall_remedy = (
        "Raise num_layers or damping; for marginals, DoubleLoopBP converges where this does not"
    )

    def __init__(
        self,
        num_layers: int = 100,
        *,
        rule: str = "sum-product",
        damping: float = 0.0,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.rule = as_rule(rule)
        self.damping = as_damping(damping)

    def _solver(self, problem: DiscreteProblem) -> GraphIteration[Beliefs]:
        layout = problem.layout()
        maximum = self.rule != "sum-product"
        if not layout.blocks:
            return Unconnected(problem, layout, 0.0, maximum)
        binary = problem.structure.max_states == 2 and all(
            isinstance(block, TableBlock) and block.kernel is not None for block in layout.blocks
        )
        return (_Binary if binary and not maximum else Sweep)(problem, layout, self.damping, maximum)

    def _iterate(
        self, iteration: Any, init: Tensor | None, callbacks: Iterable[Callback]
    ) -> tuple[State, Verdict]:
        if iteration.maximum:  # the ties that a symmetry leaves are the right max-marginals
            return Layer._iterate(self, iteration, init, callbacks)
        return super()._iterate(iteration, init, callbacks)

    def _drive(self, problem: Any, init: Tensor | None, callbacks: Iterable[Callback]) -> Beliefs:
        beliefs, forbidden = self._decoded(problem, init, callbacks)
        if forbidden:
            warn_about_result(
                "Max-product found no state that avoids the zeros of the tables, so its mode has probability zero "
                "(see `converged`). The evidence may be impossible; JunctionTree decides that, where it fits."
            )
        return beliefs

    def _decoded(
        self, problem: Any, init: Tensor | None, callbacks: Iterable[Callback]
    ) -> tuple[Beliefs, bool]:
        """The result, and whether max-product has left any problem with a mode of probability zero."""
        beliefs = super()._drive(problem, init, callbacks)
        if self.rule == "sum-product" or beliefs.marginals.is_meta or problem.structure.max_states == 1:
            return beliefs, False

        def decode(other: DiscreteProblem) -> Tensor:
            iteration = self._solver(other)
            return iteration.position(self._iterate(iteration, init, ())[0]).argmax(-1)

        with torch.no_grad():
            mode, forbidden = consistent_mode(problem, beliefs, decode)
        beliefs = dataclasses.replace(beliefs, mode=mode, converged=beliefs.converged & ~forbidden)
        return beliefs, checks.readable(forbidden) and bool(forbidden.any())


class Sweep(GraphIteration[Beliefs]):
    """Belief propagation on any blocks.

    State:
        <block>.<slot>: The log-messages from a block's factors to their variables in that slot,
            ``(*batch, states, factors)``.
    """

    def __init__(self, problem: DiscreteProblem, layout: Layout, damping: float, maximum: bool) -> None:
        self.problem = problem
        self.layout = layout
        self.damping = damping
        self.maximum = maximum
        self.batch_shape = layout.batch_shape
        self.floor = -layout.message_limit()
        self.compilable = sum(len(block.sizes) for block in layout.blocks) <= MAX_COMPILED_PARTS

    def start(self, init: Tensor | None) -> State:
        if init is None:
            return bethe.pack(bethe.uniform(self.layout))
        guess = first_beliefs(init, self.layout, floor=True)
        return bethe.pack(
            [
                [
                    bethe.rescale(block, message, self.floor)
                    for message in block.messages(block.gather(guess), self.maximum)
                ]
                for block in self.layout.blocks
            ]
        )

    def step(self, state: State) -> State:
        messages = bethe.unpack(self.layout, state)
        total = bethe.add_up(self.layout, self.layout.unaries, messages)
        updated = []
        for block, own in zip(self.layout.blocks, messages, strict=True):
            sent = block.messages(bethe.cavities(block, total, own), self.maximum)
            sent = [bethe.rescale(block, message, self.floor) for message in sent]
            updated.append([self._damped(old, new) for old, new in zip(own, sent, strict=True)])
        return bethe.pack(updated)

    def residual(self, previous: State, state: State) -> Tensor:
        return bethe.disagreement(self.layout, *self.read(state), self.maximum)

    def position(self, state: State) -> Tensor:
        return self.read(state)[0].exp().mT

    def result(self, state: State, verdict: Verdict) -> Beliefs:
        return bethe.beliefs(self.problem, self.layout, *self.read(state), verdict, self.maximum)

    def log_partition(self, state: State) -> Tensor:
        return bethe.log_partition(self.layout, *self.read(state))

    def may_get_stuck(self) -> Tensor:
        return ~self.problem.is_forest()

    def _damped(self, old: Tensor, new: Tensor) -> Tensor:
        # One pass over memory, where `damp` takes three.
        return new.lerp(old, self.damping) if self.damping else new

    def _messages(self, state: State) -> bethe.Messages:
        return bethe.unpack(self.layout, state)

    def read(self, state: State) -> tuple[Tensor, bethe.Messages]:
        """The log-beliefs and the messages."""
        messages = self._messages(state)
        return normalize(bethe.add_up(self.layout, self.layout.unaries, messages)), messages


class Unconnected(Sweep):
    """No factor joins two variables, so there is no message. The driver still needs a state."""

    def start(self, init: Tensor | None) -> State:
        return {"nothing": self.layout.unaries.new_zeros(self.batch_shape)}

    def step(self, state: State) -> State:
        return state


class _Binary(Sweep):
    """Pairs of bits under tables of moderate range. A message is one number, log m(1)/m(0)."""

    def __init__(self, problem: DiscreteProblem, layout: Layout, damping: float, maximum: bool) -> None:
        super().__init__(problem, layout, damping, maximum)
        self.odds = layout.unaries.diff(dim=-2)
        # For odds r at the other end, (f10 + f11·r)/(f00 + f01·r) is exp(shift)·(r + above)/(r + below).
        self.maps = []
        for block in layout.blocks:
            t00, t01, t10, t11 = cast(TableBlock, block).table.split(1, -2)
            self.maps.append(
                [((t11 - a), (b - t11).exp(), (t00 - a).exp()) for a, b in ((t01, t10), (t10, t01))]
            )

    def start(self, init: Tensor | None) -> State:
        return {key: message.diff(dim=-2) for key, message in super().start(init).items()}

    def step(self, state: State) -> State:
        sent = self._send(state)[1]
        return {key: self._damped(state[key], new) for key, new in sent.items()}

    def residual(self, previous: State, state: State) -> Tensor:
        beliefs, sent = self._send(state)
        moved = [
            (beliefs[key] + (sent[key] - old)).sigmoid() - beliefs[key].sigmoid()
            for key, old in state.items()
        ]
        return largest(moved)

    def _send(self, state: State) -> tuple[State, State]:
        """The log-odds of the variable at the end of each message, and the new message."""
        messages = bethe.unpack(self.layout, state)
        total = bethe.add_up(self.layout, self.odds, messages)
        limit = negligible(self.odds)
        beliefs = []
        sent = []
        for block, maps, own in zip(self.layout.blocks, self.maps, messages, strict=True):
            beliefs.append([block.wiring.gather(total, slot, 1) for slot in range(2)])
            odds = [(end - old).clamp(-limit, limit).exp() for end, old in zip(beliefs[-1], own, strict=True)]
            pairs = zip(maps, reversed(odds), strict=True)
            sent.append([((r + above) / (r + below)).log() + shift for (shift, above, below), r in pairs])
        return bethe.pack(beliefs), bethe.pack(sent)

    def _messages(self, state: State) -> bethe.Messages:
        return bethe.unpack(self.layout, {key: torch.cat([-x / 2, x / 2], -2) for key, x in state.items()})
