"""Turns recorded operations into statements."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import pointwise
from .ir import Access, Apply, Buffer, Expression, Pick, Shape, Statement, Unsupported, View, broadcast, cast

_MAX_PRODUCTS = 2**24
# A longer sum of float32 is kept in float64, since torch's own pairwise sum loses fewer digits than a plain loop.
_LONGEST_NARROW_SUM = 128
ADVANCED_INDEXING = ("index", "index_put", "_index_put_impl")
_GATHERS = {"index", "index_select", "gather"}
_SCATTERS = {"index_put", "_index_put_impl", "index_add", "index_copy", "scatter", "scatter_add"}
_POINTWISE = {*pointwise.ARITHMETIC, *pointwise.COMPARISONS, *pointwise.PREDICATES}
_PRIMITIVES = {
    *_POINTWISE,
    *pointwise.REDUCTIONS,
    *pointwise.SCANS,
    *_GATHERS,
    *_SCATTERS,
    "cat",
    "mm",
    "bmm",
}


class Call(NamedTuple):
    """A recorded operation, with a :class:`View` for each tensor. One that steers the step has no ``function``."""

    name: str
    function: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[View, ...]

    def arguments(self) -> list[Any]:
        """All of them, in the order of the schema, with its defaults."""
        given = dict(self.kwargs)
        rest = self.function._schema.arguments[len(self.args) :]
        return [*self.args, *(given.get(argument.name, argument.default_value) for argument in rest)]


def is_primitive(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether :class:`Lowering` takes this call as it is."""
    if any(kwargs.get(option) for option in ("rounding_mode", "decimals", "reduce")):
        return False
    if name in ADVANCED_INDEXING:
        return all(index is None or index.dtype in (torch.int64, torch.int32) for index in args[1])
    return name in _PRIMITIVES


class Lowering:
    """The statements of a trace.

    Attributes:
        buffers: Those of the trace, and then those that lowering has added.
        numbers: The values of the buffers that stand for Python numbers. They too are data, and not source code.
    """

    def __init__(self, buffers: Sequence[Buffer], calls: Sequence[Call]) -> None:
        self.buffers = list(buffers)
        self.numbers: dict[int, Tensor] = {}
        self.statements: list[Statement] = []
        for call in calls:
            if call.function is None:
                self._control(call.name, *call.args)
            elif math.prod(call.results[0].shape):
                self._rule(call.name)(call.name, call.results[0], *call.arguments())

    def _rule(self, name: str) -> Any:
        if name in _POINTWISE:
            return self._pointwise
        if name in pointwise.REDUCTIONS:
            return self._reduce
        if name in pointwise.SCANS:
            return self._scan
        if name in _GATHERS:
            return self._gather
        if name in _SCATTERS:
            return self._scatter
        return self._concatenate if name == "cat" else self._multiply

    def _control(self, name: str, condition: View | None = None, expected: bool = True) -> None:
        value: Expression = Apply("1", torch.bool)
        if condition is not None:
            value = Access(condition.buffer, condition.dtype, condition.offset, ())
            value = Apply("{0} != 0" if expected else "{0} == 0", torch.bool, (value,))
        self.statements.append(Statement((), None, value, control=name))

    def _pointwise(self, name: str, result: View, *args: Any) -> None:
        ndim = len(result.shape)
        if name in pointwise.PREDICATES:
            template = pointwise.PREDICATES[name]
            dtypes = [view.dtype for view in args]
        elif name in pointwise.COMPARISONS:
            template = pointwise.COMPARISONS[name]
            dtypes = 2 * [torch.result_type(*map(_stand_in, args))]
        else:
            template = _arithmetic(name, args, result.dtype)
            dtypes = [
                torch.bool if i == pointwise.MASKS.get(name) else result.dtype for i in range(len(args))
            ]
        operands = [
            self._operand(value, dtype, ndim) if f"{{{i}}}" in template else Apply("0", dtype)
            for i, (value, dtype) in enumerate(zip(args, dtypes, strict=True))
        ]
        if template in ("{0}", "{1}"):
            self._store(result, operands[int(template[1])])
        elif result.dtype == torch.bool and name == "add":  # true and true must not make 2
            self._store(result, Apply(f"({template}) != 0", torch.bool, tuple(operands)))
        else:
            self._store(result, Apply(template, result.dtype, tuple(operands)))

    def _reduce(self, name: str, result: View, source: View, dims: Any = None, *_: Any) -> None:
        ndim = len(source.shape)
        if isinstance(dims, int):
            dims = (dims,)
        if (
            not isinstance(dims, tuple | list) or not dims
        ):  # the overload without axes has a dtype in their place
            dims = range(ndim)
        reduced = {dim % max(ndim, 1) for dim in dims}
        is_long = math.prod(source.shape) > _LONGEST_NARROW_SUM * math.prod(result.shape)
        is_widened = name == "sum" and is_long and result.dtype == torch.float32
        total = self._temporary(result.shape, torch.float64) if is_widened else result
        kept = iter(total.strides)
        keeps_dims = len(total.shape) == ndim
        strides = [
            (total.strides[axis] if keeps_dims else next(kept)) if axis not in reduced else 0
            for axis in range(ndim)
        ]
        self._store(total, self._operand(_neutral(name, total.dtype), total.dtype, len(total.shape)))
        target = broadcast(total._replace(shape=source.shape, strides=tuple(strides)), ndim)
        value = cast(
            self._operand(source, torch.bool if name in ("any", "all") else result.dtype, ndim), total.dtype
        )
        self._emit(Statement(source.shape, target, value, combine=name))
        if is_widened:
            self._store(result, self._operand(total, result.dtype, len(result.shape)))

    def _scan(self, name: str, result: View, source: View, dim: int, *_: Any) -> None:
        ndim = len(result.shape)
        self._store(result, self._operand(source, result.dtype, ndim))
        if ndim:
            length = result.shape[dim] - 1
            later = _narrow(result, dim, 1, length)
            operands = broadcast(_narrow(result, dim, 0, length), ndim), broadcast(later, ndim)
            self._store(later, Apply(pointwise.SCANS[name], result.dtype, operands))

    def _concatenate(self, name: str, result: View, parts: Sequence[View], dim: int) -> None:
        start = 0
        for part in parts:
            if math.prod(part.shape):
                value = self._operand(part, result.dtype, len(result.shape))
                self._store(_narrow(result, dim, start, part.shape[dim]), value)
                start += part.shape[dim]

    def _multiply(self, name: str, result: View, left: View, right: View) -> None:
        """The loops are the batch, the rows, the columns, and the axis that is summed."""
        shape = (*result.shape, left.shape[-1])
        if math.prod(shape) > _MAX_PRODUCTS:
            raise Unsupported("its matrix products are large")
        right = right._replace(shape=_swap_last(right.shape), strides=_swap_last(right.strides))
        factors = broadcast(_unsqueeze(left, -2), len(shape)), broadcast(_unsqueeze(right, -3), len(shape))
        self._store(result, Apply("0", result.dtype))
        target = broadcast(_unsqueeze(result, -1), len(shape))
        self._emit(Statement(shape, target, Apply("{0} * {1}", result.dtype, factors), combine="sum"))

    def _gather(self, name: str, result: View, source: View, *args: Any) -> None:
        self._store(result, _indexed(name, source, args)[1])

    def _scatter(self, name: str, result: View, source: View, *args: Any) -> None:
        if result != source:
            self._store(result, broadcast(source, len(result.shape)))
        shape, target = _indexed(name, result, args)
        is_advanced = name in ADVANCED_INDEXING
        values = args[1] if is_advanced else args[2]
        if isinstance(values, View) and len(values.shape) > len(shape):  # leading axes of size 1
            extra = len(values.shape) - len(shape)
            values = values._replace(shape=values.shape[extra:], strides=values.strides[extra:])
        value = self._operand(values, result.dtype, len(shape))
        if name == "index_add" and args[3] != 1:
            alpha = self._operand(args[3], result.dtype, len(shape))
            value = Apply("{0} * {1}", result.dtype, (alpha, value))
        adds = args[2] if is_advanced else name.endswith("add")
        combine = ("any" if result.dtype == torch.bool else "sum") if adds else ""
        self._emit(Statement(shape, target, value, combine))

    def _operand(self, value: View | complex, dtype: torch.dtype, ndim: int) -> Expression:
        if isinstance(value, View):
            return cast(broadcast(value, ndim), dtype)
        self.numbers[len(self.buffers)] = torch.tensor(value, dtype=_widest(value), device="cpu").to(dtype)
        self.buffers.append(Buffer("constant", dtype, (), ()))
        return Access(len(self.buffers) - 1, dtype, 0, (0,) * ndim)

    def _temporary(self, shape: Shape, dtype: torch.dtype) -> View:
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        self.buffers.append(Buffer("temporary", dtype, shape, strides))
        return View(len(self.buffers) - 1, dtype, 0, shape, strides)

    def _store(self, view: View, value: Expression) -> None:
        self._emit(Statement(view.shape, broadcast(view, len(view.shape)), value))

    def _emit(self, statement: Statement) -> None:
        if math.prod(statement.shape):
            self.statements.append(statement)


def _arithmetic(name: str, args: Sequence[Any], dtype: torch.dtype) -> str:
    if name in pointwise.WITHOUT_ALPHA and args[2] == 1:
        return pointwise.WITHOUT_ALPHA[name]
    if name == "pow" and not isinstance(args[1], View) and args[1] in pointwise.POWERS:
        return pointwise.POWERS[args[1]]
    if name in ("floor", "ceil", "trunc", "round") and not dtype.is_floating_point:
        return "{0}"
    return pointwise.ARITHMETIC[name]


def _indexed(name: str, view: View, args: Sequence[Any]) -> tuple[Shape, Access]:
    """The shape of what the indices select, and the entry of ``view`` at each of its points."""
    if name in ADVANCED_INDEXING:
        return _advanced(view, args[0])
    if not view.shape:
        view = _unsqueeze(view, -1)
    dim = args[0] % len(view.shape)
    index = args[1] if args[1].shape else _unsqueeze(args[1], -1)
    if name.startswith("index"):
        return _advanced(view, (*dim * [None], index))
    whole = broadcast(view, len(view.shape))
    strides = tuple(0 if axis == dim else stride for axis, stride in enumerate(whole.strides))
    pick = Pick(broadcast(index, len(index.shape)), view.shape[dim], whole.strides[dim])
    return index.shape, whole._replace(strides=strides, picks=(pick,))


def _advanced(view: View, indices: Sequence[View | None]) -> tuple[Shape, Access]:
    """NumPy's rule: the axes of the indices replace adjacent indexed axes in their place, and else come first."""
    whole = broadcast(view, len(view.shape))
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    free = [axis for axis in range(len(view.shape)) if axis not in given]
    common = functools.reduce(_broadcast_shape, (index.shape for index in given.values()))
    place = min(given) if max(given) - min(given) + 1 == len(given) else 0
    sizes = [view.shape[axis] for axis in free]
    strides = [whole.strides[axis] for axis in free]
    sizes[place:place] = common
    strides[place:place] = [0] * len(common)
    picks = []
    for axis, index in given.items():
        access = broadcast(index, place + len(common))
        access = access._replace(strides=access.strides + (0,) * (len(free) - place))
        picks.append(Pick(access, view.shape[axis], whole.strides[axis]))
    return tuple(sizes), whole._replace(strides=tuple(strides), picks=tuple(picks))


def _broadcast_shape(first: Shape, second: Shape) -> Shape:
    ndim = max(len(first), len(second))
    padded = ((1,) * (ndim - len(shape)) + shape for shape in (first, second))
    return tuple(b if a == 1 else a for a, b in zip(*padded, strict=True))


def _narrow(view: View, dim: int, start: int, length: int) -> View:
    shape = list(view.shape)
    shape[dim] = length
    return view._replace(offset=view.offset + start * view.strides[dim], shape=tuple(shape))


def _unsqueeze(view: View, dim: int) -> View:
    """``dim`` counts from the end."""
    place = len(view.shape) + 1 + dim
    shape = (*view.shape[:place], 1, *view.shape[place:])
    return view._replace(shape=shape, strides=(*view.strides[:place], 0, *view.strides[place:]))


def _swap_last(values: Shape) -> Shape:
    return (*values[:-2], values[-1], values[-2])


def _stand_in(value: Any) -> Any:
    """What promotes as the value does."""
    if not isinstance(value, View):
        return value
    return torch.empty((1,) if value.shape else (), dtype=value.dtype, device="cpu")


def _widest(number: complex) -> torch.dtype:
    return torch.int64 if isinstance(number, int) else torch.float64


def _neutral(reduction: str, dtype: torch.dtype) -> float:
    if reduction not in ("amax", "amin"):
        return int(reduction in ("prod", "all"))
    if dtype == torch.bool:
        return int(reduction == "amin")
    if dtype.is_floating_point:
        return -math.inf if reduction == "amax" else math.inf
    return torch.iinfo(dtype).min if reduction == "amax" else torch.iinfo(dtype).max
