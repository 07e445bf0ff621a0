"""Tells that a step is one that was recorded before, from the content of the objects that it reads."""

import functools
from collections.abc import Callable, Hashable
from types import FunctionType, MethodType
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")

_PLAIN = (type(None), bool, int, float, complex, str, torch.dtype, torch.device)
_CONTAINERS = (nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)
_MAX_ENTRIES = 2**16


class Memo(Generic[T]):
    """Keeps the values that were made for the last ``size`` keys."""

    def __init__(self, size: int) -> None:
        self._slot: Callable[[Hashable], list[T]] = functools.lru_cache(size)(lambda _: [])

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        slot = self._slot(key)
        if not slot:
            slot.append(make())
        return slot[0]


class _Opaque(Exception):
    """The object may depend on something that it does not hold."""


def content(value: Any) -> Hashable | None:
    """A key that is equal for objects which compute the same, or None if that cannot be told.

    Only the library's own classes are looked into, since a user's code may read anything, such as a global.
    """
    try:
        return _content(value, {})
    except _Opaque:
        return None


def _content(value: Any, seen: dict[int, tuple[int, Any]]) -> Any:
    """``seen`` numbers the objects met so far, and keeps them alive so that no ``id`` is used twice."""
    kind = type(value)
    if kind in _PLAIN:
        return kind, value
    if isinstance(value, tuple | list | set | frozenset | dict) and not getattr(value, "__dict__", None):
        parts = value.items() if isinstance(value, dict) else value
        return kind, tuple([_content(part, seen) for part in parts])
    if id(value) in seen:
        return seen[id(value)][0]
    seen[id(value)] = len(seen), value
    if kind in (Tensor, nn.Parameter):
        return _values(value)
    if kind is functools.partial:
        return kind, _content((value.func, value.args, value.keywords), seen)
    if kind is MethodType:
        return kind, _content((value.__func__, value.__self__), seen)
    if kind is FunctionType and _is_ours(value) and value.__closure__ is None:
        return value
    if (_is_ours(kind) or kind in _CONTAINERS) and hasattr(value, "__dict__"):
        return kind, _content(vars(value), seen)
    raise _Opaque


def _values(tensor: Tensor) -> Hashable:
    if not tensor.is_cpu or tensor.layout != torch.strided or tensor.numel() > _MAX_ENTRIES:
        raise _Opaque
    try:
        return tensor.dtype, tensor.shape, tensor.numpy(force=True).tobytes()
    except (TypeError, RuntimeError) as error:  # such as bfloat16, or a tensor under torch.func
        raise _Opaque from error


def _is_ours(definition: Any) -> bool:
    return definition.__module__.startswith("torchssim.")
