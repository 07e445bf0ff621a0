"""Lays a junction tree out as index tensors. A plan depends on no value, so it serves every batch on its graph."""

import functools
import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...graphs.blocks import strides
from ...graphs.layout import Structure
from ...graphs.loops import as_array, incidence
from .ordering import Elimination, best_elimination, rooted
from .projections import Axes, Indexed, Projection, Shape, Strided, concatenate, offsets, starts

_SMALL_CLIQUE = 1024  # up to here, indices cost less than the calls that a clique of its own would take
_TINY_CLIQUE = 64  # the bound where the indices would otherwise take too much memory
_MAX_INDEXED = 2**22


class Topology:
    """What a plan depends on. Two graphs that were built alike have equal ones, and so share their plans."""

    def __init__(self, structure: Structure, shared: Sequence[bool]) -> None:
        self.num_states = as_array(structure.num_states)
        self.max_states = structure.max_states
        self.scopes = [as_array(group.variables) for group in structure.groups]
        self.shapes = [group.sizes for group in structure.groups]
        self.shared = list(shared)
        digest = hashlib.sha256(repr(([len(s) for s in self.scopes], self.shapes, self.shared)).encode())
        for array in (self.num_states, *self.scopes):
            digest.update(array.tobytes())
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self._digest == other._digest


class Table(NamedTuple):
    """A factor or a unary: where it begins among the inputs and among the marginals, and how its entries lie."""

    source: int
    target: int
    variables: Sequence[int]
    steps: Sequence[int]


class Slices:
    """What the evidence leaves of some tables, each with its free variables in the order that cliques have them.

    Attributes:
        sizes: The entries that each bundle takes.
    """

    def __init__(self, bundles: Sequence[Sequence[Table]], tree: "_Tree", device: torch.device) -> None:
        tables = [table for own in bundles for table in own]
        cached_offsets = functools.cache(offsets)
        within = []
        observed = []
        for number, table in enumerate(tables):
            steps = dict(zip(table.variables, table.steps, strict=True))
            free = tree.ordered(table.variables)
            within.append(cached_offsets(tree.shape(free), tuple(steps.pop(variable) for variable in free)))
            observed += [(number, variable, step) for variable, step in steps.items()]
        lengths = np.array([len(index) for index in within], np.int64)
        owners = np.arange(len(tables)).repeat(lengths)
        entries = concatenate(within)
        ends = np.cumsum([len(own) for own in bundles])
        self.sizes = [int(part.sum()) for part in np.split(lengths, ends[:-1])]
        self._num_tables = len(tables)
        self._owners = torch.as_tensor(owners, device=device)
        self._sources = _indices([table.source for table in tables], device)[self._owners]
        self._targets = _indices([table.target for table in tables], device)[self._owners]
        self._sources += torch.as_tensor(entries, device=device)
        self._targets += torch.as_tensor(entries, device=device)
        self._observed = _indices(observed, device).T if observed else None

    def read(self, tables: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        """Each bundle's slices of ``tables``, at the observed ``states``, ``(variables, problems)``."""
        return self.read_all(tables, states).split(self.sizes)

    def read_all(self, tables: Tensor, states: Tensor) -> Tensor:
        """The same, end to end."""
        if self._observed is None:
            return tables.index_select(0, self._sources)
        index = self._sources[:, None] + self._shifts(states)
        return tables.expand(-1, index.shape[1]).gather(0, index)

    def write(self, blank: Tensor, slices: Tensor, states: Tensor) -> Tensor:
        """``blank``, with all ``slices`` in the places of their tables."""
        if self._observed is None:
            return blank.index_copy(0, self._targets, slices)
        return blank.scatter(0, self._targets[:, None] + self._shifts(states), slices)

    def _shifts(self, states: Tensor) -> Tensor:
        assert self._observed is not None
        tables, variables, steps = self._observed
        shifts = states.new_zeros(self._num_tables, states.shape[1])
        return shifts.index_add_(0, tables, states[variables] * steps[:, None])[self._owners]


class Bundle:
    """Cliques that are computed together: one large one, or the small ones whose parents share a bundle.

    A clique's table has its own variables first, and then those of its separator, which it shares with its parent.

    Attributes:
        size: The entries of the cliques.
        large: Whether it is one large clique.
        children: The bundles that send messages to this one.
        factors: To the factors that these cliques hold.
        inputs: To their unaries, and then to the messages of the ``children``.
        separators: To their separators.
        peaks: From each separator to a single number.
    """

    def __init__(self, draft: "_Draft", tree: "_Tree", device: torch.device) -> None:
        cliques = [tree.cliques[clique] for clique in draft.cliques]
        shapes = [tree.shape(clique) for clique in cliques]
        numbers = {clique: number for number, clique in enumerate(draft.cliques)}
        self.size = sum(map(math.prod, shapes))
        self.children = draft.children
        self._device = device
        self.large = draft.large
        self._own = [
            clique[: len(clique) - len(tree.separators[c])]
            for c, clique in zip(numbers, cliques, strict=True)
        ]
        self._shared = [tree.separators[clique] for clique in draft.cliques]
        self._num_states = tree.num_states

        def onto(parts: Sequence[tuple[int, Sequence[int]]]) -> Projection:
            placed = [
                (numbers[c], tuple(map(tree.cliques[c].index, tree.ordered(scope)))) for c, scope in parts
            ]
            return self._projection(shapes, placed)

        self.factors = onto([(clique, table.variables) for clique, table in draft.factors])
        unaries = [(clique, table.variables) for clique, table in draft.unaries]
        self.inputs = onto([*unaries, *((tree.parents[c], tree.separators[c]) for c in draft.senders)])
        self.separators = onto(list(zip(draft.cliques, self._shared, strict=True)))
        flat = [(math.prod(tree.shape(separator)),) for separator in self._shared]
        self.peaks = self._projection(flat, [(number, ()) for number in range(len(flat))])

    @functools.cached_property
    def rows(self) -> "Rows":
        """The layout for drawing states, which most runs never need."""
        return Rows(self._own, self._shared, self._num_states, self._device)

    def _projection(self, shapes: Sequence[Shape], parts: Sequence[tuple[int, Axes]]) -> Projection:
        if self.large:
            return Strided(shapes[0], [axes for _, axes in parts])
        return Indexed(shapes, parts, self._device)


class Rows:
    """A bundle's tables as rows: one for each state of a separator, over the states of the clique's own variables.

    Attributes:
        lengths: Of the rows of each clique.
    """

    def __init__(
        self, own: Sequence[Shape], shared: Sequence[Shape], num_states: Sequence[int], device: torch.device
    ) -> None:
        lengths = np.array([math.prod(num_states[v] for v in variables) for variables in own], np.int64)
        counts = np.array([math.prod(num_states[v] for v in variables) for variables in shared], np.int64)
        firsts = starts(lengths * counts)
        self.lengths = torch.as_tensor(lengths, device=device)
        self._firsts = torch.as_tensor(firsts, device=device)
        self._order = None
        if len(own) > 1:
            transposed = [
                first + offsets((count, length), (1, count))
                for first, count, length in zip(firsts, counts, lengths, strict=True)
            ]
            self._order = torch.as_tensor(concatenate(transposed), device=device)
        self._first_length = int(lengths[0])
        self._own = _digits(own, num_states, device)
        self._shared = _digits(shared, num_states, device)

    def arrange(self, tables: Tensor) -> Tensor:
        """``tables``, row after row, as ``(problems, entries)``."""
        if self._order is None:
            return tables.unflatten(0, (self._first_length, -1)).permute(2, 1, 0).flatten(1)
        return tables.index_select(0, self._order).T.contiguous()

    def find(self, states: Tensor) -> Tensor:
        """Where the row for these ``states``, ``(..., variables)``, begins: ``(..., cliques)``."""
        cliques, variables, steps, _ = self._shared
        rows = states.new_zeros(*states.shape[:-1], len(self.lengths))
        return self._firsts + self.lengths * rows.index_add_(-1, cliques, states[..., variables] * steps)

    def assign(self, states: Tensor, chosen: Tensor) -> None:
        """Set the cliques' own variables in ``states`` to those of the entries ``chosen`` within the rows."""
        cliques, variables, steps, sizes = self._own
        states[..., variables] = chosen[..., cliques] // steps % sizes


class Plan:
    """A junction tree on the variables that are ``free``; the others are observed.

    Attributes:
        num_entries: Of all cliques.
        bundles: Parents first.
        factors: The slices of the graph's tables, which lie end to end, group after group.
        unaries: Those of its unaries.
    """

    def __init__(
        self, topology: Topology, free: np.ndarray, elimination: Elimination, device: torch.device
    ) -> None:
        tree = _Tree(topology, free, elimination)
        drafts, draft_of = _bundle(tree)
        for table in _factor_tables(topology):
            clique = tree.holder(table.variables)
            draft_of[clique].factors.append((clique, table))
        for variable in range(len(free)):
            clique = tree.smallest.get(variable, tree.empty)
            first = variable * topology.max_states
            draft_of[clique].unaries.append((clique, Table(first, first, (variable,), (1,))))
        self.num_entries = elimination.num_entries
        self.bundles = [Bundle(draft, tree, device) for draft in drafts]
        self.factors = Slices([[table for _, table in draft.factors] for draft in drafts], tree, device)
        self.unaries = Slices([[table for _, table in draft.unaries] for draft in drafts], tree, device)


@functools.lru_cache(16)
def elimination_for(topology: Topology, free: bytes, limit: int) -> Elimination:
    """An order of the variables whose byte in ``free`` is set. It numbers them from 0, leaving out the others."""
    mask = np.frombuffer(free, bool)
    members = incidence(topology.scopes, len(mask))[:, mask]
    return best_elimination((members.T @ members).tocsr(), topology.num_states[mask].tolist(), limit)


@functools.lru_cache(8)
def plan_for(topology: Topology, free: bytes, limit: int, device: torch.device) -> Plan:
    """The plan for that order, which must be within ``limit``."""
    return Plan(topology, np.frombuffer(free, bool), elimination_for(topology, free, limit), device)


class _Tree:
    """The cliques, on the graph's own variables. The last one is empty, and holds what evidence makes constant."""

    def __init__(self, topology: Topology, free: np.ndarray, elimination: Elimination) -> None:
        names = np.flatnonzero(free).tolist()
        members = [{names[v] for v in clique} for clique in elimination.cliques] + [set()]
        self.num_states: list[int] = topology.num_states.tolist()
        self.empty = len(members) - 1
        self.parents = dict([*rooted(elimination), (self.empty, -1)])
        self._steps = {
            names[v]: (step, clique) for step, (v, (_, clique)) in enumerate(elimination.steps.items())
        }
        # The nearer the root a variable first appears, the later it stands. So separators come last in every clique.
        self._ranks: dict[int, int] = {}
        for clique in self.parents:
            for variable in sorted(members[clique]):
                self._ranks.setdefault(variable, -len(self._ranks))
        self.cliques = [self.ordered(own) for own in members]
        self.separators = {
            clique: self.ordered(members[clique] & members[parent]) if parent >= 0 else ()
            for clique, parent in self.parents.items()
        }
        self.sizes = [math.prod(self.shape(clique)) for clique in self.cliques]
        largest_first = sorted(range(len(members)), key=self.sizes.__getitem__, reverse=True)
        self.smallest = {variable: clique for clique in largest_first for variable in members[clique]}

    def ordered(self, variables: Any) -> tuple[int, ...]:
        """The free ones among ``variables``, in the order of a table's axes."""
        return tuple(sorted((v for v in variables if v in self._ranks), key=self._ranks.__getitem__))

    def shape(self, variables: Sequence[int]) -> Shape:
        """That of a table on ``variables``."""
        return tuple(self.num_states[variable] for variable in variables)

    def holder(self, variables: Sequence[int]) -> int:
        """A clique with all of a factor's free variables: that of the first to be eliminated."""
        return min((self._steps[v] for v in variables if v in self._steps), default=(0, self.empty))[1]


@dataclass
class _Draft:
    """A bundle's members. ``senders`` are the cliques of its ``children``, in the order of their messages."""

    large: bool
    cliques: list[int] = field(default_factory=list)
    children: list[int] = field(default_factory=list)
    senders: list[int] = field(default_factory=list)
    factors: list[tuple[int, Table]] = field(default_factory=list)
    unaries: list[tuple[int, Table]] = field(default_factory=list)


def _bundle(tree: _Tree) -> tuple[list[_Draft], dict[int, _Draft]]:
    """The bundles, parents first, and that of each clique."""
    indexed = sum(size for size in tree.sizes if size <= _SMALL_CLIQUE)
    bound = _SMALL_CLIQUE if indexed <= _MAX_INDEXED else _TINY_CLIQUE
    drafts: list[_Draft] = []
    number_of = {-1: -1}
    numbers: dict[tuple[int, int | None], int] = {}
    children = defaultdict(list)
    for clique, parent in tree.parents.items():
        large = tree.sizes[clique] > bound
        key = number_of[parent], clique if large else None
        if key not in numbers:
            numbers[key] = len(drafts)
            children[number_of[parent]].append(len(drafts))
            drafts.append(_Draft(large))
        number_of[clique] = numbers[key]
        drafts[numbers[key]].cliques.append(clique)
    for number, draft in enumerate(drafts):
        draft.children = children[number]
        draft.senders = [clique for child in draft.children for clique in drafts[child].cliques]
    return drafts, {clique: drafts[number_of[clique]] for clique in tree.parents}


def _factor_tables(topology: Topology) -> list[Table]:
    tables = []
    source = 0
    target = 0
    for scopes, shape, shared in zip(topology.scopes, topology.shapes, topology.shared, strict=True):
        size = math.prod(shape)
        steps = strides(shape)
        for row, variables in enumerate(scopes.tolist()):
            tables.append(
                Table(source + (0 if shared else row * size), target + row * size, variables, steps)
            )
        source += size * (1 if shared else len(scopes))
        target += size * len(scopes)
    return tables


def _digits(scopes: Sequence[Shape], num_states: Sequence[int], device: torch.device) -> Tensor:
    """For each variable of each scope: the scope's number, the variable, its step in a flat table, and its states."""
    digits: list[tuple[int, ...]] = []
    for number, scope in enumerate(scopes):
        shape = [num_states[variable] for variable in scope]
        digits += zip([number] * len(scope), scope, strides(shape), shape, strict=True)
    return _indices(digits, device).reshape(-1, 4).T


def _indices(values: Sequence[Any], device: torch.device) -> Tensor:
    return torch.as_tensor(np.array(values, np.int64), device=device)
