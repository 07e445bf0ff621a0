"""The driver that all layers share: the loop, stopping, compilation and the three gradient modes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Generic, TypedDict

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import Engine, warn_about_result
from .._base.progress import Callback, Progress, Reporter
from .._base.replay import recomputed
from .._base.tensors import choose, like
from ..linalg.fixed_point import attach_implicit_gradient
from .iteration import Iteration, Result, State, Verdict

DEFAULT_TOLERANCE = 1e-3
SETTLED = 1e-5
"""A run that is exact at its fixed point counts as exact once its residual is below this."""
_MAX_CHUNK = 10


class Settings(TypedDict, total=False):
    """The keyword arguments of :class:`Layer`."""

    tolerance: float | None
    gradient: str
    progress: bool | None


class Layer(Engine, ABC, Generic[Result]):
    """An iterative method, unrolled. To add one, subclass this and :class:`Iteration`.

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
        """Set the method up for ``problem``. A subclass defines this alone.

        Returns:
            A new :class:`Iteration`, which serves one call.
        """

    def forward(
        self, problem: Any, init: Tensor | None = None, *, callbacks: Iterable[Callback] = ()
    ) -> Result:
        """Solve ``problem``.

        Args:
            problem: What calling a model or a graph gives.
            init: Where to start. It broadcasts to the shape of the estimate.
            callbacks: Each is called with a ``Progress`` after every chunk of layers.

        Returns:
            An :class:`Estimate`, :class:`Approximation`, :class:`Beliefs` or :class:`Decoding`, as the method says.
            Its estimates are ``(*batch, *event)``, and ``converged``, ``residual`` and ``num_layers`` ``(*batch)``.
        """
        return self._traced_or_isolated(self._drive, problem, init, callbacks)

    def extra_repr(self) -> str:
        return f"num_layers={self.num_layers}, tolerance={self.tolerance}, gradient={self.gradient!r}"

    def _graph_objection(self) -> str | None:
        if self.gradient == "implicit" and torch.is_grad_enabled():
            return "the backward pass of gradient='implicit' stops on its residual; use gradient='unroll'"
        return None

    def _drive(self, problem: Any, init: Tensor | None, callbacks: Iterable[Callback]) -> Result:
        iteration = self.iteration(problem)
        if self.gradient == "implicit" and torch.is_grad_enabled():
            with torch.no_grad():
                state, verdict = self._iterate(iteration, init, callbacks)
            state = _with_implicit_gradient(iteration, state)
            self._warn(verdict, needs_fixed_point=iteration.position(state).requires_grad)
        else:
            state, verdict = self._iterate(iteration, init, callbacks)
            self._warn(verdict, needs_fixed_point=False)
        if torch.is_grad_enabled():
            state = _with_zero_gradients(state, self._unread_parameters(problem))
        return iteration.result(state, verdict)

    def _unread_parameters(self, problem: Any) -> list[Tensor]:
        """The parameters, its own or the problem's, that this layer may not read. Each still gets a gradient."""
        return []

    def _iterate(
        self, iteration: Iteration[Result], init: Tensor | None, callbacks: Iterable[Callback]
    ) -> tuple[State, Verdict]:
        """Run the layers in chunks. Residuals are measured, and values read, only between chunks."""
        state = iteration.start(init)
        if self._compiler.enabled:
            # Every later state has distinct, contiguous tensors. Any other first one would be compiled apart.
            state = {key: value.clone(memory_format=torch.contiguous_format) for key, value in state.items()}
        verdict = None
        chunk = min(_MAX_CHUNK, math.ceil(math.sqrt(self.num_layers)))
        with Reporter(type(self).__name__, self.num_layers, self.progress, callbacks) as reporter:
            for first in range(0, self.num_layers, chunk):
                last = min(first + chunk, self.num_layers)
                previous, new = self._advance_chunk(iteration, state, first, last)
                if self.tolerance is not None and verdict is not None:
                    # A problem that has stopped keeps its state and its verdict, while the others go on.
                    stopped = _has_stopped(verdict)
                    new_verdict = self._judge(iteration, previous, new, last)
                    verdict = Verdict(
                        *(torch.where(stopped, a, b) for a, b in zip(verdict, new_verdict, strict=True))
                    )
                    new = {key: choose(stopped, state[key], value) for key, value in new.items()}
                elif self.tolerance is not None or reporter.has_callbacks or last == self.num_layers:
                    verdict = self._judge(iteration, previous, new, last)
                state = new
                reporter.advance(last)
                if verdict is None:
                    continue
                if reporter.has_callbacks:
                    position = iteration.position(state).detach()
                    metrics = {"residual": verdict.residual}
                    reporter.notify(Progress("solving", last, self.num_layers, position, metrics))
                if self.tolerance is not None and _have_all_stopped(verdict):
                    break
        assert verdict is not None
        return state, verdict

    def _advance_chunk(
        self, iteration: Iteration[Result], state: State, first: int, last: int
    ) -> tuple[State, State]:
        if self.gradient == "checkpoint" and torch.is_grad_enabled():
            return recomputed(self._chunk, iteration, state, first, last)
        return self._chunk(iteration, state, first, last)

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

    def _judge(self, iteration: Iteration[Result], previous: State, state: State, num_layers: int) -> Verdict:
        """The verdict on ``state``, which ``num_layers`` have led to."""
        with torch.no_grad():
            residual = iteration.residual(previous, state)
        if residual.shape != iteration.batch_shape:
            if not checks.broadcasts_to(residual.shape, iteration.batch_shape):
                raise ValueError(
                    f"{type(iteration).__name__}.residual must give one value for each problem, of shape "
                    f"{tuple(iteration.batch_shape)}; got {tuple(residual.shape)}"
                )
            residual = residual.expand(iteration.batch_shape).contiguous()
        converged = residual <= (self.tolerance or DEFAULT_TOLERANCE)
        return Verdict(converged, residual, torch.full_like(converged, num_layers, dtype=torch.long))

    def _warn(self, verdict: Verdict, needs_fixed_point: bool) -> None:
        name = type(self).__name__
        if checks.anywhere(~(verdict.residual < math.inf)):
            fixed_step = getattr(self, "step_size", None) is not None
            remedy = "Use a smaller step_size" if fixed_step else self.remedy
            warn_about_result(f"{name} diverged (see `converged`). {remedy}.")
        elif (self.tolerance or needs_fixed_point) and checks.anywhere(~verdict.converged):
            consequence = ", so its implicit gradient is wrong" if needs_fixed_point else ""
            warn_about_result(
                f"{name} did not converge (see `converged`){consequence}. {self.shortfall_remedy}."
            )


def _has_stopped(verdict: Verdict) -> Tensor:
    """For each problem, whether it has converged or diverged."""
    return verdict.converged | ~verdict.residual.isfinite()


def _have_all_stopped(verdict: Verdict) -> bool:
    """Where values cannot be read, as in a compiled graph, all layers run."""
    return checks.has_values(verdict.residual) and not checks.anywhere(~_has_stopped(verdict))


def _step(iteration: Iteration[Any], state: State) -> State:
    return {key: value.contiguous() for key, value in iteration.step(state).items()}


def _with_zero_gradients(state: State, parameters: list[Tensor]) -> State:
    """``state``, with a gradient of zero for these parameters. DistributedDataParallel waits for every gradient."""
    empties = [parameter.flatten()[:0].real for parameter in parameters if parameter.requires_grad]
    if not empties:
        return state
    zero = torch.cat([empty.to(empties[0]) for empty in empties]).sum()
    return {
        key: value + like(zero, value) if value.is_floating_point() or value.is_complex() else value
        for key, value in state.items()
    }


def _with_implicit_gradient(iteration: Iteration[Any], state: State) -> State:
    keys = [key for key in state if not key.startswith("_")]

    def step(values: Sequence[Tensor]) -> list[Tensor]:
        moved = iteration.fixed_point_step(state | dict(zip(keys, values, strict=True)))
        return [moved[key] for key in keys]

    values = attach_implicit_gradient(
        step, [state[key] for key in keys], len(iteration.batch_shape), iteration.has_units
    )
    return state | dict(zip(keys, values, strict=True))
