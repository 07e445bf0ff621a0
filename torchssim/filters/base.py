"""The driver that every adaptive filter shares: checks, batches, segments and state."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import Engine, warn_about_result
from .._base.parameters import Parametrized
from .._base.progress import Callback, Progress, Reporter
from .._base.tensors import Value, abs_square
from .arguments import AT_MOST_ONE, POSITIVE, as_signals, batch_shape, check_value
from .segment import Memory, Segment
from .state import Filtered, State, pack, saved_energies, saved_taps, streams, unpack

# A segment's temporaries should stay in a processor's cache; a card prefers fewer, larger calls.
_HOST_ELEMENTS = 2**19
_CARD_ELEMENTS = 2**24
_DIVERGENCE = 1e6
_LOUDER = 10**0.01
# A filter that has only begun may be louder for a while, so the warning waits for this many, and for twice the taps.
_SAMPLES_BEFORE_WARNING = 4000


class AdaptiveFilter(Engine, Parametrized, ABC):
    """Learns taps w such that Σₖ w[k]·x[n − k] predicts d[n], sample by sample.

    In the subclasses' equations x is the regressor (x[n], …, x[n − num_taps + 1]), e = d[n] − xᵀw is the error
    before the update, and x* is the conjugate. Both signals are zero before their first sample.

    Every value, such as ``step_size``, broadcasts against the signals ``(*batch, time)``. It may be a number, a
    tensor, or an ``nn.Parameter``, and a keyword of the call replaces it for that call.

    Args:
        num_taps: The length of the impulse response.
        order: How many of the latest samples each update fits.
        progress: Whether to show a bar; by default, for long runs on a terminal.
    """

    def __init__(self, num_taps: int, order: int = 1, progress: bool | None = None) -> None:
        super().__init__(progress)
        self.num_taps = checks.count("num_taps", num_taps)
        self.order = checks.count("order", order)

    def forward(
        self,
        x: Any,
        d: Any,
        state: State | None = None,
        *,
        init: Any = None,
        callbacks: Iterable[Callback] = (),
        **values: Value,
    ) -> Filtered:
        """Filter ``x``, and adapt towards ``d``.

        Args:
            x: The input, ``(*batch, time)``, real or complex. In echo cancellation, the far end.
            d: The desired signal, of the same length; the batch axes broadcast. There, the microphone.
            state: That of an earlier result, to carry on from it.
            init: The first taps, ``(*batch, num_taps)``, in place of zeros.
            callbacks: Each is called now and then with a :class:`~torchssim.callbacks.Progress`.
            **values: Replacements for this call, such as a ``step_size`` for each sample.

        Returns:
            The ``error`` before each update, ``(*batch, time)``; the final ``taps``, ``(*batch, num_taps)``; and the
            ``state`` from which a later call carries on.
        """
        return self._isolated(self._filter, x, d, state, init, callbacks, values)

    def objection(self, problem: Any) -> str:
        return "it takes two signals"

    def extra_repr(self) -> str:
        order = f"order={self.order}, " if self.order > 1 else ""
        return f"num_taps={self.num_taps}, {order}{super().extra_repr()}"

    def _register(self, learnable: bool = False, **values: Value) -> None:
        for name, value in values.items():
            if isinstance(value, torch.distributions.Distribution):
                raise ValueError(f"{name} must be a number or a tensor: a filter infers no hyperparameters")
            if learnable and name in AT_MOST_ONE and not isinstance(value, torch.nn.Parameter):
                self.register_value(name, value, "probability", learnable)
            else:
                self.register_value(
                    name, value, "positive" if name in POSITIVE else "non-negative", learnable
                )
            check_value(name, getattr(self, name))

    def _setup(self, zero: Tensor, values: Mapping[str, Tensor]) -> Any:
        """Whatever serves a whole call, for taps like ``zero``, which has the batch axes."""

    def _start(self, taps: Tensor, batch: torch.Size, setup: Any) -> Memory:
        """The filter's memory before the first sample, besides ``taps`` ``(streams, num_taps)``."""
        return {}

    @abstractmethod
    def _advance(self, segment: Segment, memory: Memory) -> tuple[Tensor, Memory]:
        """The errors ``(streams, length)``, and the entries of ``memory`` that changed."""

    def _needs_autograd(self, tensors: Iterable[Tensor]) -> bool:
        """If not, segments run in inference mode, where each operation is cheaper."""
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)

    def _num_past(self) -> int:
        """How many earlier samples of x a segment needs."""
        return self.num_taps + self.order - 2

    @abstractmethod
    def _segment_length(self, num_streams: int, elements: int) -> int:
        """How many samples to take at a time, given that ``elements`` per stream fit the cache."""

    def _segment_size(self, taps: Tensor) -> int:
        budget = _HOST_ELEMENTS if taps.device.type == "cpu" else _CARD_ELEMENTS
        return self._segment_length(len(taps), budget // len(taps))

    def _filter(
        self,
        x: Any,
        d: Any,
        state: State | None,
        init: Any,
        callbacks: Iterable[Callback],
        replacements: Mapping[str, Value],
    ) -> Filtered:
        name = type(self).__name__
        x, d = as_signals(x, d)
        length = x.shape[-1]
        values = self._values(replacements, x.shape[-1])
        first = self._first_taps(state, init)
        given = (
            {"x": x, "d": d}
            | values
            | ({} if first is None else {"init" if state is None else "state": first})
        )
        batch = batch_shape(given)
        dtypes = [
            x.dtype,
            d.dtype,
            torch.complex64 if first is not None and first.is_complex() else torch.float32,
        ]
        zero = x.new_zeros(*batch, self.num_taps, dtype=functools.reduce(torch.promote_types, dtypes))
        setup = self._setup(zero, values)
        taps = (zero if init is None or first is None else zero + first.to(zero)).reshape(-1, self.num_taps)
        memory = self._start(taps, batch, setup) | {
            "taps": taps,
            "past_x": taps.new_zeros(len(taps), self._num_past()),
            "past_d": taps.new_zeros(len(taps), self.order - 1),
            "largest_sample": taps.real.new_zeros(len(taps)),
        }
        position = 0
        if state is not None:
            memory = unpack(state, memory, batch)
            position = state["num_samples"]

        size = self._segment_size(taps)
        signals = {"x": x, "d": d} | {key: v for key, v in values.items() if key not in self.fixed_values}
        error = taps.new_empty(len(taps), length)
        done = 0
        pieces: list[Tensor] = []
        shared: dict[str, Any] = {}
        worst = torch.zeros_like(memory["largest_sample"])
        energies = saved_energies(state, batch, taps)
        tracked = self._needs_autograd([*signals.values(), *memory.values()])
        with Reporter(name, length, self.progress, callbacks) as reporter:
            for count, parts in _split(signals, batch, taps, length, size):
                desired = parts["d"]
                with contextlib.nullcontext() if tracked else torch.inference_mode():
                    piece, memory = self._take(parts, count, position + done, setup, shared, memory)
                worst = torch.maximum(worst, piece.detach().abs().amax(-1))
                energies = energies + abs_square(torch.stack([desired, piece], 1).detach()).sum(-1)
                if pieces or piece.requires_grad:  # writing in place would make the backward pass quadratic
                    pieces.append(piece)
                else:
                    error[:, done : done + count] = piece
                done += count
                reporter.advance(done)
                if reporter.has_callbacks:
                    power = {"error_power": abs_square(piece.detach()).mean(-1).reshape(batch)}
                    now = memory["taps"].detach().reshape(zero.shape).clone()
                    reporter.notify(Progress("estimating", done, length, now, power))
        if pieces:
            error = torch.cat([error[:, : length - sum(piece.shape[-1] for piece in pieces)], *pieces], -1)
        error = error.reshape(*batch, length)
        taps = memory["taps"].reshape(zero.shape).clone()

        diverged = ~(worst <= _DIVERGENCE * memory["largest_sample"]).reshape(batch) | ~taps.isfinite().all(
            -1
        )
        energies = energies.reshape(*batch, 2)
        louder = ~(energies[..., 1] <= _LOUDER * energies[..., 0])
        self._warn(diverged, louder, position + length)
        output = (d if d.dtype == error.dtype else d.to(error.dtype)) - error
        state = pack(name, position + length, memory, batch) | {"energies": energies.clone()}
        return Filtered(output, error, taps, diverged, state, louder)

    def _warn(self, diverged: Tensor, louder: Tensor, num_samples: int) -> None:
        if not checks.readable(diverged):
            return
        name = type(self).__name__
        has_step = "step_size" in self.named_values()
        remedy = "a smaller step_size" if has_step else "a forgetting nearer 1, or a higher floor"
        if diverged.any():
            warn_about_result(
                f"{name} diverged: use {remedy}. The result's `diverged` says in which streams."
            )
        elif num_samples >= max(2 * self.num_taps, _SAMPLES_BEFORE_WARNING) and louder.any():
            warn_about_result(
                f"{name} made the signal louder: its error has more energy than d. It is fitting what x cannot "
                f"predict, such as a talker at the near end. Use {remedy}, or for echo the Kalman filter at its "
                "defaults. The result's `louder` says in which streams."
            )

    def _take(
        self,
        parts: dict[str, Tensor],
        count: int,
        position: int,
        setup: Any,
        shared: dict[str, Any],
        memory: Memory,
    ) -> tuple[Tensor, Memory]:
        x = torch.cat([memory["past_x"], parts.pop("x")], -1)
        d = torch.cat([memory["past_d"], parts.pop("d")], -1)
        error, changed = self._advance(Segment(x, d, parts, count, position, setup, shared), memory)
        largest = torch.maximum(x.detach().abs().amax(-1), d.detach().abs().amax(-1))
        return error, memory | changed | {
            "past_x": x[:, count:],
            "past_d": d[:, count:],
            "largest_sample": torch.maximum(memory["largest_sample"], largest),
        }

    def _values(self, replacements: Mapping[str, Value], length: int) -> dict[str, Tensor]:
        values = self.named_values()
        replaceable = [name for name in values if name not in self.fixed_values]
        for name, value in replacements.items():
            if name not in replaceable:
                raise ValueError(
                    f"a call of {type(self).__name__} can replace {', '.join(replaceable)}, not {name}"
                )
            if value is not None:
                values[name] = checks.as_floating(name, value)
        for name, value in values.items():
            check_value(name, value)
            if value.ndim and value.shape[-1] not in (1, length if name in replaceable else 1):
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}, but its last axis is time, and the signals have {length} "
                    "samples. A value per stream needs the batch axes, then an axis of size 1."
                )
        return values

    def _first_taps(self, state: State | None, init: Any) -> Tensor | None:
        if state is not None:
            if init is not None:
                raise ValueError("init cannot be given with state, which holds the taps already")
            return saved_taps(type(self).__name__, state)
        if init is None:
            return None
        taps = checks.as_floating("init", init)
        checks.ends_with("init", taps, (self.num_taps,))
        checks.finite("init", taps)
        return taps


def _split(
    signals: Mapping[str, Tensor], batch: torch.Size, example: Tensor, length: int, size: int
) -> Iterator[tuple[int, dict[str, Tensor]]]:
    """Each segment's length, and its part of each signal as ``(streams, length or 1)``."""
    tracked = torch.is_grad_enabled()
    # The gradient of a slice is as long as the whole signal; that of a split is shared by its pieces.
    pieces = {
        name: s.split(size, -1) for name, s in signals.items() if tracked and s.requires_grad and s.ndim
    }
    for index, start in enumerate(range(0, length, size)):
        count = min(size, length - start)
        parts = {}
        for name, signal in signals.items():
            if signal.ndim and signal.shape[-1] > 1:
                signal = pieces[name][index] if name in pieces else signal[..., start : start + count]
            parts[name] = streams(signal, batch, example)
        yield count, parts
