"""The driver that all layers share: the loop, stopping, compilation and the three gradient modes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypedDict, TypeVar

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import Engine, distrust
from .._base.progress import Callback, Progress, Reporter
from .._base.replay import recomputed
from .._base.tensors import choose
from ..linalg.fixed_point import attach_implicit_gradient

Result = TypeVar("Result")
State = dict[str, Tensor]
"""Tensors whose leading axes are the batch. Keys that start with ``_`` are no part of the fixed point."""

DEFAULT_TOLERANCE = 1e-3
SETTLED = 1e-5
"""A run that is exact at its fixed point counts as exact once its residual is below this."""
_MAX_CHUNK = 10


class Settings(TypedDict, total=False):
    """The keyword arguments of :class:`Layer`."""

    tolerance: float | None
    gradient: str
    progress: bool | None


class Verdict(NamedTuple):
    """How a run ended, per problem."""

    converged: Tensor
    residual: Tensor
    num_layers: Tensor


class Iteration(ABC, Generic[Result]):
    """One method, set up for one problem."""

    batch_shape: torch.Size
    compilable = True
    """Whether ``step`` is free of loops that read values."""
    has_units = True
    """Whether the state's tensors change with the units of the data, each in its own way."""

    @abstractmethod
    def start(self, init: Tensor | None) -> State:
        """The state before the first layer."""

    @abstractmethod
    def step(self, state: State) -> State:
        """One layer: a pure function of tensors, which is what gets compiled."""

    @abstractmethod
    def residual(self, previous: State, state: State) -> Tensor:
        """How far ``state``, one layer after ``previous``, is from optimal: relative, per problem."""

    @abstractmethod
    def position(self, state: State) -> Tensor:
        """The current estimate."""

    @abstractmethod
    def result(self, state: State, verdict: Verdict) -> Result:
        """What the layer returns."""

    def adapt(self, state: State, layer: int) -> State:
        """Retune before the layer with this index. It runs eagerly."""
        return state

    def at(self, layer: int) -> "Iteration[Result]":
        """The iteration that runs the layer with this index, if layers have weights of their own."""
        return self

    def fixed_point_step(self, state: State) -> State:
        """The map that implicit gradients linearise: ``step`` without any momentum."""
        return self.step(state)


class Layer(Engine, ABC, Generic[Result]):
    """An iterative method, unrolled.

    Args:
        num_layers: How many iterations run: exactly, or at most if ``tolerance`` is set.
        tolerance: Each problem stops once its relative optimality residual is below this; a miss warns.
            Without it nothing warns, and ``converged`` says whether the residual is below 1e-3.
        gradient: ``"unroll"`` backpropagates through every layer. ``"checkpoint"`` gives the same
            gradient, storing one state per chunk of layers and recomputing the rest. ``"implicit"``
            differentiates the fixed point, in memory that does not grow with depth.
        progress: Whether to draw a bar; by default, for long runs on a terminal.
    """

    remedy = "Check that the model is convex, or use float64"
    """What to do if the iteration diverges."""
    shortfall_remedy = "Raise num_layers"
    """What to do if it has not converged."""

    def __init__(
        self,
        num_layers: int = 100,
        *,
        tolerance: float | None = None,
        gradient: str = "unroll",
        progress: bool | None = None,
    ) -> None:
        super().__init__(progress)
        self.num_layers = checks.count("num_layers", num_layers)
        self.tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
        self.gradient = checks.one_of("gradient", gradient, ("unroll", "checkpoint", "implicit"))

    @abstractmethod
    def iteration(self, problem: Any) -> Iteration[Result]:
        """Set the method up for ``problem``."""

    def forward(
        self, problem: Any, init: Tensor | None = None, *, callbacks: Iterable[Callback] = ()
    ) -> Result:
        """Solve ``problem``, starting from ``init`` if given."""
        return self._isolated(self._drive, problem, init, callbacks)

    def extra_repr(self) -> str:
        return f"num_layers={self.num_layers}, tolerance={self.tolerance}, gradient={self.gradient!r}"

    def _drive(self, problem: Any, init: Tensor | None, callbacks: Iterable[Callback]) -> Result:
        iteration = self.iteration(problem)
        implicit = self.gradient == "implicit" and torch.is_grad_enabled()
        with torch.set_grad_enabled(torch.is_grad_enabled() and not implicit):
            state, verdict = self._iterate(iteration, init, callbacks)
        if implicit:
            state = _with_implicit_gradient(iteration, state)
        self._warn(verdict, needs_fixed_point=implicit and iteration.position(state).requires_grad)
        return iteration.result(state, verdict)

    def _iterate(
        self, iteration: Iteration[Result], init: Tensor | None, callbacks: Iterable[Callback]
    ) -> tuple[State, Verdict]:
        # Distinct, contiguous tensors, as every later state has: otherwise the step would compile twice.
        state = {k: v.clone(memory_format=torch.contiguous_format) for k, v in iteration.start(init).items()}
        done = iteration.position(state).new_zeros(iteration.batch_shape, dtype=torch.bool)
        verdict = Verdict(done, done.to(iteration.position(state).real.dtype), done.long())
        chunk = min(_MAX_CHUNK, math.ceil(math.sqrt(self.num_layers)))
        with Reporter(type(self).__name__, self.num_layers, self.progress, callbacks) as reporter:
            for first in range(0, self.num_layers, chunk):
                last = min(first + chunk, self.num_layers)
                if self.gradient == "checkpoint" and torch.is_grad_enabled():
                    previous, new = recomputed(self._chunk, iteration, state, first, last)
                else:
                    previous, new = self._chunk(iteration, state, first, last)
                if self.tolerance is not None or reporter.has_callbacks or last == self.num_layers:
                    with torch.no_grad():
                        residual = torch.where(done, verdict.residual, iteration.residual(previous, new))
                    converged = residual <= (self.tolerance or DEFAULT_TOLERANCE)
                    verdict = Verdict(converged, residual, torch.where(done, verdict.num_layers, last))
                if self.tolerance is not None:
                    new = {key: choose(done, state[key], value) for key, value in new.items()}
                    done = verdict.converged | ~verdict.residual.isfinite()
                state = new
                reporter.advance(last)
                if reporter.has_callbacks:
                    position, metrics = iteration.position(state).detach(), {"residual": verdict.residual}
                    reporter.notify(Progress("solving", last, self.num_layers, position, metrics))
                if self.tolerance is not None and checks.readable(done) and done.all():
                    break
        return state, verdict

    def _chunk(
        self, iteration: Iteration[Result], state: State, first: int, last: int
    ) -> tuple[State, State]:
        """The states before and after the last of these layers."""
        for layer in range(first, last):
            previous = iteration.adapt(state, layer)
            current = iteration.at(layer)
            state = (
                self._compiler(_step, current, previous) if current.compilable else _step(current, previous)
            )
        return previous, state

    def _warn(self, verdict: Verdict, needs_fixed_point: bool) -> None:
        name = type(self).__name__
        if not checks.readable(verdict.converged):
            return
        if not verdict.residual.isfinite().all():
            fixed_step = getattr(self, "step_size", None) is not None
            remedy = "Use a smaller step_size" if fixed_step else self.remedy
            distrust(f"{name} diverged (see `converged`). {remedy}.")
        elif (self.tolerance or needs_fixed_point) and not verdict.converged.all():
            consequence = ", so its implicit gradient is wrong" if needs_fixed_point else ""
            distrust(f"{name} did not converge (see `converged`){consequence}. {self.shortfall_remedy}.")


def _step(iteration: Iteration[Any], state: State) -> State:
    return {key: value.contiguous() for key, value in iteration.step(state).items()}


def _with_implicit_gradient(iteration: Iteration[Any], state: State) -> State:
    keys = [key for key in state if not key.startswith("_")]

    def step(values: Sequence[Tensor]) -> list[Tensor]:
        moved = iteration.fixed_point_step(state | dict(zip(keys, values, strict=True)))
        return [moved[key] for key in keys]

    values = attach_implicit_gradient(
        step, [state[key] for key in keys], len(iteration.batch_shape), iteration.has_units
    )
    return state | dict(zip(keys, values, strict=True))
