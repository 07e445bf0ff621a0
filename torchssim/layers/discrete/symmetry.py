"""Moves an iteration off an unstable fixed point, on which only the symmetry of its problem holds it.

Without a field, the uniform beliefs of an Ising model are a fixed point at any coupling. An iteration that starts
there never leaves, although the least field would send it far away.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import choose, eps, probe
from ...graphs.layout import Layout
from ...graphs.problem import DiscreteProblem
from ..base import Iteration, State, Verdict

Result = TypeVar("Result")

_TIE = 1e-4  # in log-odds
_NUDGE = 1e-2
_PROBE_LAYERS = 8
_TILT = 2.0


class GraphIteration(Iteration[Result]):
    """An iteration on a discrete graph, whose ``position`` is marginals."""

    problem: DiscreteProblem
    layout: Layout
    has_units = False

    @abstractmethod
    def log_partition(self, state: State) -> Tensor:
        """Its estimate of log Z, by which fixed points are compared."""

    def may_get_stuck(self) -> Tensor:
        """Per problem, whether it may have several fixed points."""
        return ~self.problem.is_independent()


def break_symmetry(
    iteration: GraphIteration[Result],
    state: State,
    verdict: Verdict,
    run: Callable[[Tensor], tuple[State, Verdict]],
) -> tuple[State, Verdict]:
    """The outcome of a run, or for problems that are stuck, the best that ``run`` reaches from tilted marginals."""
    with torch.no_grad():
        marginals = iteration.position(state)
        if not (iteration.layout.blocks and checks.anywhere(verdict.converged)):
            return state, verdict
        stuck = verdict.converged & _looks_symmetric(marginals)
        if checks.anywhere(stuck):
            stuck = stuck & _is_unstable(iteration, state)
        if checks.anywhere(stuck):
            stuck = stuck & iteration.may_get_stuck()
        if not checks.anywhere(stuck):
            return state, verdict
        best = iteration.log_partition(state)
    improved = torch.zeros_like(stuck)
    for tilt in _tilts(iteration.layout):
        other, ending = run(marginals * tilt.exp())
        with torch.no_grad():
            value = iteration.log_partition(other)
            distance = (iteration.position(other) - marginals).abs().sum((-2, -1))
            # A run that is on its way back has a log Z that is off by the second order of its distance.
            margin = 10 * ending.residual * distance + 8 * eps(marginals) * best.abs()
        better = stuck & ending.converged & (value > best + margin)
        state, verdict = _either(better, other, ending, state, verdict)
        best = torch.where(better, value, best)
        improved = improved | better
    # The last tilt has no symmetry. If even that run did not settle, the problem has not converged.
    return _either(stuck & ~improved & ~ending.converged, other, ending, state, verdict)


def _looks_symmetric(marginals: Tensor) -> Tensor:
    """Per problem: a symmetry among states leaves ties, and one among variables leaves many equal beliefs."""
    best, second = marginals.topk(2).values.unbind(-1)
    gaps = (best / second).log().sort(-1).values
    twins = gaps.diff(dim=-1) <= 4 * eps(gaps) * (1 + gaps[..., 1:])
    return ((gaps < _TIE).sum(-1) > 1) | (4 * twins.sum(-1) > gaps.isfinite().sum(-1))


def _is_unstable(iteration: GraphIteration[Result], state: State) -> Tensor:
    """Per problem, whether a small nudge grows."""
    batch_ndim = len(iteration.batch_shape)
    origin = iteration.position(state)
    state = {key: x + _NUDGE * probe(x.new_empty(x.shape[batch_ndim:])) for key, x in state.items()}
    moves = []
    for _ in range(2):
        for _ in range(_PROBE_LAYERS):
            previous = state
            state = state | iteration.fixed_point_step(state)
        moves.append((iteration.position(state) - iteration.position(previous)).norm(dim=(-2, -1)))
    has_left = (iteration.position(state) - origin).abs().amax((-2, -1)) > 10 * _NUDGE
    return has_left | (moves[1] > moves[0].clamp_min(100 * eps(origin)))


def _tilts(layout: Layout) -> list[Tensor]:
    """Log-weights ``(variables, states)``: all variables alike, neighbours opposed, and at random."""
    example = layout.unaries.new_empty(layout.unaries.shape[-2:]).T
    states = torch.arange(example.shape[-1], device=example.device)
    structure = layout.structure
    favoured = (structure.colours(layout.blocks) % structure.num_states).to(example.device)
    alike = (-states / (len(states) - 1)).expand_as(example)
    return [_TILT * tilt.to(example) for tilt in (alike, states == favoured[:, None], probe(example))]


def _either(
    mask: Tensor, state: State, verdict: Verdict, other_state: State, other_verdict: Verdict
) -> tuple[State, Verdict]:
    if not checks.anywhere(mask):
        return other_state, other_verdict
    chosen = {key: choose(mask, value, other_state[key]) for key, value in state.items()}
    return chosen, Verdict(*(torch.where(mask, a, b) for a, b in zip(verdict, other_verdict, strict=True)))
