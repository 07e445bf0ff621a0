"""Runs Lightning inside an experiment."""

import logging
import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment

from torchssim.training import Resumable

from . import processes
from .runtime import EVENTS, Job

Curves = dict[str, list[tuple[int, float]]]
"""Each logged value by name, as pairs of a step and a number."""


class _Recorder(TensorBoardLogger):
    def __init__(self, job: Job, name: str) -> None:
        super().__init__(job.folder, name=EVENTS, version=name, default_hp_metric=False)
        self.curves: Curves = defaultdict(list)

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        super().log_metrics(metrics, step)
        for key, value in metrics.items():
            self.curves[key].append((step or 0, float(value)))


class _KeepCurves(pl.Callback):
    """Puts the curves so far into the checkpoint, so that a resumed run's figure has them."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves

    def state_dict(self) -> dict[str, Any]:
        return dict(self.curves)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curves.update(state)


def fit(
    job: Job,
    name: str,
    module: pl.LightningModule,
    training: Any,
    validation: Any = None,
    *,
    callbacks: Sequence[pl.Callback] = (),
    **settings: Any,
) -> Curves:
    """Train ``module`` on the job's device, where it is left, logging to ``tensorboard/<name>``.

    ``settings`` are the ``Trainer``'s, such as ``max_steps``. Gradients are on, even inside ``job.logging()``.
    A killed run carries on from the end of an epoch. Under ``torchrun`` the ranks share the batches.

    Returns:
        Each logged metric by name, as a list of ``(step, value)``.
    """
    for package in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(package).setLevel(logging.WARNING)
    logger = _Recorder(job, name)
    defaults: dict[str, Any] = {
        "accelerator": job.device.type,
        "devices": 1 if job.device.index is None else [job.device.index],
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": job.config.progress is not False,
        "log_every_n_steps": 10,
        "num_sanity_val_steps": 0,
    }
    if processes.count() > 1:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        defaults |= {"strategy": "ddp", "devices": local, "num_nodes": processes.count() // local}
    else:  # Lightning would take a sweep's Slurm job for a cluster of its own
        defaults["plugins"] = [LightningEnvironment()]
    keeper = Resumable(job.checkpoints / f"{name}.ckpt", job.checkpoint_seconds or 0)
    callbacks = [
        *callbacks,
        *([] if job.checkpoint_seconds is None else [keeper, _KeepCurves(logger.curves)]),
    ]
    with warnings.catch_warnings(), torch.enable_grad():
        for advice in ("does not have many workers", "smaller than the logging interval", "LeafSpec"):
            warnings.filterwarnings("ignore", f".*{advice}")
        warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")
        trainer = pl.Trainer(logger=logger, callbacks=callbacks, **(defaults | settings))
        trainer.fit(
            module,
            training,
            validation,
            ckpt_path=None if job.checkpoint_seconds is None else keeper.saved,
            weights_only=True,
        )
    module.to(job.device)
    return dict(logger.curves)
