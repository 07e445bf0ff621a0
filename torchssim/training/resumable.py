"""Checkpoints from which training carries on exactly."""

import os
import random
import time
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
import torch.distributed as dist

from .._base import checks
from .._base.files import replacing
from .packages import Callback

FORMAT_VERSION = 1


class Resumable(Callback):
    """Saves Lightning's checkpoint at the end of an epoch, atomically, with the random streams of every rank.

    ``trainer.fit(..., ckpt_path=callback.saved, weights_only=True)`` then starts or carries on, and ends with the
    weights of an unbroken run. That needs data whose randomness comes from the global generators or from the number of
    the epoch, in workers that are not persistent.

    Args:
        path: The file.
        seconds: The least time between saves; 0 saves after every epoch.
    """

    def __init__(self, path: str | os.PathLike[str], seconds: float = 60.0) -> None:
        self.path = Path(path).expanduser()
        self.seconds = 0.0 if seconds == 0 else checks.positive("seconds", seconds)
        self._streams: list[Any] = []
        self._last = time.monotonic()

    @property
    def saved(self) -> Path | None:
        """``path``, if there is a checkpoint there."""
        return self.path if self.path.exists() else None

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.strategy.broadcast(time.monotonic() - self._last >= self.seconds):
            return
        self._streams = [_streams()] * trainer.world_size
        if trainer.world_size > 1:
            dist.all_gather_object(self._streams, self._streams[0])
        if trainer.is_global_zero:
            with replacing(self.path) as partial:
                trainer.save_checkpoint(partial, weights_only=False)
        else:  # every rank must take part, and only the first writes
            trainer.save_checkpoint(self.path, weights_only=False)
        self._streams = []
        self._last = time.monotonic()

    def on_save_checkpoint(
        self, trainer: pl.Trainer, module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Mark the epoch as over. Under ``max_steps`` Lightning would otherwise resume with an empty one."""
        if not self._streams:  # another callback is saving
            return
        loop = checkpoint["loops"]["fit_loop"]
        batches = loop["epoch_loop.batch_progress"]
        batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}
        for counts in loop["epoch_progress"].values():
            counts["completed"] = counts["processed"]

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "streams": self._streams}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"the checkpoint has format_version {state['format_version']}; upgrade torchssim"
            )
        rank = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
        if rank >= len(state["streams"]):
            return
        own = state["streams"][rank]
        random.setstate(own["python"])
        np.random.set_state(tuple(own["numpy"]))
        torch.set_rng_state(own["torch"].cpu())
        if own["cuda"] is not None and torch.cuda.is_available():
            torch.cuda.set_rng_state(own["cuda"].cpu())


def _streams() -> dict[str, Any]:
    name, keys, *rest = np.random.get_state()
    return {
        "python": random.getstate(),
        "numpy": [name, np.asarray(keys).tolist(), *rest],
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
    }
