"""Reports a run's progress to the terminal and to callbacks."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

_SECONDS_BEFORE_BAR = 1.5


@dataclass(frozen=True)
class Progress:
    """What a callback receives after each chunk of iterations.

    Attributes:
        phase: ``"warmup"``, ``"sampling"``, ``"solving"`` or ``"estimating"``.
        iteration: Iterations done so far, over all phases.
        total: Iterations planned.
        position: The current iterate, detached.
        metrics: Named tensors with one entry per problem (and chain), such as ``log_prob``.
    """

    phase: str
    iteration: int
    total: int
    position: Tensor | dict[str, Tensor]
    metrics: dict[str, Tensor]


Callback = Callable[[Progress], Any]


class Reporter:
    """A context that feeds a progress bar and callbacks. ``show=None`` draws long runs on a terminal."""

    def __init__(self, name: str, total: int, show: bool | None, callbacks: Iterable[Callback]) -> None:
        self._callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        self.has_callbacks = bool(self._callbacks)
        self._bar = None
        if torch.compiler.is_compiling():  # a bar is no part of a graph
            return
        if show or (show is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm.auto import tqdm

            delay = 0 if show else _SECONDS_BEFORE_BAR
            interval = 0.1 if sys.stderr.isatty() else 10  # a log file needs few updates
            self._bar = tqdm(total=total, desc=name, delay=delay, mininterval=interval, leave=bool(show))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, iteration: int) -> None:
        """Move the bar to ``iteration``."""
        if self._bar is not None:
            self._bar.update(iteration - self._bar.n)

    def notify(self, progress: Progress) -> None:
        """Call the callbacks."""
        for callback in self._callbacks:
            callback(progress)
