"""A sampler's state as users keep it: a dict of tensors and plain values.

Format 1 has these keys:

- ``format_version``: 1.
- ``sampler``: the name of the class.
- ``position``: a tensor or a dict of them, ``(chains, *batch, *event)``, in the user's variables.
- ``unconstrained``: the tensor that the kernel moves, if there are constraints; else ``None``.
- ``tuning``: what warm-up learned, as a dict of tensors.
- ``num_adapted``: how many transitions of warm-up there have been.
- ``generator``, ``generator_device``: the random stream's state and device type, or ``None``.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.distributions import default_generator
from ..._base.tensors import like, real_dtype
from .coordinates import as_variables, map_position
from .kernel import Tuning
from .target import Target

FORMAT_VERSION = 1
Saved = dict[str, Any]

_KEYS = ("sampler", "position", "unconstrained", "tuning", "num_adapted", "generator", "generator_device")


def is_saved(init: Any) -> bool:
    """Whether ``init`` is a saved state rather than a position."""
    return isinstance(init, Mapping) and "format_version" in init


def save(
    name: str, target: Target, x: Tensor, tuning: Tuning, num_adapted: int, generator: torch.Generator | None
) -> Saved:
    """The state of chains that stand at ``x``."""
    return {
        "format_version": FORMAT_VERSION,
        "sampler": name,
        "position": target.position(x),
        "unconstrained": x if target.coordinates.transforms else None,
        "tuning": tuning,
        "num_adapted": num_adapted,
        "generator": None if generator is None else generator.get_state(),
        "generator_device": None if generator is None else generator.device.type,
    }


def detached(saved: Saved) -> Saved:
    """``saved`` without gradients, and sharing no memory with a run's other results."""
    moved = {key: saved[key] for key in ("position", "unconstrained") if saved[key] is not None}
    return saved | {key: map_position(lambda t: t.detach().clone(), value) for key, value in moved.items()}


def check(saved: Mapping[str, Any], name: str) -> None:
    """Raise unless the sampler called ``name`` can continue from ``saved``."""
    if saved["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"the state has format_version {saved['format_version']!r}, and this torchssim reads "
            f"{FORMAT_VERSION}; upgrade torchssim"
        )
    if missing := [key for key in _KEYS if key not in saved]:
        raise ValueError(f"the state is incomplete: it lacks {', '.join(missing)}")
    if saved["sampler"] != name:
        raise ValueError(
            f"the state is from {saved['sampler']}, not {name}; to start there, pass state['position']"
        )


def exact_start(saved: Mapping[str, Any], target: Target) -> Tensor:
    """Where the chains stand. Undoing a constraint's transform rounds, so the saved tensor is preferred."""
    kept = saved["unconstrained"]
    if kept is None:
        return target.start
    if not target.coordinates.transforms:
        raise ValueError("the state comes from a run with constraints; pass the same constraints again")
    if kept.shape == target.start.shape and checks.readable(kept):
        implied = target.coordinates.constrain(kept)
        given = as_variables(saved["position"])
        if all(torch.equal(implied[name], value) for name, value in given.items()):
            return kept
    return target.start  # the user has edited the position


def tuning_for(saved: Mapping[str, Any], x: Tensor) -> Tuning:
    """The saved tuning, for chains at ``x``. Sums that were kept in float64 stay so, if the run's dtype does."""
    kept = [real_dtype(value) for value in as_variables(saved["position"]).values()]
    same = real_dtype(x) in kept or not any(dtype.is_floating_point for dtype in kept)
    return {key: value.to(x.device) if same else like(value, x) for key, value in saved["tuning"].items()}


def random_stream(saved: Mapping[str, Any] | None, device: torch.device) -> torch.Generator:
    """The saved stream, as a generator of its own, or else the global generator of ``device``."""
    if saved is None or saved["generator"] is None:
        return default_generator(device)
    kind = saved["generator_device"]
    if kind not in ("cpu", device.type):  # the CPU's stream serves every device
        raise ValueError(f"the state's random stream is for {kind}; pass a generator for {device.type}")
    return torch.Generator("cpu" if kind == "cpu" else device).set_state(saved["generator"].cpu())
