"""Belief propagation."""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.progress import Callback
from ..._base.tensors import choose, eps, probe
from ...graphs.blocks import TableBlock
from ...graphs.layout import Layout
from ...graphs.logspace import negligible, normalize
from ...graphs.problem import DiscreteProblem
from ..approximation import as_damping, damp
from ..base import Iteration, Settings, State, Verdict
from . import bethe
from .beliefs import MAX_COMPILED_PARTS, Beliefs, DiscreteLayer, first_beliefs, largest


class BeliefPropagation(DiscreteLayer):
    """Loopy belief propagation. Each layer sends every factor's messages at once:

        mₐᵢ(xᵢ) ← Σ fₐ(xₐ) Πⱼ bⱼ(xⱼ)/mₐⱼ(xⱼ) over the factor's other variables j,    bᵢ ∝ Πₐ mₐᵢ.

    It is exact on a tree, once there have been as many undamped layers as its longest path has factors. With loops
    it is an approximation, and may not converge; :class:`DoubleLoopBP` then does.

    Kschischang, Frey and Loeliger (2001); Yedidia, Freeman and Weiss (2005).

    Args:
        num_layers: Sweeps over the graph.
        rule: ``"sum-product"`` for marginals, or ``"max-product"`` (also called ``"max-sum"``) for the likeliest
            joint state. Where states tie, that takes a second run, slightly perturbed, to choose consistently.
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
        self.rule = checks.one_of("rule", rule, ("sum-product", "max-product", "max-sum"))
        self.damping = as_damping(damping)

    def _solver(self, problem: DiscreteProblem) -> Iteration[Beliefs]:
        layout, maximum = problem.layout(), self.rule != "sum-product"
        binary = problem.structure.max_states == 2 and all(
            isinstance(block, TableBlock) and block.kernel is not None for block in layout.blocks
        )
        return (_Binary if binary and not maximum else Sweep)(problem, layout, self.damping, maximum)

    def _drive(self, problem: Any, init: Tensor | None, callbacks: Iterable[Callback]) -> Beliefs:
        beliefs = super()._drive(problem, init, callbacks)
        if self.rule == "sum-product" or beliefs.mode.is_meta or problem.structure.max_states == 1:
            return beliefs
        with torch.no_grad():
            return dataclasses.replace(beliefs, mode=self._untied(problem, beliefs, init))

    def _untied(self, problem: DiscreteProblem, beliefs: Beliefs, init: Tensor | None) -> Tensor:
        """Variables that each pick one of their best states may together pick a poor one, or a forbidden one."""
        best, second = beliefs.log_marginals.topk(2).values.unbind(-1)
        tied = (best - second < eps(best) ** 0.7).any(-1)
        if not tied.any():
            return beliefs.mode
        nudged = copy.copy(problem)
        noise = probe(problem.unaries.new_empty(problem.unaries.shape[-2:]))
        nudged.unaries = problem.unaries + eps(best) ** 0.45 * noise
        iteration = self._solver(nudged)
        other = iteration.position(self._iterate(iteration, init, ())[0]).argmax(-1)
        other = torch.where(beliefs.mode < 0, -1, other)
        better = problem.log_prob(other) > problem.log_prob(beliefs.mode)
        return choose(tied & better, other, beliefs.mode)


class Sweep(Iteration[Beliefs]):
    """Belief propagation on any blocks."""

    def __init__(self, problem: DiscreteProblem, layout: Layout, damping: float, maximum: bool) -> None:
        self.problem, self.layout, self.damping, self.maximum = problem, layout, damping, maximum
        self.batch_shape = layout.batch_shape
        self.compilable = 0 < sum(len(block.sizes) for block in layout.blocks) <= MAX_COMPILED_PARTS

    def start(self, init: Tensor | None) -> State:
        if init is None:
            return bethe.pack(bethe.uniform(self.layout))
        guess = first_beliefs(init, self.layout, floor=True)
        return bethe.pack(
            [
                [
                    bethe.rescale(block, message)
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
            updated.append(
                [
                    damp(old, bethe.rescale(block, new), self.damping)
                    for old, new in zip(own, sent, strict=True)
                ]
            )
        return bethe.pack(updated)

    def residual(self, previous: State, state: State) -> Tensor:
        return bethe.disagreement(self.layout, *self.read(state), self.maximum)

    def position(self, state: State) -> Tensor:
        return self.read(state)[0].exp().mT

    def result(self, state: State, verdict: Verdict) -> Beliefs:
        return bethe.beliefs(self.problem, self.layout, *self.read(state), verdict, self.maximum)

    def _messages(self, state: State) -> bethe.Messages:
        return bethe.unpack(self.layout, state)

    def read(self, state: State) -> tuple[Tensor, bethe.Messages]:
        """The log-beliefs and the messages."""
        messages = self._messages(state)
        return normalize(bethe.add_up(self.layout, self.layout.unaries, messages)), messages


class _Binary(Sweep):
    """Pairs of bits under tables of moderate range. A message is one number, log m(1)/m(0)."""

    def __init__(self, problem: DiscreteProblem, layout: Layout, damping: float, maximum: bool) -> None:
        super().__init__(problem, layout, damping, maximum)
        self.odds = layout.unaries.diff(dim=-2)
        kernels: list[Any] = [block.kernel for block in layout.blocks]  # type: ignore[attr-defined]
        self.entries = [kernel.flatten(-3, -2).split(1, -2) for kernel in kernels]

    def start(self, init: Tensor | None) -> State:
        return {key: message.diff(dim=-2) for key, message in super().start(init).items()}

    def step(self, state: State) -> State:
        sent = self._send(state)[1]
        return {key: damp(state[key], new, self.damping) for key, new in sent.items()}

    def residual(self, previous: State, state: State) -> Tensor:
        beliefs, sent = self._send(state)
        moved = [
            (beliefs[key] + (sent[key] - old)).sigmoid() - beliefs[key].sigmoid()
            for key, old in state.items()
        ]
        return largest(moved) if moved else self.odds.new_zeros(self.batch_shape)

    def _send(self, state: State) -> tuple[State, State]:
        """The log-odds of the variable at the end of each message, and the new message."""
        messages = bethe.unpack(self.layout, state)
        total, limit = bethe.add_up(self.layout, self.odds, messages), negligible(self.odds)
        beliefs, sent = [], []
        for block, (f00, f01, f10, f11), own in zip(self.layout.blocks, self.entries, messages, strict=True):
            ends = [block.wiring.gather(total, slot, 1) for slot in range(2)]
            left, right = [(end - old).clamp(-limit, limit).exp() for end, old in zip(ends, own, strict=True)]
            beliefs.append(ends)
            sent.append(
                [
                    (torch.addcmul(f10, f11, right) / torch.addcmul(f00, f01, right)).log(),
                    (torch.addcmul(f01, f11, left) / torch.addcmul(f00, f10, left)).log(),
                ]
            )
        return bethe.pack(beliefs), bethe.pack(sent)

    def _messages(self, state: State) -> bethe.Messages:
        return bethe.unpack(self.layout, {key: torch.cat([-x / 2, x / 2], -2) for key, x in state.items()})
