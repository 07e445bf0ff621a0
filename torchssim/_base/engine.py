"""What samplers, layers and estimators have in common."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import nn

from .autodiff import is_under_transform
from .compilation import Backend, Compiler
from .devices import explaining_float64
from .moved import former_names
from .precision import full_precision
from .tracing import is_in_full_graph, refuse_in_graph

T = TypeVar("T")

# How torch's messages begin when a transform meets what it cannot do.
_REFUSALS_OF_TRANSFORMS = ("vmap:", "In order to use an autograd.Function", "Cannot access data pointer")
_GRAPH_REMEDY = "Without fullgraph=True, the network around it is compiled."

_family_loaders: list[Callable[[], Iterable[ModuleType]]] = []


class ConvergenceWarning(RuntimeWarning):
    """A result should not be trusted. The message says why, and what to change."""


def warn_about_result(message: str) -> None:
    """Warn about a result, from the line of the user's code that asked for it.

    Keep measured numbers out of ``message``: Python then shows it once, even in a training loop.
    """
    libraries = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def recommend_from(load_families: Callable[[], Iterable[ModuleType]]) -> None:
    """Let an engine that refuses a problem recommend the engines that these packages export.

    ``load_families`` is called only at a refusal, so the packages need not be imported before then.
    """
    _family_loaders.append(load_families)


class Engine(nn.Module):
    """A module that takes settings when built and a problem when called."""

    handles: ClassVar[frozenset[str]] = frozenset()
    """Which of an objective's ``needs`` the engine meets."""
    needs_model: ClassVar[bool] = False
    """Whether it is built from a model, and so has no defaults to be recommended with."""

    def __init__(self, progress: bool | None = None) -> None:
        super().__init__()
        self.progress = progress
        self._compiler = Compiler()

    def compile(self, mode: str | None = None) -> Self:  # type: ignore[override]
        """Compile the iteration at the next call. :attr:`backend` then says how it went.

        On the CPU, small problems of the Metropolis samplers and of the filters that go sample by sample become one
        loop in C. All else goes to ``torch.compile``, in the given ``mode``, with the loop left in Python. If that
        fails too, the engine warns once and runs eagerly.

        Returns:
            This engine.
        """
        self._compiler = Compiler(enabled=True, mode=mode)
        return self

    @property
    def backend(self) -> Backend:
        """What ran the last call, as ``name``: ``"native"``, ``"inductor"`` or ``"eager"``; and the ``reason``."""
        return self._compiler.backend

    def objection(self, problem: Any) -> str | None:
        """Check whether this engine can solve ``problem``.

        Returns:
            The reason why it cannot, or ``None`` if it can.
        """
        return None

    def _reason_against(self, problem: Any) -> str | None:
        unmet = [reason for need, reason in getattr(problem, "needs", {}).items() if need not in self.handles]
        return unmet[0] if unmet else self.objection(problem)

    def _check_pairing(self, problem: Any) -> None:
        reason = self._reason_against(problem)
        if reason is None:
            return
        able = _engines_that_solve(problem)
        advice = f"These can: {', '.join(able)}." if able else "No engine can, with its default settings."
        raise ValueError(f"{type(self).__name__} cannot solve this problem: {reason}. {advice}")

    @staticmethod
    def _isolated(driver: Callable[..., T], *args: Any) -> T:
        """Run a driver's loop in full precision, and outside any enclosing ``torch.compile``.

        Outside the graph, the checks and warnings stay, and the compiler need not unroll the loop.
        """
        if not torch.compiler.is_compiling():
            return _run(driver, *args)
        if is_in_full_graph():
            refuse_in_graph(
                f"Samplers, filters and estimators cannot be part of a full graph. {_GRAPH_REMEDY}"
            )
        return torch.compiler.disable(_run)(driver, *args)

    def _traced_or_isolated(self, driver: Callable[..., T], *args: Any) -> T:
        """The same for a layer, which becomes part of an enclosing graph if that may not break."""
        if not is_in_full_graph():
            return self._isolated(driver, *args)
        if (reason := self._graph_objection()) is not None:
            refuse_in_graph(
                f"{type(self).__name__} cannot be part of a full graph: {reason}. {_GRAPH_REMEDY}"
            )
        with full_precision():
            return driver(*args)

    def _graph_objection(self) -> str | None:
        """Why this layer cannot be part of a full graph, or ``None`` if it can."""
        return None


def _engines_that_solve(problem: Any) -> list[str]:
    """Their names as users write them, such as ``layers.FISTA``."""
    return [
        f"{family.__name__.rpartition('.')[2]}.{name}"
        for load_families in _family_loaders
        for family in load_families()
        for name in family.__all__
        if _can_solve(getattr(family, name), problem)
    ]


def _can_solve(kind: Any, problem: Any) -> bool:
    if (
        not (inspect.isclass(kind) and issubclass(kind, Engine))
        or inspect.isabstract(kind)
        or kind.needs_model
    ):
        return False
    return kind()._reason_against(problem) is None


def _run(driver: Callable[..., T], *args: Any) -> T:
    try:
        with explaining_float64(_name_of(driver)), full_precision():
            return driver(*args)
    except RuntimeError as error:
        if not (is_under_transform() and str(error).startswith(_REFUSALS_OF_TRANSFORMS)):
            raise
        raise RuntimeError(
            f"{_name_of(driver)} cannot run under this transform of torch.func, as it reads values, draws random "
            "numbers or has a gradient of its own. Give its problems a batch axis, and use torch.autograd.grad."
        ) from error


def _name_of(driver: Callable[..., Any]) -> str:
    owner = getattr(driver, "__self__", None)
    return "The solver" if owner is None else type(owner).__name__


__getattr__ = former_names(__name__)
