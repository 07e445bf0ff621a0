"""A user's matrix A and measurements y, from one file or two."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim.io._columns import read_columns, read_named_column
from torchssim.io._matrices import read_arrays
from torchssim.io._text import Unreadable, reading
from torchssim.io.images import split_entry

_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ",", None: None}
_USUAL_NAMES = {"A": ("a", "x", "h", "phi"), "y": ("y", "b")}


class Measurements(NamedTuple):
    """In float64 or complex128.

    Attributes:
        matrix: ``(M, N)``.
        y: ``(M,)``, or ``(problems, M)``.
        names: Of the matrix's columns; their numbers from 0 if the file has none.
        classes: The words that 0, 1, ... stand for in ``y``, if it held words.
    """

    matrix: Tensor
    y: Tensor
    names: tuple[str, ...]
    classes: tuple[str, ...] = ()


class _Source(NamedTuple):
    """A file, its arrays unless it is text, and the one that ``file[name]`` asks for."""

    path: Path
    arrays: dict[str, np.ndarray] | None
    name: str | None


def load(data: DictConfig) -> Measurements:
    """What the keys ``data.path`` and ``data.observed`` name."""
    if data.path is None:
        raise ValueError("data.observed needs the matrix, as data.path")
    if data.decimal not in _MARKS:
        raise ValueError(f"data.decimal must be point or comma, got {data.decimal!r}")
    decimal = _MARKS[data.decimal]
    ignore = [str(name) for name in ([data.ignore] if isinstance(data.ignore, str | int) else data.ignore)]
    label = None if data.label is None else str(data.label)
    first = _open(data.path)
    second = first._replace(name=None) if data.observed is None else _open(data.observed)
    if ignore and first.arrays is not None:
        raise ValueError("data.ignore names columns of a table, which data.path is not")
    if decimal and first.arrays is not None and second.arrays is not None:
        raise ValueError("data.decimal has no effect on files that are not text")
    if first.arrays is None and second.path.samefile(first.path):
        found = _from_table(first.path, label, ignore, decimal)
    else:
        matrix, names = _matrix(first, decimal, ignore)
        if data.observed is None and len(first.arrays or ()) == 1:
            raise ValueError("data.path holds only the matrix; give the measurements as data.observed")
        y = _observed(second, label, decimal, matrix)
        found = Measurements(torch.from_numpy(matrix), torch.from_numpy(y), names)
    if not isinstance(data.intercept, bool):
        raise ValueError(f"data.intercept must be true or false, got {data.intercept!r}")
    if data.intercept:
        matrix_with_ones = torch.nn.functional.pad(found.matrix, (0, 1), value=1.0)
        found = found._replace(matrix=matrix_with_ones, names=(*found.names, "intercept"))
    return found


def _open(value: object) -> _Source:
    file, name = split_entry(str(value))
    with reading(file) as path:
        arrays = read_arrays(path)
        if name is not None and arrays is None:
            raise Unreadable(f"it is text, and has no array {name!r}; data.label names a column")
    return _Source(path, arrays, name)


def _from_table(path: Path, label: str | None, ignore: list[str], decimal: str | None) -> Measurements:
    try:
        table = ts.io.read_table(path, label or "y", ignore=ignore, decimal=decimal)
    except ValueError as error:
        if label is None and "no header has the column" in str(error):
            raise ValueError(
                "data.path has no column y. Name the column of measurements as data.label, or give their file as "
                "data.observed"
            ) from None
        raise
    return Measurements(table.features, table.labels, table.names, table.classes)


def _matrix(source: _Source, decimal: str | None, ignore: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    with reading(source.path):
        if source.arrays is None:
            matrix, names = read_columns(source.path, decimal, ignore)
        else:
            likely = [
                name for name, array in source.arrays.items() if array.ndim == 2 and min(array.shape) > 1
            ]
            matrix = _choose(source.arrays, source.name, "A", likely, "data.path=FILE[{}]")
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            names = ()
        if matrix.ndim != 2 or not matrix.size:
            raise Unreadable(f"A must be a matrix, but has the shape {matrix.shape}")
        if not matrix.any():
            raise Unreadable("A is all zeros")
    return matrix, names or tuple(map(str, range(matrix.shape[1])))


def _observed(source: _Source, label: str | None, decimal: str | None, matrix: np.ndarray) -> np.ndarray:
    """A vector may lie either way. Several are the columns of a matrix."""
    count = len(matrix)
    names: tuple[str, ...] = ()
    with reading(source.path):
        if source.arrays is None:
            y = read_named_column(source.path, label or "y", decimal)
            if y is None:
                y, names = read_columns(source.path, decimal, num_rows=count)
            if y.ndim > 1 and (label is not None or len(names) > 1):
                y = _choose(dict(zip(names, y.T, strict=False)), label, "y", [], "data.label={}")
        else:
            others = {name: array for name, array in source.arrays.items() if array is not matrix}
            likely = [name for name, array in others.items() if array.size == count]
            y = _choose(others, source.name or label, "y", likely, "data.label={}")
    if y.size == count and count in (*y.shape, 1):
        return y.reshape(count).copy()
    if y.ndim == 2 and y.size and count in y.shape:
        return np.ascontiguousarray(y.T if len(y) == count else y)
    hint = "; A may need to be transposed" if y.size == matrix.shape[1] else ""
    if len(names) == 1:
        hint += f"; {names[0]!r} was taken as its header"
    raise ValueError(f"A has {count} rows and {matrix.shape[1]} columns, but y has the shape {y.shape}{hint}")


def _choose(
    arrays: dict[str, np.ndarray], name: str | None, role: str, likely: list[str], remedy: str
) -> np.ndarray:
    """The array that is asked for, or has the name ``role``, or alone is ``likely``, or has a usual name."""
    if name is None:
        last = {own: own.rpartition(".")[2] for own in arrays}
        usual = [
            [own for own in likely or arrays if last[own].lower() == word] for word in _USUAL_NAMES[role]
        ]
        choices = [list(arrays), [own for own in arrays if last[own] == role], likely, *usual]
        name = next((names[0] for names in choices if len(names) == 1), None)
    listed = ", ".join(f"{own} {array.shape}" for own, array in arrays.items()) or "no names"
    if name is None:
        example = remedy.format(next(iter(likely or arrays), "NAME"))
        raise Unreadable(f"it holds {listed}; say which is {role}, as in {example}")
    if name not in arrays:
        raise Unreadable(f"it has no {name!r}; it holds {listed}")
    if not (valid := np.isfinite(arrays[name])).all():
        place = tuple(np.argwhere(~valid)[0].tolist())
        raise Unreadable(f"{name} has {(~valid).sum()} NaN or infinite values, the first at index {place}")
    return arrays[name]
