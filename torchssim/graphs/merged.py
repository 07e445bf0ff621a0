"""Merges variables into clusters."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._base import checks
from .blocks import MAX_TABLE, strides
from .discrete import FactorGraph, on_host
from .logspace import LOG_ZERO, internal, is_zero
from .problem import DiscreteProblem

Scope = tuple[int, ...]


class _Transfer(NamedTuple):
    """These ``rows`` of an old ``group`` go to these ``hosts`` of a new one, whose entries read these ``entries``."""

    group: int
    rows: Tensor
    hosts: Tensor
    entries: Tensor


class MergedGraph(nn.Module):
    """A graph whose variables are clusters of those of another. ``graph.merge(clusters)`` makes one.

    Factors that then lie within another are added to it, which is what removes loops. It is called with the unaries
    and evidence of the original variables, and shares the original's parameters. Results are about the clusters;
    :meth:`split` takes them apart.

    Attributes:
        clusters: The original variables of each new one: the given lists, then each remaining variable. Within a
            cluster's states, its last variable varies fastest.

    Example:
        >>> import torchssim as ts
        >>> rows = ts.graphs.ising((3, 2), coupling=1.0, field=0.1).merge([[0, 1], [2, 3], [4, 5]])
        >>> rows.split(ts.layers.BeliefPropagation()(rows()).marginals).shape
        torch.Size([6, 2])
    """

    def __init__(self, graph: FactorGraph, clusters: Iterable[Sequence[int]]) -> None:
        super().__init__()
        self.graph = graph
        self._num_groups = len(graph.groups)
        self.clusters = _partition(clusters, graph.num_variables)
        counts = graph.num_states.tolist()
        self._sizes = [math.prod(counts[variable] for variable in cluster) for cluster in self.clusters]
        _check_size(max(self._sizes) * graph.num_variables)
        self._owner = [0] * len(counts)
        self._stride = [0] * len(counts)
        for index, cluster in enumerate(self.clusters):
            for variable, stride in zip(cluster, strides([counts[v] for v in cluster]), strict=True):
                self._owner[variable] = index
                self._stride[variable] = stride
        self._scopes, self._transfers = self._plan(counts)
        with torch.device("cpu"):
            self._owners = torch.tensor(self._owner)
            states = torch.arange(max(self._sizes))
            # Each original variable's state, in each state of its cluster.
            self._digits = states // torch.tensor(self._stride)[:, None] % graph.num_states[:, None]

    def forward(self, unaries: Any = None, evidence: Any = None) -> DiscreteProblem:
        """The problem on the clusters. The arguments are those of the original graph."""
        if len(self.graph.groups) != self._num_groups:
            raise ValueError("factors were added to the graph after it was merged; merge it again")
        problem = self.graph(unaries, evidence)
        old = problem.unaries
        device = problem.unaries.device
        tables = [internal(g.tables(value)) for g, value in zip(problem.groups, problem.values, strict=True)]
        merged = FactorGraph(self._sizes)
        for sizes, scopes in self._scopes.items():
            transfers = self._transfers[sizes]
            batch = torch.broadcast_shapes(*{tables[transfer.group].shape[:-2] for transfer in transfers})
            total = old.new_zeros(*batch, len(scopes), math.prod(sizes))
            for group, rows, hosts, entries in transfers:
                part = tables[group] if tables[group].shape[-2] == 1 else tables[group][..., rows, :]
                total = total.index_add(
                    -2, hosts.to(device), part[..., entries].expand(*batch, len(rows), -1)
                )
            merged.add_factors(scopes, total.unflatten(-1, sizes))
        spread = old.gather(-1, self._digits.to(device).expand(*old.shape[:-1], -1))
        new = old.new_zeros(*old.shape[:-2], len(self._sizes), spread.shape[-1])
        new = new.index_add(-2, self._owners.to(device), spread)
        return merged(new.masked_fill(is_zero(new), LOG_ZERO))

    def split(self, result: Tensor) -> Tensor:
        """The original variables' marginals from the clusters' ``marginals``, or their states from a ``mode``."""
        digits = self._digits.to(result.device)
        owners = self._owners.to(result.device)
        if not result.is_floating_point():
            checks.ends_with("result", result, (len(self._sizes),))
            return digits[torch.arange(len(owners), device=result.device), result[..., owners]]
        checks.ends_with("result", result, (len(self._sizes), digits.shape[1]))
        spread = result[..., owners, :]
        empty = result.new_zeros(*spread.shape[:-1], self.graph.max_states)
        return empty.scatter_add(-1, digits.expand(spread.shape), spread)

    def _plan(self, counts: list[int]) -> tuple[dict[Scope, Tensor], dict[Scope, list[_Transfer]]]:
        """The new factors' variables and what they are made of, by the shape of their tables."""
        groups: list[Any] = list(self.graph.groups)
        listed = [group.variables.tolist() for group in groups]
        images = [[tuple(sorted({self._owner[v] for v in row})) for row in rows] for rows in listed]
        hosts = _hosts(dict.fromkeys(scope for scopes in images for scope in scopes))
        shapes = {host: tuple(self._sizes[cluster] for cluster in host) for host in hosts.values()}
        _check_size(sum(map(math.prod, shapes.values())))
        places: dict[Scope, dict[Scope, int]] = defaultdict(dict)
        for host, sizes in shapes.items():
            places[sizes][host] = len(places[sizes])
        alike = defaultdict(list)
        for group, (rows, scopes) in enumerate(zip(listed, images, strict=True)):
            for row, (variables, scope) in enumerate(zip(rows, scopes, strict=True)):
                host = hosts[scope]
                sizes = shapes[host]
                steps = strides(sizes)
                digits = tuple(
                    (steps[host.index(self._owner[v])] * self._stride[v], counts[v]) for v in variables
                )
                alike[sizes, group, digits].append((row, places[sizes][host]))
        transfers = defaultdict(list)
        with torch.device("cpu"):
            for (sizes, group, digits), pairs in alike.items():
                numbers = torch.arange(math.prod(sizes))
                entries = torch.zeros_like(numbers)
                for (step, count), stride in zip(digits, strides(groups[group].sizes), strict=True):
                    entries += numbers // step % count * stride
                old_rows, new_rows = torch.tensor(pairs).unbind(1)
                transfers[sizes].append(_Transfer(group, old_rows, new_rows, entries))
            return {sizes: torch.tensor(list(scopes)) for sizes, scopes in places.items()}, transfers


def _partition(clusters: Iterable[Sequence[int]], count: int) -> list[list[int]]:
    listed = []
    seen = set()
    for cluster in clusters:
        variables = on_host("clusters", cluster)
        if variables.ndim != 1 or not len(variables) or variables.is_floating_point():
            raise ValueError(f"clusters must hold lists of variables, got {cluster!r}")
        listed.append(variables.tolist())
        for variable in listed[-1]:
            if not 0 <= variable < count:
                raise ValueError(f"clusters must hold variables from 0 to {count - 1}, got {variable}")
            if variable in seen:
                raise ValueError(f"clusters must not overlap, but variable {variable} appears twice")
            seen.add(variable)
    return listed + [[variable] for variable in range(count) if variable not in seen]


def _hosts(scopes: Iterable[Scope]) -> dict[Scope, Scope]:
    """For each scope, one that contains it and lies within no other."""
    hosts: dict[Scope, Scope] = {}
    around: dict[int, list[Scope]] = defaultdict(list)
    for scope in sorted(scopes, key=len, reverse=True):
        candidates = min((around[cluster] for cluster in scope), key=len)
        hosts[scope] = next((other for other in candidates if set(scope) <= set(other)), scope)
        for cluster in scope if hosts[scope] == scope else ():
            around[cluster].append(scope)
    return hosts


def _check_size(entries: int) -> None:
    if entries > MAX_TABLE:
        raise ValueError(f"clusters are too large: the merged graph would hold more than {MAX_TABLE} entries")
