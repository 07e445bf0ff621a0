"""Direct minimisation of the Bethe free energy."""

from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import choose, eps, spread
from ...graphs.layout import Layout
from ...graphs.logspace import LOG_ZERO, is_zero, normalize
from ...graphs.problem import DiscreteProblem
from ..base import Settings, State
from . import bethe
from .beliefs import DiscreteLayer, first_beliefs
from .propagation import Sweep, Unconnected

# A bound counts as minimised once its error is this share of the move that it makes. From 1, frustrated grids cycle.
_ACCURACY = 0.2


class DoubleLoopBP(DiscreteLayer):
    """The concave-convex procedure on the Bethe free energy. It finds fixed points of belief propagation, and also
    converges where that oscillates. It takes about ten times the sweeps.

    The outer loop replaces the concave part, Σᵢ (dᵢ − 1)·H(bᵢ) for variables in dᵢ factors, by its tangent at beliefs
    b̄. That bound is convex. The inner loop ascends its dual, with restarted momentum:

        bᵢ ∝ (b̄ᵢ^(dᵢ − 1) Πₐ mₐᵢ)^(1/dᵢ),    mₐᵢ ← a step of 1/arity towards belief propagation's message.

    Each problem takes its next tangent only when its inner loop has converged far enough.

    Yuille (2002, https://doi.org/10.1162/08997660260028674), with the tighter bound of Heskes, Albers and Kappen
    (2003).

    Args:
        num_layers: Each runs ``inner_iterations`` sweeps, and then may take a new tangent.
        inner_iterations: Sweeps in a layer.

    Example:
        >>> import torchssim as ts
        >>> DoubleLoopBP(tolerance=1e-4)(ts.graphs.ising((4, 4), coupling=-0.3, field=0.2)()).converged
        tensor(True)
    """

    def __init__(
        self, num_layers: int = 1000, *, inner_iterations: int = 2, **settings: Unpack[Settings]
    ) -> None:
        super().__init__(num_layers, **settings)
        self.inner_iterations = checks.count("inner_iterations", inner_iterations)

    def _solver(self, problem: DiscreteProblem) -> Sweep:
        layout = problem.layout()
        return (
            _Descent(problem, layout, self.inner_iterations)
            if layout.blocks
            else Unconnected(problem, layout, 0.0, False)
        )


class _Descent(Sweep):
    """The outer loop bounds the concave part of Bethe's free energy by a tangent. The inner one ascends the dual.

    State:
        <block>.<slot>: The messages, as in :class:`Sweep`.
        _<block>.<slot>: Their last moves, for the momentum.
        beliefs, _tangent: Log-beliefs now, and where the tangent touches, ``(*batch, states, variables)``.
        _age: The sweeps since the momentum last restarted, ``(*batch)``.
    """

    def __init__(self, problem: DiscreteProblem, layout: Layout, inner_iterations: int) -> None:
        super().__init__(problem, layout, 0.0, False)
        self.inner_iterations = inner_iterations
        blocks = self.layout.blocks
        degree = self.layout.unaries.new_zeros(1, self.layout.unaries.shape[-1])
        arity = torch.ones_like(degree)
        for block in blocks:
            own = torch.zeros_like(degree)
            block.wiring.add_to(own, [own.new_ones(1, block.wiring.count)] * len(block.sizes))
            degree = degree + own
            arity = torch.maximum(arity, (own > 0) * len(block.sizes))
        self.degree = degree.clamp_min(1)
        # With these steps a sweep is an average of exact updates of single variables, so it cannot descend.
        self.steps = bethe.pack([block.gather(1 / arity) for block in blocks])

    def start(self, init: Tensor | None) -> State:
        messages = bethe.pack(bethe.uniform(self.layout))
        beliefs = first_beliefs(init, self.layout, floor=True)
        velocities = {f"_{key}": value for key, value in messages.items()}
        age = beliefs.new_zeros(self.batch_shape)
        return messages | velocities | {"beliefs": beliefs, "_tangent": beliefs, "_age": age}

    def step(self, state: State) -> State:
        tangent = state["_tangent"]
        tilted = self.layout.unaries + (self.degree - 1) * tangent
        for _ in range(self.inner_iterations):
            state, error = self._ascend(state, tilted)
        beliefs = self._beliefs(tilted, state)
        move = ((self.degree - 1).square() / self.degree * (beliefs.exp() - tangent.exp()).square()).sum(
            (-2, -1)
        )
        rounding = (16 * eps(move)) ** 2 * self.degree.sum()
        solved = error <= _ACCURACY**2 * move + rounding
        return state | {"beliefs": beliefs, "_tangent": choose(solved, beliefs, tangent)}

    def fixed_point_step(self, state: State) -> State:
        messages = super().step(state)
        return messages | {"beliefs": super().read(messages)[0]}

    def read(self, state: State) -> tuple[Tensor, bethe.Messages]:
        return state["beliefs"], bethe.unpack(self.layout, state)

    def _beliefs(self, tilted: Tensor, messages: State) -> Tensor:
        total = bethe.add_up(self.layout, tilted, bethe.unpack(self.layout, messages))
        beliefs = (total / self.degree).log_softmax(-2).clamp_min(self.floor)
        return torch.where(is_zero(total), LOG_ZERO, beliefs)

    def _ascend(self, state: State, tilted: Tensor) -> tuple[State, Tensor]:
        """One sweep of the inner loop, and the squared norm of the dual's gradient before it."""
        age = state["_age"]
        momentum = spread(age / (age + 3), 2)
        ahead = {key: state[key] + momentum * state[f"_{key}"] for key in self.steps}
        beliefs = self._beliefs(tilted, ahead)
        sent = []
        slopes = []
        for block, own in zip(self.layout.blocks, bethe.unpack(self.layout, ahead), strict=True):
            incoming = bethe.cavities(block, beliefs, own)
            sent.append([bethe.rescale(block, new, self.floor) for new in block.messages(incoming, False)])
            triples = zip(incoming, sent[-1], block.gather(beliefs.detach().exp()), strict=True)
            slopes.append(
                [normalize((cavity + new).detach()).exp() - belief for cavity, new, belief in triples]
            )
        moved = {}
        gain = torch.zeros_like(age)
        error = torch.zeros_like(age)
        for (key, new), slope in zip(bethe.pack(sent).items(), bethe.pack(slopes).values(), strict=True):
            gone = is_zero(new)
            moved[key] = torch.where(gone, LOG_ZERO, torch.lerp(ahead[key], new, self.steps[key]))
            moved[f"_{key}"] = (moved[key] - state[key]).masked_fill(gone, 0)
            gain = gain + (slope * moved[f"_{key}"].detach()).sum((-2, -1))
            error = error + slope.square().sum((-2, -1))
        # Momentum starts again wherever the last move did not ascend.
        return state | moved | {"_age": torch.where(gain > 0, age + 1, 0)}, error
