"""Checks of optimizers' settings, which have the same name and meaning in every method."""

import contextlib
import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.checks import non_negative

Check = Callable[[str, Any], Any]


def _within(wanted: str, holds: Callable[[float], bool]) -> Check:
    def check(name: str, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not holds(float(value)):
            raise ValueError(f"{name} must be {wanted}, got {value!r}")
        return float(value)

    return check


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


share = _within("above 0 and at most 1", lambda value: 0 < value <= 1)
_below_one = _within("at least 0 and below 1", lambda value: 0 <= value < 1)


def _learning_rate(name: str, value: Any) -> float | Tensor:
    if isinstance(value, Tensor) and value.numel() == 1:
        non_negative(name, value.item())
        return value
    return non_negative(name, value)


def _betas(name: str, value: Any) -> tuple[float, float]:
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be two numbers, got {value!r}")
    return _below_one(name, value[0]), _below_one(name, value[1])


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return value


_CHECKS: dict[str, Check] = {
    "average_after": _optional(lambda name, value: checks.count(name, value, minimum=0)),
    "betas": _betas,
    "damping": _below_one,
    "dual_averaging": _switch,
    "eps": checks.positive,
    "forgetting": share,
    "geometry": lambda name, value: checks.one_of(name, value, ("euclidean", "entropic")),
    "lazy": _switch,
    "lr": _learning_rate,
    "maximize": _switch,
    "momentum": _within("between 0 and 1", lambda value: 0 <= value <= 1),
    "num_blocks": checks.count,
    "penalty": _optional(checks.positive),
    "probability": share,
    "refresh_every": checks.count,
    "relaxation": share,
}
_MISTAKEN = {"weight_decay": "regularizer=priors.Gaussian(precision=...)", "prior": "regularizer="}
# A group could hold these settings of torch's optimizers, and they would change nothing.
_OF_TORCH = (
    "amsgrad",
    "betas",
    "dampening",
    "differentiable",
    "lr_decay",
    "maximize",
    "momentum",
    "nesterov",
)


def checked(group: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """``group``, completed by ``defaults``, with each setting checked and made a plain value."""
    for name, remedy in _MISTAKEN.items():
        if group.get(name):
            raise ValueError(f"{name} is no setting of this optimizer; use {remedy}")
    refuse_foreign_settings(group, defaults)
    settings = defaults | group
    return settings | {name: _CHECKS[name](name, settings[name]) for name in defaults if name in _CHECKS}


def refuse_foreign_settings(group: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Raise if ``group`` switches on a setting of ``torch.optim`` that is not among ``defaults``."""
    for name in _OF_TORCH:
        if group.get(name) and name not in defaults:
            raise ValueError(f"{name} is no setting of this optimizer, which takes {', '.join(defaults)}")


def require_memory(what: str, num_bytes: int, device: torch.device, remedy: str) -> None:
    """Raise if ``device`` has no room for ``num_bytes``. A host would grant them, and kill the process later."""
    free = free_memory(device)
    if num_bytes > free:
        raise ValueError(
            f"{what} would take {num_bytes / 2**30:.3g} GiB, but {device} has {free / 2**30:.3g} GiB free; {remedy}"
        )


def free_memory(device: torch.device) -> float:
    """In bytes; infinite where it is not known."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    if device.type == "cpu":
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with contextlib.suppress(OSError, ValueError, IndexError):
            limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
        with contextlib.suppress(OSError, ValueError):  # a container's limit
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
