"""Chooses an elimination order, and with it a junction tree. Everything here runs on the host.

Finding the best order is NP-hard. Several greedy rules are tried, for as long as that takes less time than the tables
would (Kjærulff, 1990; Kask, Gelfand, Otten and Dechter, 2011).
"""

import heapq
import math
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

CEILING = 2**64
"""Counting stops beyond this many entries."""

_MAX_DEGREE = 64  # a variable with more neighbours would pass the ceiling, so it needs no exact score
_FIRST_SUBGRAPH = 4096
_FILL_GAIN = 2**20  # the most that minimum fill has a hope to save over the cheaper rules
_RESTART_GAIN = 2**6  # the same for running it again with other ties
_ENTRIES_PER_STEP = 4000  # one greedy elimination takes about as long as this many entries of a table
_MAX_RESTARTS = 24
_MAX_RESTARTED_STEPS = 10_000

Neighbours = list[set[int]]
Score = Callable[[Neighbours, int], tuple[float, ...]]


class Elimination(NamedTuple):
    """The outcome of an order. It is incomplete if the count of entries was given up.

    Attributes:
        num_entries: Of the tables of all maximal cliques.
        cliques: The maximal cliques.
        steps: For each variable, in the order of elimination: its neighbours then, and the clique that holds both.
    """

    num_entries: int
    cliques: list[frozenset[int]]
    steps: dict[int, tuple[frozenset[int], int]]


def best_elimination(adjacency: Any, sizes: Sequence[int], limit: int) -> Elimination:
    """The cheapest order found for a symmetric SciPy matrix of neighbours. It is complete if it is within ``limit``.

    A large graph is first judged by growing parts of it, so that a hopeless one is turned down at once.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not sizes:
        return Elimination(0, [], {})
    sweep = reverse_cuthill_mckee(adjacency, symmetric_mode=True)
    count = _FIRST_SUBGRAPH
    while 2 * count < len(sizes):
        part = np.sort(sweep[-count:])
        order = np.searchsorted(part, sweep[-count:]).tolist()
        found = _quick(_neighbours(adjacency[part][:, part]), [sizes[v] for v in part], order)
        if found.num_entries > min(limit * _FILL_GAIN, CEILING):
            return found
        count *= 8
    neighbours = _neighbours(adjacency)
    best = _quick(neighbours, sizes, sweep.tolist())
    ties = random.Random(0)
    for attempt in range(min(_MAX_RESTARTS, _MAX_RESTARTED_STEPS // len(sizes)) + 1):
        spent = attempt * len(sizes) * _ENTRIES_PER_STEP
        hopeless = best.num_entries > limit * (_RESTART_GAIN if attempt else _FILL_GAIN)
        cheap = best.num_entries <= min(limit, max(spent, 16 * len(sizes)))
        if hopeless or cheap:
            break
        noise = [ties.random() if attempt else 0.0 for _ in sizes]
        graph = [set(own) for own in neighbours]
        order_by_fill = _greedy(graph, _fill(sizes, noise), sees_fill=True)
        best = min(best, _eliminate(graph, sizes, order_by_fill, best.num_entries), key=_cost)
    return best


def rooted(elimination: Elimination) -> list[tuple[int, int]]:
    """Each clique with its parent, or −1, parents first. Roots are central, which keeps the tree shallow."""
    position = {variable: index for index, variable in enumerate(elimination.steps)}
    links: Neighbours = [set() for _ in elimination.cliques]
    for separator, clique in elimination.steps.values():
        if separator and (other := elimination.steps[min(separator, key=position.__getitem__)][1]) != clique:
            links[clique].add(other)
            links[other].add(clique)
    leaves = [clique for clique, own in enumerate(links) if len(own) <= 1]
    pairs = []
    for clique in leaves:  # the list grows as leaves are plucked
        parent = links[clique].pop() if links[clique] else -1
        pairs.append((clique, parent))
        if parent >= 0:
            links[parent].remove(clique)
            if len(links[parent]) == 1:
                leaves.append(parent)
    return pairs[::-1]


def _cost(elimination: Elimination) -> int:
    return elimination.num_entries


def _neighbours(adjacency: Any) -> Neighbours:
    columns = adjacency.indices.tolist()
    starts = adjacency.indptr.tolist()
    return [set(columns[starts[row] : starts[row + 1]]) - {row} for row in range(len(starts) - 1)]


def _quick(neighbours: Neighbours, sizes: Sequence[int], sweep: list[int]) -> Elimination:
    """The best of the smallest table first, and of two sweeps, which suit strips and models unrolled in time."""
    graph = [set(own) for own in neighbours]
    best = _eliminate(graph, sizes, _greedy(graph, _table_size(sizes), sees_fill=False), CEILING)
    for order in (sweep, range(len(sizes))):
        graph = [set(own) for own in neighbours]
        best = min(best, _eliminate(graph, sizes, iter(order), min(best.num_entries, CEILING)), key=_cost)
    return best


def _eliminate(graph: Neighbours, sizes: Sequence[int], order: Iterator[int], bound: int) -> Elimination:
    """Take the variables out of ``graph`` in turn, joining each one's neighbours, until the entries pass ``bound``."""
    total = 0
    cliques: list[frozenset[int]] = []
    steps = {}
    holders: dict[frozenset[int], int] = {}
    for variable in order:
        separator = frozenset(graph[variable])
        clique = separator | {variable}
        # A clique that is not maximal is the separator of an earlier step.
        holder = holders.get(clique, len(cliques))
        if holder == len(cliques):
            cliques.append(clique)
            total += math.prod(sizes[member] for member in clique)
            if total > bound:
                break
        holders[separator] = holder
        steps[variable] = separator, holder
        for other in separator:
            graph[other] |= separator
            graph[other] -= {other, variable}
    return Elimination(total, cliques, steps)


def _greedy(graph: Neighbours, score: Score, sees_fill: bool) -> Iterator[int]:
    """The variable of the lowest score, each time after the caller has eliminated the last one from ``graph``."""

    def rank(variable: int) -> tuple[float, ...]:
        degree = len(graph[variable])
        return score(graph, variable) if degree <= _MAX_DEGREE else (math.inf, degree)

    current = {variable: rank(variable) for variable in range(len(graph))}
    heap = [(value, variable) for variable, value in current.items()]
    heapq.heapify(heap)
    while current:
        value, variable = heapq.heappop(heap)
        if current.get(variable) != value:
            continue
        del current[variable]
        around = graph[variable]
        changed = set(around)
        for first in around if sees_fill else ():
            for second in around - graph[first]:
                if first < second:  # a new edge, which lowers the fill of whatever is next to both ends
                    changed |= graph[first] & graph[second]
        yield variable
        for other in changed - {variable}:
            if (value := rank(other)) != current[other]:
                current[other] = value
                heapq.heappush(heap, (value, other))


def _table_size(sizes: Sequence[int]) -> Score:
    def score(graph: Neighbours, variable: int) -> tuple[float, ...]:
        return (math.prod(map(sizes.__getitem__, graph[variable])),)

    return score


def _fill(sizes: Sequence[int], noise: Sequence[float]) -> Score:
    """The edges that an elimination would add, each weighted by the states of its ends."""
    size_of = sizes.__getitem__

    def score(graph: Neighbours, variable: int) -> tuple[float, ...]:
        around = graph[variable]
        fill = sum(sizes[v] * (sum(map(size_of, around - graph[v])) - sizes[v]) for v in around)
        return fill * (1 + 0.3 * noise[variable]), math.prod(map(size_of, around)), noise[variable]

    return score
