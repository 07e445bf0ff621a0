"""The mean-field approximation of a discrete graph."""

import torch
from torch import Tensor

from ..._base import checks
from ..._base.devices import wide_dtype
from ..._base.engine import warn_about_result
from ..._base.tensors import choose
from ...graphs.layout import Colour
from ...graphs.logspace import LOG_ZERO, is_zero, normalize
from ...graphs.problem import DiscreteProblem
from ..base import State, Verdict
from .beliefs import MAX_COMPILED_PARTS, Beliefs, DiscreteLayer, conclude, first_beliefs, largest, vanished
from .propagation import BeliefPropagation
from .symmetry import GraphIteration

_SEARCH_LAYERS = 60


class MeanField(DiscreteLayer):
    """The independent distribution q that maximises E[log f] + H(q) ≤ log Z, by coordinate ascent:

        qᵢ(xᵢ) ∝ exp Σₐ E[log fₐ | xᵢ].

    Variables that share no factor move together, so the bound never falls. It is cheap, and overconfident.

    Under hard zeros the bound is finite only if q avoids them all, so q then starts at the one state that max-product
    finds. A variable that has no state free of zeros takes the one with the least mass on them. If that search fails,
    the bound is −inf and the run warns.

    Example:
        >>> import torchssim as ts
        >>> problem = ts.graphs.ising(5, coupling=0.5, field=0.1)()
        >>> bool(MeanField()(problem).log_partition < ts.layers.BeliefPropagation()(problem).log_partition)
        True
    """

    def _solver(self, problem: DiscreteProblem) -> GraphIteration[Beliefs]:
        return _Ascent(problem)


class _Ascent(GraphIteration[Beliefs]):
    """Coordinate ascent, on one colour of variables at a time.

    State:
        beliefs: The log-marginals, ``(*batch, states, variables)``.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self.problem = problem
        self.layout = problem.layout()
        self.batch_shape = self.layout.batch_shape
        self.colours = self.layout.colours()
        self.impossible = vanished(self.layout.unaries)
        self.compilable = sum(len(colour.pieces) for colour in self.colours) <= MAX_COMPILED_PARTS
        self.has_zeros = any(block.has_zeros for block in self.layout.blocks)

    def start(self, init: Tensor | None) -> State:
        beliefs = first_beliefs(init, self.layout, floor=False)
        if init is not None or not self.has_zeros:
            return {"beliefs": beliefs}
        with torch.no_grad():
            search = BeliefPropagation(_SEARCH_LAYERS, rule="max-product", damping=0.3, progress=False)
            found, _ = search._decoded(self.problem, None, ())
            point = normalize(
                self.layout.unaries.masked_fill(_states(beliefs) != found.mode[..., None, :].relu(), LOG_ZERO)
            )
        self.impossible = found.impossible
        constrained = self._meets_zeros(torch.ones_like(beliefs))
        return {"beliefs": choose(constrained, point, beliefs)}

    def _meets_zeros(self, support: Tensor) -> Tensor:
        """Per problem, whether a factor is zero anywhere on the product of these supports."""
        met = support.new_zeros(self.batch_shape, dtype=torch.bool)
        for block in self.layout.blocks:
            if block.has_zeros:
                local = block.gather(support)
                met = met | ((local[0] * block.forbidden(local, 0)) > 0).any((-2, -1))
        return met

    def step(self, state: State) -> State:
        beliefs = state["beliefs"]
        for colour in self.colours:
            marginals = beliefs.exp()
            means = [
                piece.block.expected(piece.block.gather(marginals), piece.slot) for piece in colour.pieces
            ]
            total = colour.collect(colour.take(self.layout.unaries), means)
            if self.has_zeros:
                total = total.masked_fill(~self._allowed(colour, _support(beliefs), total.detach()), LOG_ZERO)
            beliefs = colour.put(beliefs, normalize(total))
        return {"beliefs": beliefs}

    def _allowed(self, colour: Colour, support: Tensor, total: Tensor) -> Tensor:
        """The states that meet no zero; failing any, the best of those that meet the fewest."""
        masses = [piece.block.forbidden(piece.block.gather(support), piece.slot) for piece in colour.pieces]
        mass = colour.collect(torch.zeros_like(total), masses).masked_fill(is_zero(total), torch.inf)
        least = mass.amin(-2, keepdim=True)
        best = total.masked_fill(mass > least, -torch.inf).argmax(-2, keepdim=True)
        return torch.where(least == 0, mass == 0, _states(total) == best)

    def residual(self, previous: State, state: State) -> Tensor:
        return largest([state["beliefs"].exp() - previous["beliefs"].exp()])

    def position(self, state: State) -> Tensor:
        return state["beliefs"].exp().mT

    def log_partition(self, state: State) -> Tensor:
        beliefs = state["beliefs"]
        marginals = beliefs.exp()
        own = marginals * (self.layout.unaries - beliefs).masked_fill(is_zero(beliefs), 0)
        bound = own.sum((-2, -1), dtype=wide_dtype(own))
        for block in self.layout.blocks:
            local = block.gather(marginals)
            bound = bound + (local[0] * block.expected(local, 0)).sum((-2, -1), dtype=wide_dtype(own))
        return bound

    def result(self, state: State, verdict: Verdict) -> Beliefs:
        beliefs = state["beliefs"]
        layout = self.layout
        impossible = self.impossible
        stuck = self._meets_zeros(_support(beliefs))
        if checks.anywhere(stuck & ~impossible):
            warn_about_result(
                "MeanField found no distribution that avoids the zeros of the tables, so its bound is −inf (see "
                "`converged`). The evidence may be impossible; if not, give a possible state, one-hot, as init."
            )
        return conclude(
            self.problem,
            layout,
            beliefs,
            [block.gather(beliefs) for block in layout.blocks],
            self.log_partition(state).to(beliefs.dtype).masked_fill(stuck, LOG_ZERO),
            impossible,
            verdict._replace(converged=verdict.converged & ~stuck),
            independent=True,
        )


def _support(beliefs: Tensor) -> Tensor:
    """The marginals, raised where they are not zero, so that a product of several cannot round to zero."""
    return torch.where(is_zero(beliefs), 0, beliefs.detach().exp().clamp_min(0.02))


def _states(x: Tensor) -> Tensor:
    return torch.arange(x.shape[-2], device=x.device)[:, None]
