"""What an engine needs to be part of a user's compiled graph."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., object])


def constant_in_graph(function: Function) -> Function:
    """Have ``torch.compile`` call ``function`` once, while it traces, and keep the result in the graph.

    This is ``torch.compiler.assume_constant_result``, which would import the whole compiler.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_in_graph
def listed(structure: torch.Tensor) -> Any:
    """``structure.tolist()``, for integers on the host that describe a problem's structure and never change."""
    return structure.tolist()


@constant_in_graph
def specialize_on(owner: object) -> bool:
    """Make ``torch.compile`` trace again for any other ``owner``: the graph holds constants derived from it."""
    return True


def is_in_full_graph() -> bool:
    """Whether the caller is being traced into a graph that may not break, as under ``fullgraph=True``."""
    return torch.compiler.is_dynamo_compiling() and _forbids_graph_breaks()


@constant_in_graph
def _forbids_graph_breaks() -> bool:
    from torch._dynamo.symbolic_convert import InstructionTranslator

    tracer = InstructionTranslator.current_tx()
    return bool(tracer.one_graph or tracer.error_on_graph_break)


def refuse_in_graph(reason: str) -> None:
    """Stop ``torch.compile`` or ``torch.export`` with this ``reason``. Outside them, do nothing."""
    if torch.compiler.is_dynamo_compiling():
        torch._dynamo.graph_break(msg=reason)  # an exception would be reported as the compiler's own trouble
    elif torch.compiler.is_exporting():
        raise RuntimeError(reason)


class cached_property(Generic[Value]):
    """``functools.cached_property`` without the lock that Python 3.11 gives it, which no graph can hold."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        instance.__dict__[self._name] = value
        return value
