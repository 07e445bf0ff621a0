"""Runs Lightning inside an experiment."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger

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
    """
    for package in ("pytorch_lightning", "lightning_fabric"):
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
    with warnings.catch_warnings(), torch.enable_grad():
        for advice in ("does not have many workers", "smaller than the logging interval", "LeafSpec"):
            warnings.filterwarnings("ignore", f".*{advice}")
        warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")
        trainer = pl.Trainer(logger=logger, callbacks=list(callbacks), **(defaults | settings))
        trainer.fit(module, training, validation)
    module.to(job.device)
    return dict(logger.curves)
