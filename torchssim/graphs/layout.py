"""Turns a graph's groups into a few blocks, however many shapes its tables have."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.tracing import specialize_on
from .blocks import Block, TableBlock, outer, strides
from .colouring import colour, positions_by_value
from .factors import Factors
from .logspace import finite_range, internal, message_limit, normalize
from .wiring import Wiring, first_states

_MIN_SHARING = 64  # a table that this many factors share is worth a block of its own
_MAX_SHAPES = 8  # with more, tables are padded to common shapes
_SMALL_TABLE = 1024


class _Member(NamedTuple):
    """A group within a block, whose slots are these ``axes`` of the group's tables."""

    group: int
    axes: tuple[int, ...]


class Piece(NamedTuple):
    """Factors whose variable in ``slot`` has one colour. ``targets`` are those variables' places within it."""

    block: Block
    slot: int
    targets: Tensor


class Colour(NamedTuple):
    """Variables that share no factor, and the factors around them."""

    variables: Tensor
    pieces: list[Piece]

    def collect(self, start: Tensor, messages: Sequence[Tensor]) -> Tensor:
        """``start``, ``(..., states, variables of this colour)``, plus a message from each piece."""
        total = start.clone(memory_format=torch.contiguous_format)
        for piece, message in zip(self.pieces, messages, strict=True):
            rows = first_states(total, message.shape[-2])
            shape = (*rows.shape[:-1], len(piece.targets))
            rows.scatter_add_(-1, piece.targets.expand(shape), message.expand(shape))
        return total

    def take(self, x: Tensor) -> Tensor:
        """``x``, ``(..., variables)``, at this colour."""
        return x.gather(-1, self.variables.expand(*x.shape[:-1], -1))

    def put(self, x: Tensor, values: Tensor) -> Tensor:
        """``x`` with these values at this colour."""
        return x.scatter(-1, self.variables.expand(values.shape), values)


class Structure:
    """What does not depend on values: which groups go together, and the colours. It lives on the host."""

    def __init__(self, num_states: Tensor, max_states: int, groups: list[Factors]) -> None:
        self.num_states = num_states
        self.max_states = max_states
        self.groups = groups
        self.alone: list[int] = []
        self.single: list[_Member] = []
        loose = []
        for index, group in enumerate(groups):
            # Variables of one state drop out, and the order of the rest is free.
            axes = sorted((a for a, size in enumerate(group.sizes) if size > 1), key=group.sizes.__getitem__)
            shared = group.values().shape[-2] == 1 and len(group.variables) >= _MIN_SHARING
            if len(axes) <= 1:
                self.single.append(_Member(index, tuple(axes) or (0,)))
            elif group.has_short_form() or group.lattice is not None or shared:
                self.alone.append(index)
            else:
                loose.append(_Member(index, tuple(axes)))
        pad = len({self.sizes(member) for member in loose}) > _MAX_SHAPES
        self.pooled: dict[tuple[int, ...], list[_Member]] = defaultdict(list)
        for member in loose:
            self.pooled[self._padded(self.sizes(member)) if pad else self.sizes(member)].append(member)
        self._colours: Tensor | None = None

    def sizes(self, member: _Member) -> tuple[int, ...]:
        """The counts of states along the member's axes."""
        return tuple(self.groups[member.group].sizes[axis] for axis in member.axes)

    def scopes(self, member: _Member) -> Tensor:
        """The member's variables, ``(arity, factors)``."""
        return self.groups[member.group].variables.T[list(member.axes)]

    def entries(self, member: _Member, padded: Sequence[int]) -> Tensor:
        """For each entry of a padded table, that of the group's own. Padding repeats the last state."""
        steps = strides(self.groups[member.group].sizes)
        index = torch.zeros(1, dtype=torch.long, device="cpu")
        for axis, size, length in zip(member.axes, self.sizes(member), padded, strict=True):
            index = (
                index[:, None] + torch.arange(length, device="cpu").clamp_max(size - 1) * steps[axis]
            ).flatten()
        return index

    def colours(self, blocks: Sequence[Block]) -> Tensor:
        """A colour for each variable, different within every factor."""
        for group in self.groups if torch.compiler.is_compiling() else ():
            specialize_on(group)
        if self._colours is None:
            self._colours = _colour_variables([block.wiring for block in blocks], len(self.num_states))
        return self._colours

    def _padded(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        padded = tuple(min(1 << (size - 1).bit_length(), self.max_states) for size in sizes)
        return padded if math.prod(padded) <= max(4 * math.prod(sizes), _SMALL_TABLE) else sizes


class Layout:
    """A problem as ``unaries``, ``(*batch, states, variables)``, and ``blocks`` of factors on two or more variables."""

    def __init__(self, structure: Structure, values: Sequence[Tensor], unaries: Tensor) -> None:
        self.structure = structure
        self.values = values
        self.batch_shape = unaries.shape[:-2]
        device = unaries.device
        groups = structure.groups
        total = unaries.mT.clone(memory_format=torch.contiguous_format)
        for member in structure.single:
            wiring = Wiring(structure.scopes(member), device)
            tables = internal(groups[member.group].tables(values[member.group])).mT
            wiring.add_to(total, [tables.expand(*self.batch_shape, -1, wiring.count)])
        self.unaries = internal(total)
        self.blocks = [groups[index].block(values[index]) for index in structure.alone]
        for sizes, members in structure.pooled.items():
            parts = [
                groups[member.group].tables(values[member.group]).mT[..., structure.entries(member, sizes), :]
                for member in members
            ]
            scopes = [structure.scopes(member) for member in members]
            batch = torch.broadcast_shapes(*{part.shape[:-2] for part in parts})
            parts = [part.expand(*batch, -1, own.shape[1]) for part, own in zip(parts, scopes, strict=True)]
            self.blocks.append(TableBlock(Wiring(torch.cat(scopes, 1), device), sizes, torch.cat(parts, -1)))

    def message_limit(self) -> Tensor:
        """For each problem, how far the finite entries of a log-message may differ: ``(*batch, 1, 1)``."""
        if not any(block.has_zeros for block in self.blocks):
            return message_limit(self.unaries.new_full((1, 1), math.inf))
        strength = finite_range(self.unaries, -2).sum(-1)
        for group, values in zip(self.structure.groups, self.values, strict=True):
            ranges = finite_range(values.to(strength.dtype), -1)
            strength = strength + ranges.expand(*ranges.shape[:-1], len(group.variables)).sum(-1)
        return message_limit(strength)[..., None, None]

    def score(self, states: Tensor) -> Tensor:
        """The sum of all log-potentials at ``states``, ``(..., *batch, 1, variables)``."""
        batch = torch.broadcast_shapes(states.shape[:-2], self.batch_shape)
        total = self.unaries.expand(*batch, -1, -1).gather(-2, states.expand(*batch, -1, -1)).sum((-2, -1))
        for block in self.blocks:
            total = total + block.value(block.gather(states)).sum((-2, -1))
        return total

    def colours(self) -> list[Colour]:
        """An order of updates in which each set of variables is independent, given the rest."""
        colours = self.structure.colours(self.blocks)
        device = self.unaries.device
        members = positions_by_value(colours)
        places = torch.empty_like(colours)
        for variables in members.values():
            places[variables] = torch.arange(len(variables), device="cpu")
        pieces = defaultdict(list)
        for block in self.blocks:
            for slot, variables in enumerate(block.wiring.scopes):
                for value, rows in positions_by_value(colours[variables]).items():
                    wiring = Wiring(block.wiring.scopes[:, rows], device)
                    targets = places[variables[rows]].to(device)
                    pieces[value].append(Piece(block.select(rows.to(device), wiring), slot, targets))
        return [Colour(variables.to(device), pieces[value]) for value, variables in members.items()]

    def factor_marginals(
        self, log_beliefs: Tensor, cavities: Sequence[Sequence[Tensor]], independent: bool
    ) -> list[Tensor]:
        """One tensor ``(*batch, factors, s1, ..., sk)`` per group: each block times its cavities, or those alone."""
        structure = self.structure
        found = {}
        joint = [
            normalize(outer(own) if independent else block.joint(own)).exp()
            for block, own in zip(self.blocks, cavities, strict=True)
        ]
        for member in structure.single:
            wiring = Wiring(structure.scopes(member), log_beliefs.device)
            found[member.group] = wiring.gather(log_beliefs, 0, *structure.sizes(member)).exp()
        for block, group in enumerate(structure.alone):
            found[group] = joint[block]
        for block, (sizes, members) in enumerate(structure.pooled.items(), len(structure.alone)):
            counts = [len(structure.groups[member.group].variables) for member in members]
            for member, part in zip(members, joint[block].split(counts, -1), strict=True):
                empty = part.new_zeros(*part.shape[:-2], math.prod(structure.sizes(member)), part.shape[-1])
                found[member.group] = empty.index_add(
                    -2, structure.entries(member, sizes).to(part.device), part
                )
        return [found[index].mT.unflatten(-1, group.sizes) for index, group in enumerate(structure.groups)]


def _colour_variables(wirings: Sequence[Wiring], count: int) -> Tensor:
    shapes = {None if wiring.lattice is None else wiring.lattice.shape for wiring in wirings} or {(count,)}
    if len(shapes) == 1 and (shape := shapes.pop()) is not None:
        coordinates = (torch.arange(size, device="cpu") for size in shape)
        return functools.reduce(lambda a, b: (a[:, None] + b).flatten(), coordinates) % 2
    factors = []
    first = 0
    for wiring in wirings:
        factors.append(torch.arange(first, first + wiring.count, device="cpu").repeat(len(wiring.scopes)))
        first += wiring.count
    return colour(torch.cat([wiring.scopes.flatten() for wiring in wirings]), torch.cat(factors), count)
