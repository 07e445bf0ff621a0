"""The intermediate form: a list of loop nests, each of which stores one expression."""

from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import torch

Shape = tuple[int, ...]


class Unsupported(Exception):
    """The step cannot be compiled to C. The message tells the user why."""


class Buffer(NamedTuple):
    """A storage, with the shape and the strides that torch gave it.

    ``"memory"`` outlives a step, a ``"temporary"`` does not, and a ``"constant"`` is never written.
    """

    kind: Literal["memory", "temporary", "constant"]
    dtype: torch.dtype
    shape: Shape
    strides: Shape


class View(NamedTuple):
    """A tensor: a strided part of the buffer with this number."""

    buffer: int
    dtype: torch.dtype
    offset: int
    shape: Shape
    strides: Shape


class Pick(NamedTuple):
    """An axis of a buffer whose index is computed, as in a gather."""

    place: "Expression"
    size: int
    stride: int


class Access(NamedTuple):
    """An entry of a buffer. ``strides`` has one number for each loop of the nest."""

    buffer: int
    dtype: torch.dtype
    offset: int
    strides: Shape
    picks: tuple[Pick, ...] = ()


class Apply(NamedTuple):
    """A C expression, with ``{0}``, ``{1}``, … for the operands and ``{f}`` for the suffix of libm's functions."""

    template: str
    dtype: torch.dtype
    operands: tuple["Expression", ...] = ()


Expression = Access | Apply


class Statement(NamedTuple):
    """``target = value`` at every point of ``shape``.

    Attributes:
        combine: A reduction, such as ``"sum"``, that joins the value to what the target holds.
        control: For a statement without a target, what happens if its value is false. ``"guard"`` abandons the
            step, ``"skip"`` jumps to the matching ``"join"``, and ``"repeat"`` ends the loop.
    """

    shape: Shape
    target: Access | None
    value: Expression
    combine: str = ""
    control: str = ""

    def reads(self) -> list[Access]:
        """The distinct entries that one point of the nest loads, besides the target's own."""
        places = [pick.place for pick in self.target.picks] if self.target else []
        return list(dict.fromkeys(access for part in (self.value, *places) for access in accesses(part)))

    def with_reads(self, change: Callable[[Access], Expression]) -> "Statement":
        """The statement with ``change`` applied to every load."""
        target = self.target and _with_places(self.target, change)
        return self._replace(target=target, value=rewritten(self.value, change))


def accesses(expression: Expression) -> Iterator[Access]:
    if isinstance(expression, Access):
        yield expression
        for pick in expression.picks:
            yield from accesses(pick.place)
    else:
        for operand in expression.operands:
            yield from accesses(operand)


def rewritten(expression: Expression, change: Callable[[Access], Expression]) -> Expression:
    if isinstance(expression, Access):
        return change(_with_places(expression, change))
    operands = tuple(rewritten(operand, change) for operand in expression.operands)
    return Apply(expression.template, expression.dtype, operands)


def _with_places(access: Access, change: Callable[[Access], Expression]) -> Access:
    if not access.picks:
        return access
    picks = tuple(pick._replace(place=rewritten(pick.place, change)) for pick in access.picks)
    return access._replace(picks=picks)


def cast(expression: Expression, dtype: torch.dtype) -> Expression:
    if expression.dtype == dtype:
        return expression
    return Apply("{0} != 0" if dtype == torch.bool else "{0}", dtype, (expression,))


def broadcast(view: View, ndim: int) -> Access:
    """The view in a nest of ``ndim`` loops, of which its axes are the last."""
    strides = tuple(stride if size > 1 else 0 for size, stride in zip(view.shape, view.strides, strict=True))
    return Access(view.buffer, view.dtype, view.offset, (0,) * (ndim - len(strides)) + strides)


def coordinates(buffer: Buffer, distance: int) -> list[int]:
    """How far along each axis of the buffer this many entries lead."""
    steps = [0] * len(buffer.shape)
    if distance:
        for axis in sorted(range(len(steps)), key=buffer.strides.__getitem__, reverse=True):
            if buffer.shape[axis] > 1:
                steps[axis], distance = divmod(distance, buffer.strides[axis])
    return steps


def follows_axes(buffer: Buffer, access: Access, shape: Shape) -> bool:
    """Whether no loop runs off the end of one of the buffer's axes and into the next, as one over merged axes does."""
    last = coordinates(buffer, access.offset)
    loops = [*zip(shape, access.strides, strict=True), *((pick.size, pick.stride) for pick in access.picks)]
    for size, stride in loops:
        if stride:
            last = [
                end + (size - 1) * step for end, step in zip(last, coordinates(buffer, stride), strict=True)
            ]
    return all(end < size for end, size in zip(last, buffer.shape, strict=True))


def distance_under(strides: Sequence[int], buffer: Buffer, distance: int) -> int:
    """What a distance in the buffer becomes if its axes have these strides."""
    if not distance:
        return 0
    return sum(step * stride for step, stride in zip(coordinates(buffer, distance), strides, strict=True))
