"""Exact inference on any graph whose cliques fit in memory."""

import functools

import torch

from ..._base import checks
from ...graphs.logspace import is_zero
from ...graphs.problem import DiscreteProblem
from ..junction.solver import MAX_ENTRIES, Solver
from .beliefs import Beliefs, ExactLayer, as_rule, exact_verdict, report


class JunctionTree(ExactLayer):
    """Exact marginals, log Z, the likeliest joint state and joint samples, on a graph with loops.

    Observed variables are taken out. The rest are gathered into overlapping cliques that form a tree, on which one
    pass of messages in each direction is exact. Time and memory grow as the entries of the cliques' tables, which are
    counted before any is made. The tree is kept for later calls on the same graph with the same variables observed.

    Lauritzen and Spiegelhalter (1988, https://doi.org/10.1111/j.2517-6161.1988.tb01721.x).

    Args:
        rule: ``"sum-product"`` for marginals and log Z, or ``"max-product"`` for max-marginals. With either, ``mode``
            is the likeliest joint state.
        max_entries: The most entries that the tables of one problem may hold; a larger one is refused with a
            ``ValueError``. A batch is solved in parts that stay within it.

    Example:
        >>> import torch, torchssim as ts
        >>> differ = (1 - torch.eye(3)).log()
        >>> triangle = ts.graphs.FactorGraph([3, 3, 3]).add_factors([[0, 1], [1, 2], [0, 2]], differ)
        >>> beliefs = JunctionTree()(triangle(evidence={0: 2}))
        >>> beliefs.log_partition.exp(), beliefs.marginals[1], beliefs.sample(100).shape
        (tensor(2.), tensor([0.5000, 0.5000, 0.0000]), torch.Size([100, 3]))
    """

    def __init__(self, *, rule: str = "sum-product", max_entries: int = MAX_ENTRIES) -> None:
        super().__init__()
        self.rule = as_rule(rule)
        self.max_entries = checks.count("max_entries", max_entries)

    def extra_repr(self) -> str:
        return f"rule={self.rule!r}, max_entries={self.max_entries}"

    def _graph_objection(self) -> str | None:
        return "its tree depends on which variables are observed"

    def _solve(self, problem: DiscreteProblem) -> Beliefs:
        solver = Solver(problem, self.max_entries)
        maximum = self.rule != "sum-product"
        log_marginals, log_partition = solver.marginals(maximum)
        return report(
            problem,
            log_marginals,
            None if maximum else log_partition,
            is_zero(log_partition),
            exact_verdict(log_partition),
            factors=functools.partial(solver.factor_marginals, maximum),
            exact_if=functools.partial(torch.ones_like, log_partition.detach(), dtype=torch.bool),
            mode=solver.mode,
            sample=solver.sample,
        )
