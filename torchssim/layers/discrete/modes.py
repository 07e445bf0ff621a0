"""Turns max-marginals into one joint state.

Variables that each take one of their best states may together take a poor one, or a forbidden one: where states tie,
where the messages have not settled, and around loops.
"""

import contextlib
import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import choose, eps, probe
from ...graphs.problem import DiscreteProblem
from ..junction.solver import MAX_ENTRIES, Solver, TooLarge
from .beliefs import Beliefs
from .search import possible_state

# The largest junction trees that are worth their time, in entries.
_TO_BREAK_TIES = 2**16
_TO_AVOID_ZEROS = 2**22


def consistent_mode(
    problem: DiscreteProblem, beliefs: Beliefs, decode: Callable[[DiscreteProblem], Tensor]
) -> tuple[Tensor, Tensor]:
    """The best state found, ``(*batch, variables)``, and per problem whether its probability is still zero.

    On a forest it is the optimum. ``decode`` gives each variable's best state by a new run of max-product. Under
    ``vmap`` or in a compiled graph no search is possible. Each variable then keeps its best state, and problems with
    ties are flagged too.
    """
    mode = beliefs.mode.clamp_min(0)
    possible = ~beliefs.impossible
    best, second = beliefs.log_marginals.topk(2).values.unbind(-1)
    gap = (best - second).nan_to_num(torch.inf).amin(-1)
    tied = possible & (gap < eps(gap) ** 0.7)
    forbidden = possible & problem.log_prob(mode).isinf()
    doubtful = possible & (beliefs.residual > eps(gap) * gap.clamp_max(1))
    if not checks.readable(tied):
        return beliefs.mode, tied | forbidden
    if not (tied | forbidden | doubtful).any():
        return beliefs.mode, forbidden
    forest = problem.is_forest()
    solved = torch.zeros_like(tied)
    for wanted, limit in (
        (forest & (tied | forbidden | doubtful), MAX_ENTRIES),
        (~forest & forbidden, _TO_AVOID_ZEROS),
        (~forest & ~forbidden & tied, _TO_BREAK_TIES),
    ):
        if wanted.any():
            with contextlib.suppress(TooLarge):
                mode[wanted] = Solver(problem.select(wanted), limit).mode()
                solved |= wanted
    if (tied & ~solved).any():
        nudged = copy.copy(problem)
        noise = probe(problem.unaries.new_empty(problem.unaries.shape[-2:]))
        nudged.unaries = problem.unaries + eps(gap) ** 0.45 * noise
        other = decode(nudged)
        mode = choose(tied & ~solved & (problem.log_prob(other) > problem.log_prob(mode)), other, mode)
    forbidden = possible & problem.log_prob(mode).isinf()
    for index in map(tuple, (forbidden & ~solved).nonzero().tolist()):
        if (found := possible_state(problem.select(index), beliefs.log_marginals[index])) is not None:
            mode[index] = found
            forbidden[index] = False
    return torch.where(beliefs.mode < 0, -1, mode), forbidden
