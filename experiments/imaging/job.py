"""The restoration of a :class:`Task`, whose observation need not be a picture, in one piece."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import torchssim as ts
from torchssim.imaging.total_variation import maps_of

from ..command.runtime import Job
from . import report
from .configured import Configured
from .figure import draw_overview
from .measures import accuracy
from .task import Task

CHECKPOINT = "method"


def restore(build: Callable[[DictConfig], Task], config: DictConfig, folder: Path) -> float | None:
    """Run the task that ``build`` makes of ``config.data``; return the PSNR if there is a truth."""
    job = Job(config, folder, report.FILES)
    task = build(config.data)
    method = Configured(job, task.operator, task.noise_std, task.white)

    def posterior() -> ts.Posterior:
        prior = method.prior(task.operator.input_shape, method.weight)
        model = ts.Model(task.operator, ts.likelihoods.Gaussian(task.noise_std), prior)
        return model.to(job.device)(task.y.to(job.device))

    start = task.start.to(job.device)
    report.announce(job, task, method.engine)
    with job.logging():
        if method.weight is None:
            method.max_estimates = 1
            found = method.settled_estimate(posterior(), start)
            method.weight = found.weight
            start = found.position[0]
        result = method.run(CHECKPOINT, posterior(), start)
        images = {name: image[task.window].cpu() for name, image in maps_of(result).items()}
        metrics: dict[str, Any] = {
            "method": method.name,
            "noise_std": task.noise_std * task.white,
        } | method.metrics
        metrics |= {"converged": bool(result.converged)} | accuracy(task, images)
        report.finish(job, task, draw_overview(task, images, metrics), images, metrics)
    return metrics.get("psnr")
