"""Where each buffer lies, and in which order its axes are stored.

Constants lie in one arena. Every copy of the loop has another, for its memory and its temporaries.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .ir import Access, Buffer, Shape, Statement, coordinates, distance_under, follows_axes

FULL_VECTOR = 16
"""How many float32 the widest vector registers hold."""
_LONG_AXIS = 32
_ALIGNMENT = 64


class Place(NamedTuple):
    """A buffer in its arena. ``start`` is in bytes, and ``strides`` are in entries."""

    start: int
    dtype: torch.dtype
    shape: Shape
    strides: Shape

    def of(self, arenas: Tensor) -> Tensor:
        """The buffer in each of the ``arenas`` ``(copies, bytes)``, as ``(copies, *shape)``."""
        typed = arenas.view(self.dtype)
        shape = len(arenas), *self.shape
        start = int(typed.storage_offset()) + self.start // self.dtype.itemsize
        return typed.as_strided(shape, (typed.stride(0), *self.strides), start)


class Layout:
    """Stores innermost the axis along which the loops over a buffer vectorise best.

    Args:
        statements: Their accesses follow torch's strides.
        buffers: All that they number.
        lanes: The size of the axis that most tensors share, such as that of the chains.

    Attributes:
        statements: The same, with accesses that follow the layout.
        places: By buffer, for the memory and all that is used.
        sizes: The bytes of the arena of the constants, and of a copy's own.
    """

    def __init__(self, statements: Sequence[Statement], buffers: Sequence[Buffer], lanes: int) -> None:
        self._buffers = buffers
        uses = [[*statement.reads(), *filter(None, [statement.target])] for statement in statements]
        self._merged: set[int] = set()
        picked: dict[int, set[int]] = defaultdict(set)
        for statement, accesses in zip(statements, uses, strict=True):
            for access in accesses:
                buffer = buffers[access.buffer]
                if not follows_axes(buffer, access, statement.shape):
                    self._merged.add(access.buffer)
                for pick in access.picks:
                    steps = coordinates(buffer, pick.stride)
                    picked[access.buffer].update(axis for axis, step in enumerate(steps) if step)

        self.places: dict[int, Place] = {}
        self.sizes = {"shared": _ALIGNMENT, "own": _ALIGNMENT}
        self._free: dict[int, list[int]] = defaultdict(list)
        memory = [number for number, buffer in enumerate(buffers) if buffer.kind == "memory"]
        numbers = [memory, *(list(dict.fromkeys(access.buffer for access in accesses)) for accesses in uses)]
        last_use = {number: position for position, used in enumerate(numbers) for number in used}
        for position, used in enumerate(numbers):
            for number in used:
                if number not in self.places:
                    buffer = buffers[number]
                    strides = (
                        buffer.strides if number in self._merged else _strides(buffer, lanes, picked[number])
                    )
                    self.places[number] = Place(
                        self._allocate(buffer), _stored(buffer.dtype), buffer.shape, strides
                    )
            for number in used:
                if last_use[number] == position and buffers[number].kind == "temporary":
                    self._free[_num_bytes(buffers[number])].append(self.places[number].start)
        self.statements = [self._laid_out(statement) for statement in statements]

    def address(self, access: Access) -> tuple[str, int]:
        """The arena, and the byte in it, at which the loops of an access start."""
        place = self.places[access.buffer]
        return _arena(self._buffers[access.buffer]), place.start + access.offset * place.dtype.itemsize

    def _allocate(self, buffer: Buffer) -> int:
        num_bytes = _num_bytes(buffer)
        if buffer.kind == "temporary" and self._free[num_bytes]:
            return self._free[num_bytes].pop()
        self.sizes[_arena(buffer)] += num_bytes
        return self.sizes[_arena(buffer)] - num_bytes

    def _laid_out(self, statement: Statement) -> Statement:
        statement = statement.with_reads(self._moved)
        return statement._replace(target=statement.target and self._moved(statement.target))

    def _moved(self, access: Access) -> Access:
        buffer = self._buffers[access.buffer]
        strides = self.places[access.buffer].strides
        if strides == buffer.strides:
            return access
        along = partial(distance_under, strides, buffer)
        picks = tuple(pick._replace(stride=along(pick.stride)) for pick in access.picks)
        return access._replace(
            offset=along(access.offset), strides=tuple(map(along, access.strides)), picks=picks
        )


def _strides(buffer: Buffer, lanes: int, picked: set[int]) -> Shape:
    """The lanes go innermost, unless they are few and another axis is long. An axis that is gathered never does."""
    shape = buffer.shape
    order = list(range(len(shape)))
    if candidates := [axis for axis in order if shape[axis] > 1 and axis not in picked]:
        longest = max(reversed(candidates), key=shape.__getitem__)
        inner = next((axis for axis in candidates if shape[axis] == lanes), longest)
        if lanes < FULL_VECTOR and shape[longest] >= _LONG_AXIS:
            inner = longest
        order.append(order.pop(inner))
    return tuple(
        math.prod(shape[later] for later in order[order.index(axis) + 1 :]) for axis in range(len(shape))
    )


def _arena(buffer: Buffer) -> str:
    return "shared" if buffer.kind == "constant" else "own"


def _stored(dtype: torch.dtype) -> torch.dtype:
    return torch.int32 if dtype == torch.bool else dtype


def _num_bytes(buffer: Buffer) -> int:
    return -(-math.prod(buffer.shape) * _stored(buffer.dtype).itemsize // _ALIGNMENT) * _ALIGNMENT
