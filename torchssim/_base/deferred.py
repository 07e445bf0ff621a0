"""Fields of a result that cost something, and that few callers read."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


class Deferred:
    """A field of a dataclass that may be given as a function, which is then called on first use."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __set__(self, instance: Any, value: Tensor | Callable[[], Tensor] | None) -> None:
        vars(instance)[self._name] = value

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        if callable(value := vars(instance)[self._name]):
            value = vars(instance)[self._name] = value()
        return value
