"""The course of a restoration: estimate the prior's weight, solve, measure, and write the run folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim._base import checks
from torchssim.layers.messages.approximation import PosteriorLayer

from ..command import choices
from ..command.runtime import Job
from . import report
from .figure import draw_overview
from .measures import accuracy, posterior_images
from .task import Task

_SMOOTHING_FOR_ULA = 0.001  # it needs a smooth prior
_NUM_PICTURES = 10


def restore(build: Callable[[DictConfig], Task], config: DictConfig, folder: Path) -> float | None:
    """Run the task that ``build`` makes of ``config.data``; return the PSNR if there is a truth."""
    job = Job(config, folder, report.FILES)
    task = build(config.data)
    if config.method._target_.endswith(".ULA") and config.prior.get("smoothing") == 0:
        config.prior.smoothing = _SMOOTHING_FOR_ULA
    estimated = "weight" in config.prior and config.prior.weight is None
    shape, node = task.operator.input_shape, config.prior.copy()
    if node.get("weight") is not None:
        node.weight = checks.positive("prior.weight", node.weight) * task.white
    prior = choices.build_prior(node, shape, weight=1.0)
    estimator = job.prepare(choices.build(config.estimator))
    if estimated and not isinstance(estimator, ts.estimation.SAPG):
        raise ValueError(
            "an image's prior.weight is estimated by estimator=sapg; the others suit experiment=custom"
        )

    y, start = task.y.to(job.device), task.start.to(job.device)
    model = ts.Model(task.operator, ts.likelihoods.Gaussian(task.noise_std), prior).to(job.device)
    engine = job.prepare(choices.build(config.method, model=model))
    metrics: dict[str, Any] = {"noise_std": task.noise_std * task.white}
    report.announce(job, task, engine)
    with job.logging():
        if estimated:
            sharp = instantiate(node, weight=1.0, **({"smoothing": 0} if "smoothing" in node else {}))
            found = estimator(
                ts.Model(model.operator, model.likelihood, sharp)(y),
                start,
                callbacks=job.callbacks("estimator"),
            )
            model.prior, start = instantiate(node, weight=found.weight), found.position
            metrics["weight_converged"] = bool(found.converged)
        if "weight" in node:
            metrics["weight"] = model.prior.weight.item() / task.white
        images, measured = _solve(engine, model(y), start, task, job)
        metrics |= measured | accuracy(task, images)
        report.finish(job, task, draw_overview(task, images, metrics), images, metrics)
    return metrics.get("psnr")


def _solve(
    engine: Any, posterior: ts.Posterior, start: Tensor, task: Task, job: Job
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The resulting images by name, with the estimate first, and what the engine says of its run."""
    init = None if isinstance(engine, PosteriorLayer) else start.reshape(start.shape[-3:])
    result = job.solve("method", engine, posterior, init, callbacks=job.callbacks("method", _NUM_PICTURES))
    metrics: dict[str, Any] = {"converged": bool(result.converged)}
    if isinstance(result, ts.samplers.Draws):
        images = posterior_images(result.mean, result.std, result.samples if result.thinning else None)
        if "acceptance" in result.stats:
            metrics["acceptance_rate"] = result.acceptance_rate.mean().item()
    elif result.mode is None:
        images = posterior_images(result.mean, result.std, None)
    else:
        images = {"mode": result.mode}
    if not all(image.isfinite().all() for image in images.values()):
        raise ValueError(f"{type(engine).__name__} diverged; lower method.step_size, or leave it at null")
    return {name: image[task.window].cpu() for name, image in images.items()}, metrics
