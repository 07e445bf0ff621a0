"""Checks of the signals and the values that a filter is called with."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._base import checks

# Every other value is non-negative.
POSITIVE = ("regularization", "forgetting", "min_gain", "min_peak", "dual_step_size")
AT_MOST_ONE = ("forgetting", "proportion", "min_gain", "momentum")


def as_signals(x: Any, d: Any) -> tuple[Tensor, Tensor]:
    """``x`` and ``d`` as finite tensors of one length."""
    x = checks.as_floating("x", x)
    d = checks.as_floating("d", d)
    for name, signal in (("x", x), ("d", d)):
        if signal.ndim == 0:
            raise ValueError(f"{name} must have shape (*batch, time), got a single number")
        # The sum needs no memory, and is finite only if every sample is.
        if checks.readable(signal) and not signal.detach().sum().isfinite():
            checks.finite(name, signal)
    if x.shape[-1] != d.shape[-1]:
        raise ValueError(
            f"x and d must have the same length along their last axis, which is time; got shapes {tuple(x.shape)} "
            f"and {tuple(d.shape)}"
        )
    if x.device != d.device:
        raise ValueError(f"x and d must be on the same device, got {x.device} and {d.device}")
    return x, d


def check_value(name: str, value: Tensor) -> None:
    """Raise unless ``value`` lies in the range of its name. It runs at every call, so a pass takes one reduction."""
    if value.is_complex():
        raise ValueError(f"{name} must be real, got a complex value")
    if not checks.readable(value) or value.numel() == 0:
        return
    value = value.detach()
    positive = name in POSITIVE
    bounded = name in AT_MOST_ONE
    lowest, highest = (bound.item() for bound in value.aminmax())
    if not ((lowest > 0 if positive else lowest >= 0) and (highest <= 1 if bounded else highest < torch.inf)):
        checks.finite(name, value)
        checks.require(
            name, value, value > 0 if positive else value >= 0, "positive" if positive else "non-negative"
        )
        checks.require(name, value, value <= 1, "at most 1")


def batch_shape(tensors: Mapping[str, Tensor]) -> torch.Size:
    """The axes before the last, broadcast together."""
    shapes = {name: tensor.shape[:-1] for name, tensor in tensors.items() if tensor.ndim > 1}
    distinct = set(shapes.values()) or {torch.Size()}
    try:
        # torch.broadcast_shapes imports SymPy at its first call, which takes longer than filtering a short recording.
        batch = torch.broadcast_tensors(*(torch.empty(()).expand(shape) for shape in distinct))[0].shape
    except RuntimeError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch axes must broadcast, but {listed}") from None
    if batch.numel() == 0:
        raise ValueError(f"x and d must hold at least one stream, got batch axes {tuple(batch)}")
    return batch
