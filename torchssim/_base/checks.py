"""Checks of users' arguments. Each failure is a ``ValueError`` that names the argument."""

import cmath
import math
import numbers
import operator
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .devices import wide_dtype


def readable(x: Tensor) -> bool:
    """Whether the values of ``x`` can be looked at: not on the ``meta`` device, while tracing, or under ``vmap``."""
    return has_values(x) and torch.func.debug_unwrap(x).ndim == x.ndim


def has_values(x: Tensor) -> bool:
    """Whether ``x`` holds numbers: not on the ``meta`` device, or while tracing."""
    return not (x.is_meta or torch.compiler.is_compiling())


def anywhere(mask: Tensor) -> bool:
    """Whether some entry is known to be true. Under ``vmap`` it looks at all examples, as it does at a batch."""
    if not has_values(mask):
        return False
    return bool(torch.func.debug_unwrap(mask.any()).any() if is_transformed(mask) else mask.any())


def carries_gradient(x: Tensor) -> bool:
    """``x.requires_grad``, also where a transform hides it: inside ``vmap``, or in forward mode."""
    if x.requires_grad or torch.compiler.is_compiling():
        return x.requires_grad
    inner = torch.func.debug_unwrap(x, recurse=False)
    if inner is not x and inner.ndim > x.ndim:  # a layer of vmap
        return carries_gradient(inner)
    return forward_ad.unpack_dual(x).tangent is not None or (inner is not x and carries_gradient(inner))


def is_transformed(x: Tensor) -> bool:
    """Whether ``x`` belongs to a transform of ``torch.func``, and must not outlive it."""
    return torch.func.debug_unwrap(x) is not x


def as_tensor(name: str, value: Any) -> Tensor:
    """``value`` as a tensor. A Python number keeps its full precision."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, numbers.Real):
        return torch.tensor(float(value), dtype=wide_dtype(torch.empty(0)))
    if hasattr(value, "to_numpy"):
        value = _table_entries(name, value)
    try:
        # A NumPy view may run backwards or be read-only, which torch does not take.
        return torch.as_tensor(value.copy() if hasattr(value, "strides") else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number or a tensor, got {type(value).__name__}") from None


def _table_entries(name: str, table: Any) -> Any:
    """A DataFrame or Series as an array, by position. Columns of mixed or nullable types become float64."""
    entries = table.to_numpy()
    if entries.dtype.kind in "biufc":
        return entries
    is_frame = entries.ndim == 2
    for label, column in zip(table.columns, entries.T, strict=True) if is_frame else [(None, entries)]:
        for row, entry in enumerate(column):
            if column.dtype.kind != "O" or not hasattr(entry, "__float__") or isinstance(entry, str):
                where = f"row {row} of the column {label!r}" if is_frame else f"row {row}"
                raise ValueError(
                    f"{name} must hold only numbers, got {entry!r} in {where}; fill in missing values, and code "
                    "categories and dates as numbers"
                )
    return entries.astype("float64")


def as_floating(name: str, value: Any) -> Tensor:
    """``value`` as a floating-point or complex tensor."""
    tensor = as_tensor(name, value)
    return (
        tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.to(torch.get_default_dtype())
    )


def require(name: str, x: Tensor, valid: Tensor, wanted: str) -> None:
    """Raise unless ``valid`` holds everywhere, quoting the first entry of ``x`` where it fails."""
    if not readable(valid) or bool(valid.all()):
        return
    index = tuple((~valid).nonzero()[0].tolist())
    where = f" at index {index}" if index else ""
    raise ValueError(f"{name} must be {wanted}, got {x.expand(valid.shape)[index].item()}{where}")


def finite(name: str, x: Tensor) -> None:
    """Raise on NaN or infinite entries."""
    if not readable(x) or cmath.isfinite(x.detach().sum().item()):  # far cheaper than a mask
        return
    require(name, x, x.isfinite(), "finite (no NaN or infinity)")


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Check that ``value`` is an integer of at least ``minimum``.

    Returns:
        It, as an ``int``.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def positive(name: str, value: Any) -> float:
    """Check that ``value`` is a finite number above 0.

    Returns:
        It, as a ``float``.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    """Check that ``value`` is a finite number of at least 0.

    Returns:
        It, as a ``float``.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a non-negative number, got {value!r}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Check that ``value`` lies strictly between 0 and 1.

    Returns:
        It, as a ``float``.
    """
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}")
    return float(value)


def one_of(name: str, value: str, options: Collection[str]) -> str:
    """Check that ``value`` is among ``options``.

    Returns:
        It, unchanged.
    """
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def as_shape(name: str, value: int | Sequence[int]) -> tuple[int, ...]:
    """Check that ``value`` is a positive integer, or a non-empty sequence of them.

    Returns:
        The sizes, as a tuple.
    """
    try:
        sizes = tuple(map(operator.index, value if isinstance(value, Sequence) else (value,)))
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        raise ValueError(f"{name} must be one or more positive integers, got {value!r}")
    return sizes


def ends_with(name: str, x: Tensor, shape: tuple[int, ...]) -> None:
    """Raise unless the trailing axes of ``x`` are ``shape``."""
    if not isinstance(x, Tensor):
        raise ValueError(f"{name} must be a tensor, got {type(x).__name__}")
    if tuple(x.shape[x.ndim - len(shape) :]) != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape (*batch, {wanted}), got {tuple(x.shape)}")


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether a tensor of ``shape`` expands to ``target``."""
    return len(shape) <= len(target) and all(
        size in (1, wanted) for size, wanted in zip(reversed(shape), reversed(target), strict=False)
    )


def as_start(name: str, value: Any, example: Tensor) -> Tensor:
    """``value`` as a finite starting point that broadcasts to ``example`` and has its dtype and device."""
    start = as_tensor(name, value)
    if not broadcasts_to(start.shape, example.shape):
        raise ValueError(f"{name} must broadcast to shape {tuple(example.shape)}, got {tuple(start.shape)}")
    if start.is_complex() and not example.is_complex():
        raise ValueError(f"{name} must be real, as the unknown is")
    finite(name, start)
    return start.to(example)
