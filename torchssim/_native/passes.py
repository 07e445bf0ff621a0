"""Removes the statements whose results are not needed, fuses the others, and spares copies."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial

from .ir import (
    Access,
    Buffer,
    Expression,
    Statement,
    View,
    broadcast,
    distance_under,
    follows_axes,
    rewritten,
)

# Larger nests seldom recur, and a step with a loop over time compiles quickly only because its nests do.
_MAX_READS = 8
_MAX_DEPTH = 16


def optimized(statements: Sequence[Statement], buffers: Sequence[Buffer]) -> list[Statement]:
    fused = _Fusion(_needed(statements, buffers), buffers).statements
    return _in_place(_needed(fused, buffers), buffers)


def _needed(statements: Sequence[Statement], buffers: Sequence[Buffer]) -> list[Statement]:
    live = {number for number, buffer in enumerate(buffers) if buffer.kind == "memory"}
    kept = []
    for statement in reversed(statements):
        if statement.target is None or statement.target.buffer in live:
            live.update(access.buffer for access in statement.reads())
            kept.append(statement)
    return kept[::-1]


def _in_place(statements: Sequence[Statement], buffers: Sequence[Buffer]) -> list[Statement]:
    """Computes a temporary in the memory to which it is copied in the end, if nothing needs the old values."""
    kept = dict(enumerate(statements))
    controls = {position for position, statement in kept.items() if statement.control}
    uses: dict[int, set[int]] = defaultdict(set)
    for position, statement in kept.items():
        for access in filter(None, [statement.target, *statement.reads()]):
            uses[access.buffer].add(position)

    for end in reversed(range(len(statements))):
        if (pair := _copied_to_memory(kept[end], buffers)) is None:
            continue
        temporary, memory = pair
        start = min(uses[temporary])
        # A guard may abandon the step, which then starts again from the old memory.
        is_needed = any(start < position < end for position in uses[memory] | controls)
        if is_needed or max(uses[temporary]) > end or not _may_overwrite(kept[start], memory):
            continue
        for position in uses[temporary]:
            kept[position] = _renamed(kept[position], temporary, memory)
        uses[memory] |= uses[temporary]
        del kept[end]
    return list(kept.values())


def _copied_to_memory(statement: Statement, buffers: Sequence[Buffer]) -> tuple[int, int] | None:
    """The two buffers, if the statement copies a whole temporary to its twin in the memory."""
    shape, target, value, combine, _ = statement
    if target is None or combine or not isinstance(value, Access):
        return None
    source = buffers[value.buffer]
    is_twin = source.kind == "temporary" and buffers[target.buffer] == source._replace(kind="memory")
    whole = broadcast(View(value.buffer, source.dtype, 0, source.shape, source.strides), len(shape))
    is_whole = shape == source.shape and value == whole and target == whole._replace(buffer=target.buffer)
    return (value.buffer, target.buffer) if is_twin and is_whole else None


def _may_overwrite(statement: Statement, memory: int) -> bool:
    """Whether it reads no entry of the memory but the one that it would write there."""
    target = statement.target
    if target is None or target.buffer == memory or target.picks or statement.combine:
        return False
    own_entry = target._replace(buffer=memory)
    return all(access == own_entry for access in statement.reads() if access.buffer == memory)


def _renamed(statement: Statement, old: int, new: int) -> Statement:
    def renamed(access: Access) -> Access:
        return access._replace(buffer=new) if access.buffer == old else access

    statement = statement.with_reads(renamed)
    return statement._replace(target=statement.target and renamed(statement.target))


class _Fusion:
    """Computes a temporary where it is read, if that costs no more than storing it."""

    def __init__(self, statements: Sequence[Statement], buffers: Sequence[Buffer]) -> None:
        self.statements: list[Statement] = []
        self._buffers = buffers
        self._num_reads = Counter(access.buffer for statement in statements for access in statement.reads())
        num_writes = Counter(statement.target.buffer for statement in statements if statement.target)
        # By buffer: the position of the one statement that defines it, and of the last that wrote to it.
        self._definition: dict[int, int] = {}
        self._last_write: dict[int, int] = {}
        self._depths: list[int] = []
        for position, statement in enumerate(statements):
            self._room = _MAX_READS - len(statement.reads())
            self._depths.append(1)
            self.statements.append(statement.with_reads(partial(self._fused, statement)))
            if (target := statement.target) is not None:
                self._last_write[target.buffer] = position
                buffer = buffers[target.buffer]
                is_whole = statement.shape == buffer.shape and not (statement.combine or target.picks)
                if is_whole and buffer.kind == "temporary" and num_writes[target.buffer] == 1:
                    self._definition[target.buffer] = position

    def _fused(self, reader: Statement, access: Access) -> Expression:
        position = self._definition.get(access.buffer)
        if position is None or access.picks:
            return access
        writer = self.statements[position]
        buffer = self._buffers[access.buffer]
        sources = writer.reads()
        is_copy = isinstance(writer.value, Access) and not writer.value.picks
        is_read_once = self._num_reads[access.buffer] == 1 and math.prod(reader.shape) <= math.prod(
            writer.shape
        )
        fits = len(sources) - 1 <= self._room and self._depths[position] < _MAX_DEPTH
        is_current = all(self._last_write.get(source.buffer, -1) < position for source in sources)
        if not (
            is_current and (is_copy or (is_read_once and fits)) and follows_axes(buffer, access, reader.shape)
        ):
            return access

        def moved(source: Access) -> Access:
            along = partial(distance_under, source.strides, buffer)
            return source._replace(
                offset=source.offset + along(access.offset), strides=tuple(map(along, access.strides))
            )

        fused = rewritten(writer.value, moved)
        target = reader.target
        if target is not None and any(
            source.buffer == target.buffer and (reader.combine or moved(source) != target)
            for source in sources
        ):
            return access  # the reader would overwrite what it has yet to read
        if is_copy and not is_read_once:
            self._num_reads[sources[0].buffer] += 1
        self._room -= len(sources) - 1
        self._depths[-1] = max(self._depths[-1], self._depths[position] + 1)
        return fused
