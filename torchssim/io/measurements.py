"""The matrix A and the measurements y of a linear model, from one file or two."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._columns import read_columns, read_named_column
from ._matrices import read_arrays
from ._text import Unreadable, reading
from .images import split_entry
from .tables import read_table

_USUAL_NAMES = {"A": ("a", "x", "h", "phi"), "y": ("y", "b")}


class Measurements(NamedTuple):
    """What :func:`read_measurements` returns, in float64 or complex128.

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


def read_measurements(
    path: str | os.PathLike[str],
    observed: str | os.PathLike[str] | None = None,
    *,
    label: str | None = None,
    ignore: Sequence[str] = (),
    decimal: str | None = None,
    prefix: str = "",
) -> Measurements:
    """Read the A and y of y = Ax + noise from NPY, NPZ, MAT or text files.

    Arrays are found by their names or shapes, or are named as in ``problem.mat[Phi]``. Sparse ones are made dense.

    Args:
        path: The file with A, or with both.
        observed: The file with y, as a row or a column. The columns of an unnamed matrix are separate problems.
        label: The name of y's column or array, if it is not ``y``.
        ignore: Columns of a table to leave out.
        decimal: ``"."`` or ``","``, where the numbers do not show it.
        prefix: Stands before these arguments' names in messages, such as ``"data."`` if they are keys of a config.

    Returns:
        ``matrix`` of shape ``(M, N)``, ``y`` of shape ``(M,)`` or ``(problems, M)``, and the columns' names.

    Raises:
        ValueError: A file is missing, damaged or ambiguous, or A and y do not fit each other.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"{prefix}decimal must be '.' or ',', got {decimal!r}")
    ignored = [ignore] if isinstance(ignore, str) else list(ignore)
    first = _open(path, prefix)
    second = first._replace(name=None) if observed is None else _open(observed, prefix)
    if ignored and first.arrays is not None:
        raise ValueError(f"{prefix}ignore names columns of a table, which {prefix}path is not")
    if decimal and first.arrays is not None and second.arrays is not None:
        raise ValueError(f"{prefix}decimal has no effect on files that are not text")
    if first.arrays is None and second.path.samefile(first.path):
        return _from_table(first.path, label, ignored, decimal, prefix)
    matrix, names = _matrix(first, decimal, ignored, prefix)
    if observed is None and len(first.arrays or ()) == 1:
        raise ValueError(f"{prefix}path holds only the matrix; give the measurements as {prefix}observed")
    y = _observed(second, label, decimal, matrix, prefix)
    return Measurements(torch.from_numpy(matrix), torch.from_numpy(y), names)


def _open(value: str | os.PathLike[str], prefix: str) -> _Source:
    file, name = split_entry(value)
    with reading(file) as path:
        arrays = read_arrays(path)
        if name is not None and arrays is None:
            raise Unreadable(f"it is text, and has no array {name!r}; {prefix}label names a column")
    return _Source(path, arrays, name)


def _from_table(
    path: Path, label: str | None, ignore: list[str], decimal: str | None, prefix: str
) -> Measurements:
    try:
        table = read_table(path, label or "y", ignore=ignore, decimal=decimal)
    except ValueError as error:
        if label is None and "no header has the column" in str(error):
            raise ValueError(
                f"{prefix}path has no column y. Name the column of measurements as {prefix}label, or give their "
                f"file as {prefix}observed"
            ) from None
        raise
    return Measurements(table.features, table.labels, table.names, table.classes)


def _matrix(
    source: _Source, decimal: str | None, ignore: list[str], prefix: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    with reading(source.path):
        if source.arrays is None:
            matrix, names = read_columns(source.path, decimal, ignore)
        else:
            likely = [
                name for name, array in source.arrays.items() if array.ndim == 2 and min(array.shape) > 1
            ]
            matrix = _choose(source.arrays, source.name, "A", likely, f"{prefix}path=FILE[{{}}]")
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            names = ()
        if matrix.ndim != 2 or not matrix.size:
            raise Unreadable(f"A must be a matrix, but has the shape {matrix.shape}")
        if not matrix.any():
            raise Unreadable("A is all zeros")
    return matrix, names or tuple(map(str, range(matrix.shape[1])))


def _observed(
    source: _Source, label: str | None, decimal: str | None, matrix: np.ndarray, prefix: str
) -> np.ndarray:
    """A vector may lie either way. Several are the columns of a matrix."""
    count = len(matrix)
    names: tuple[str, ...] = ()
    with reading(source.path):
        if source.arrays is None:
            y = read_named_column(source.path, label or "y", decimal)
            if y is None:
                y, names = read_columns(source.path, decimal, num_rows=count)
            if y.ndim > 1 and (label is not None or len(names) > 1):
                y = _choose(dict(zip(names, y.T, strict=False)), label, "y", [], f"{prefix}label={{}}")
        else:
            others = {name: array for name, array in source.arrays.items() if array is not matrix}
            likely = [name for name, array in others.items() if array.size == count]
            y = _choose(others, source.name or label, "y", likely, f"{prefix}label={{}}")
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
