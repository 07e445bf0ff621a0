"""A run in progress, on disk.

Format 2 is a dict of tensors and plain values:

- ``format_version``: 2.
- ``plan``: the sampler's name, the lengths of the run, and the shape and dtype of the chains.
- ``signature``: a few numbers that tell the target from another.
- ``done``: iterations so far, warm-up included.
- ``state``, ``tuning``: the kernel's, as dicts of tensors.
- ``record``: what has been kept of the draws.
- ``generator``: the state of the random stream.

Format 1 lacks ``batches`` and ``energies`` in its ``record``.
"""

import os
import pickle
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.devices import widen
from ..._base.files import replacing
from ..._base.moved import former_names
from ..._base.tensors import abs_square
from .target import Target

FORMAT_VERSION = 2


class OtherTarget(ValueError):
    """The density at the saved position is not the saved one."""


class Checkpoint:
    """Where a sampler saves its progress. The same call, made again, carries on from there and gives the draws of an
    unbroken run. The file is replaced atomically, and stays when the run ends.

    Args:
        path: The file. Under ``distributed=True`` each rank adds its number to the name.
        seconds: The least time between saves; 0 saves after every chunk of iterations.
    """

    def __init__(self, path: str | os.PathLike[str], seconds: float = 60.0) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be a path or a Checkpoint, got {type(path).__name__}")
        self.path = Path(path).expanduser()
        self.seconds = 0.0 if seconds == 0 else checks.positive("seconds", seconds)


class CheckpointWriter:
    """The checkpoint of one run."""

    def __init__(
        self, checkpoint: Checkpoint, plan: dict[str, Any], target: Target, rank: int | None
    ) -> None:
        path = checkpoint.path
        self.path = path if rank is None else path.with_stem(f"{path.stem}-{rank}")
        self._seconds = checkpoint.seconds
        self._plan = plan
        self._target = target
        self._last = time.monotonic()

    def load(self) -> dict[str, Any] | None:
        """What was saved, if anything."""
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)  # a bad path fails now, not an hour in
            return None
        try:
            saved = torch.load(self.path, map_location=self._target.start.device, weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
            saved = None
        if not isinstance(saved, dict) or not {"format_version", "plan"} <= saved.keys():
            raise ValueError(
                f"checkpoint {self.path} exists, and is not a sampler's checkpoint; choose another path"
            )
        if saved["format_version"] == 1:
            saved["record"] |= {"batches": None, "energies": None}
        elif saved["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {self.path} has format_version {saved['format_version']}; upgrade torchssim"
            )
        remedy = "delete it, or choose another path"
        for key, value in self._plan.items():
            if saved["plan"][key] != value:
                raise ValueError(
                    f"checkpoint {self.path} has {key} {saved['plan'][key]}, not {value}; {remedy}"
                )
        now = self._signature(saved["state"]["position"])
        if now.shape != saved["signature"].shape or not torch.allclose(
            now, saved["signature"], 1e-4, equal_nan=True
        ):
            raise OtherTarget(f"checkpoint {self.path} is of another target; {remedy}")
        return saved

    def is_due(self) -> bool:
        return time.monotonic() - self._last >= self._seconds

    def save(self, **progress: Any) -> None:
        signature = self._signature(progress["state"]["position"])
        with replacing(self.path) as partial:
            header = {"format_version": FORMAT_VERSION, "plan": self._plan, "signature": signature}
            torch.save(header | progress, partial)
        self._last = time.monotonic()

    @torch.no_grad()
    def _signature(self, x: Tensor) -> Tensor:
        target = self._target
        if target.has_density:
            return widen(target.log_prob(x))
        return (
            widen(x.real.new_zeros(0))
            if target.objective is None
            else widen(abs_square(target.objective.data.y).sum())
        )


__getattr__ = former_names(__name__)
