"""What a filter returns, and the state from which it resumes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import like
from .segment import Memory

FORMAT_VERSION = 1

State = dict[str, Any]


@dataclass(frozen=True)
class Filtered:
    """The result of an adaptive filter.

    Attributes:
        output: ``(*batch, time)``: the prediction of each sample of d, by the taps before their update.
        error: d − output. In echo cancellation, this is the cleaned signal.
        taps: ``(*batch, num_taps)``: the final impulse response. ``taps[..., 0]`` multiplies the newest sample.
        diverged: ``(*batch)``: whether a tap is not finite, or an error was a million times the largest sample.
        state: Pass it as ``state=`` to carry on. It holds tensors and plain values, and gradients flow through it.
        louder: ``(*batch)``: whether the filter has done harm: since the stream began, the error has had over 0.1 dB
            more energy than d.
    """

    output: Tensor
    error: Tensor
    taps: Tensor
    diverged: Tensor
    state: State
    louder: Tensor | None = None  # None only in a result that the first release pickled

    def detach(self) -> "Filtered":
        """Drop the gradients: ``out.detach().state`` cuts backpropagation between chunks.

        Returns:
            A result with the same values.
        """
        state = self.state | {
            "memory": {name: value.detach() for name, value in self.state["memory"].items()}
        }
        return replace(
            self, output=self.output.detach(), error=self.error.detach(), taps=self.taps.detach(), state=state
        )


def pack(name: str, position: int, memory: Memory, batch: torch.Size) -> State:
    """The state of the filter ``name`` after ``position`` samples. It shares storage with nothing."""
    tensors = {key: value.reshape((*batch, *value.shape[1:])).clone() for key, value in memory.items()}
    return {"format_version": FORMAT_VERSION, "filter": name, "num_samples": position, "memory": tensors}


def saved_taps(name: str, state: Any) -> Tensor:
    """The taps in ``state``, once it is known to be a state of the filter ``name``."""
    if not isinstance(state, Mapping) or not {"format_version", "filter", "memory"} <= state.keys():
        raise ValueError(
            f"state must be the state of a filter's result (out.state), got {type(state).__name__}"
        )
    if state["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"state has format version {state['format_version']}, but this torchssim reads {FORMAT_VERSION}"
        )
    if state["filter"] != name:
        raise ValueError(
            f"state comes from {state['filter']}, not {name}; to carry over the taps alone, pass them as init="
        )
    taps: Tensor = state["memory"]["taps"]
    if checks.readable(taps) and not taps.isfinite().all():
        raise ValueError("state is that of a filter that diverged: start again, with a smaller step_size")
    return taps


def unpack(state: State, fresh: Memory, batch: torch.Size) -> Memory:
    """The memory in ``state``, with the streams, dtype and device of ``fresh``."""
    saved = state["memory"]
    batch_ndim = saved["taps"].ndim - 1
    if saved.keys() != fresh.keys():
        raise ValueError(f"state comes from a filter with other settings: it holds {', '.join(saved)}")
    memory = {}
    for key, example in fresh.items():
        shape = example.shape[1:]
        if saved[key].shape[batch_ndim:] != shape:
            raise ValueError(
                f"state comes from a filter with other settings: its {key} has shape "
                f"{tuple(saved[key].shape[batch_ndim:])} in each stream, not {tuple(shape)}"
            )
        memory[key] = saved[key].to(example).expand((*batch, *shape)).reshape(example.shape)
    return memory


def saved_energies(state: State | None, batch: torch.Size, example: Tensor) -> Tensor:
    """``(streams, 2)``: those of d and of the error so far. A state may lack them, and they then start at zero."""
    energies = (
        example.real.new_zeros(2) if state is None else state.get("energies", example.real.new_zeros(2))
    )
    return energies.to(example.real).expand(*batch, 2).reshape(-1, 2)


def streams(value: Tensor, batch: torch.Size, example: Tensor) -> Tensor:
    """``value``, whose last axis is time, as ``(streams, time)`` in the precision of ``example``."""
    length = value.shape[-1] if value.ndim else 1
    return like(value, example).expand(*batch, length).reshape(batch.numel(), length)
