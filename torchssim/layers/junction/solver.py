"""A batch of problems on their junction trees."""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.precision import full_precision
from ..._base.replay import recomputed
from ...graphs.layout import Structure
from ...graphs.logspace import internal, normalize
from ...graphs.loops import as_array
from ...graphs.problem import DiscreteProblem
from . import passes, single
from .ordering import CEILING
from .passes import Inputs
from .plan import Plan, Topology, elimination_for, plan_for

MAX_ENTRIES = 2**28

# A tree this small is solved faster than it is planned, so one plan serves any evidence.
_SMALL_TREE = 2**14
_SMALL_GRAPH = 256
_SMALL_WORK = 2**17
_CACHED_ENTRIES = 2**21  # of the problems that a CPU takes at a time

_TOPOLOGIES: "weakref.WeakKeyDictionary[Structure, Topology]" = weakref.WeakKeyDictionary()


class TooLarge(ValueError):
    """The tables of a junction tree would pass the limit."""

    def __init__(self, num_entries: int, limit: int) -> None:
        super().__init__(num_entries, limit)
        self.num_entries = num_entries
        self.limit = limit

    @property
    def size(self) -> str:
        """The entries that are needed, in words."""
        if self.num_entries > CEILING:
            return f"more than {CEILING:.2g} entries (2^{math.log2(CEILING):.0f})"
        return f"{self.num_entries:.3g} entries (2^{math.log2(self.num_entries):.1f})"

    def __str__(self) -> str:
        return (
            f"This problem is too large for exact inference: its junction tree needs {self.size}, and max_entries "
            f"is {self.limit}. Observe more variables, raise max_entries if the memory allows, or approximate with "
            "layers.BeliefPropagation, layers.DoubleLoopBP, layers.MeanField or samplers.ChromaticGibbs."
        )


class Solver:
    """Plans at once, or raises :class:`TooLarge`. It keeps no clique's table: each question makes its own passes.

    ``limit`` bounds the entries of one problem's cliques. A batch is taken in parts that stay within it too.
    """

    def __init__(self, problem: DiscreteProblem, limit: int) -> None:
        self._batch_shape = problem.batch_shape
        self._count = math.prod(problem.batch_shape)
        self._limit = limit
        self._topology = _topology(problem)
        self._parts, states = self._plan(problem)
        unaries = problem.unaries.flatten(-2)
        self._inputs = Inputs(
            self._tables(problem), self._problems_last(unaries), self._problems_last(states)
        )

    def marginals(self, maximum: bool) -> tuple[Tensor, Tensor]:
        """The log-marginals, ``(*batch, max states, variables)``, and log Z or the mode's log-potential."""
        flat, log_partition = self._run(functools.partial(_marginals, maximum=maximum))
        log_marginals = flat.unflatten(-1, (-1, self._topology.max_states)).mT
        return normalize(log_marginals), log_partition

    def factor_marginals(self, maximum: bool) -> list[Tensor]:
        """For each group, ``(*batch, factors, s1, ..., sk)``."""
        shapes = [
            (len(s), *shape) for s, shape in zip(self._topology.scopes, self._topology.shapes, strict=True)
        ]
        sizes = [math.prod(shape) for shape in shapes]
        (flat,) = self._run(functools.partial(passes.factor_marginals, maximum=maximum, size=sum(sizes)))
        return [
            part.unflatten(-1, (shape[0], math.prod(shape[1:]))).softmax(-1).unflatten(-1, shape[1:])
            for part, shape in zip(flat.split(sizes, -1) if sizes else (), shapes, strict=True)
        ]

    def mode(self) -> Tensor:
        """The likeliest joint state, ``(*batch, variables)``."""
        with full_precision(), torch.no_grad():
            return self._run(passes.mode)[0]

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """Independent joint states, ``(samples, *batch, variables)``."""
        with full_precision(), torch.no_grad():
            (states,) = self._run(
                functools.partial(passes.sample, num_samples=num_samples, generator=generator)
            )
        return states.movedim(-2, 0)

    def _plan(self, problem: DiscreteProblem) -> tuple[list[tuple[Plan, Tensor | None]], Tensor]:
        """Plans, each with the problems that it serves or ``None`` for all; and the observed states."""
        topology = self._topology
        device = problem.unaries.device
        several = topology.num_states > 1
        if len(several) <= _SMALL_GRAPH:
            limit = min(self._limit, _SMALL_TREE)
            num_entries = elimination_for(topology, several.tobytes(), limit).num_entries
            if num_entries <= limit and num_entries * self._count <= _SMALL_WORK:
                states = torch.zeros(len(several), dtype=torch.long, device=device)
                return [(plan_for(topology, several.tobytes(), limit, device), None)], states
        is_free, states = problem.observations()
        patterns = is_free.expand(*self._batch_shape, -1).reshape(self._count, len(several))
        patterns = patterns.cpu() if checks.readable(patterns) else torch.from_numpy(several)[None]
        try:
            return [(self._plan_within_limit(patterns.any(0), device), None)], states
        except TooLarge:
            distinct, kinds = patterns.unique(dim=0, return_inverse=True)
            if len(distinct) == 1:
                raise
        # The evidence that all problems share is not enough, but each one's own may be.
        parts: list[tuple[Plan, Tensor | None]] = [
            (self._plan_within_limit(pattern, device), (kinds == kind).nonzero()[:, 0].to(device))
            for kind, pattern in enumerate(distinct)
        ]
        return parts, states

    def _plan_within_limit(self, is_free: Tensor, device: torch.device) -> Plan:
        free = as_array(is_free).tobytes()
        num_entries = elimination_for(self._topology, free, self._limit).num_entries
        if num_entries > min(self._limit, CEILING):
            raise TooLarge(num_entries, self._limit)
        return plan_for(self._topology, free, self._limit, device)

    def _tables(self, problem: DiscreteProblem) -> Tensor:
        pairs = zip(problem.groups, problem.values, strict=True)
        tables = [group.tables(values).flatten(-2) for group, values in pairs]
        if all(table.ndim == 1 for table in tables):
            return internal(torch.cat([*tables, problem.unaries.new_zeros(0)]))[:, None]
        return internal(torch.cat([self._problems_last(table) for table in tables]))

    def _problems_last(self, x: Tensor) -> Tensor:
        return x.expand(*self._batch_shape, -1).reshape(self._count, x.shape[-1]).T

    def _run(self, function: Callable[[Plan, Inputs], Sequence[Tensor]]) -> list[Tensor]:
        """The results of ``function``, which have the problems last, for all problems and with the batch in front."""
        results: list[Any] = []
        for plan, rows in self._parts:
            inputs = self._inputs if rows is None else _some(self._inputs, rows)
            count = inputs.unaries.shape[1]
            budget = min(self._limit, _CACHED_ENTRIES) if inputs.unaries.is_cpu else self._limit
            width = max(budget // max(plan.num_entries, 1), 1)
            # The backward pass would otherwise hold the tables of the whole batch.
            recompute = torch.is_grad_enabled() and self._count * plan.num_entries > self._limit
            for first in range(0, max(count, 1), width):
                part = inputs if count <= width else _some(inputs, slice(first, first + width))
                part = part._replace(unaries=part.unaries.contiguous())
                results.append(recomputed(function, plan, part) if recompute else function(plan, part))
        joined = [torch.cat(own, -1) if len(own) > 1 else own[0] for own in zip(*results, strict=True)]
        if len(self._parts) > 1:
            order = torch.cat([rows for _, rows in self._parts if rows is not None]).argsort()
            joined = [x[..., order] for x in joined]
        return [x.movedim(-1, 0).reshape((*self._batch_shape, *x.shape[:-1])) for x in joined]


def _marginals(plan: Plan, inputs: Inputs, maximum: bool) -> tuple[Tensor, Tensor]:
    return (single if single.suits(plan, inputs) else passes).marginals(plan, inputs, maximum)


def _topology(problem: DiscreteProblem) -> Topology:
    shared = [values.shape[-2] == 1 for values in problem.values]
    known = _TOPOLOGIES.get(problem.structure)
    if known is None or known.shared != shared:
        known = _TOPOLOGIES[problem.structure] = Topology(problem.structure, shared)
    return known


def _some(inputs: Inputs, rows: Tensor | slice) -> Inputs:
    tables = inputs.tables if inputs.tables.shape[1] == 1 else inputs.tables[:, rows]
    return Inputs(tables, inputs.unaries[:, rows], inputs.states[:, rows])
