"""The course of a restoration: estimate the prior's weight, solve, measure, and write the run folder."""

import time
from collections.abc import Callable
from pathlib import Path
from statistics import NormalDist
from typing import Any

import torch
from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchssim as ts
from torchssim._base import checks

from ..runtime import choose_device
from . import report
from .task import Task

_LEVEL = 0.9
# Quantiles of fewer stored draws are too coarse, and the interval becomes mean ± 1.645 std.
_MIN_DRAWS_FOR_QUANTILES = 100
_NUM_PICTURES = 10


def restore(build: Callable[[DictConfig], Task], config: DictConfig, folder: Path) -> float | None:
    """Run the task that ``build`` makes of ``config.data``; return the PSNR if there is a truth."""
    began = time.perf_counter()
    torch.manual_seed(checks.count("seed", config.seed, minimum=0))
    device = choose_device(config.device)
    task = build(config.data)
    given = config.prior.weight
    weight = 1.0 if given is None else checks.positive("prior.weight", given) * task.white
    prior = instantiate(config.prior, weight=weight)
    estimator, engine = (
        instantiate(config[key], progress=config.progress) for key in ("estimator", "method")
    )
    if config.compile:
        estimator.compile()
        engine.compile()
    report.check_inputs_are_safe(config.data, folder)

    # From here on the folder is written to: all that the user gave has been checked.
    y, start = task.y.to(device), task.start.to(device)
    model = ts.Model(task.operator, ts.likelihoods.Gaussian(task.noise_std), prior).to(device)
    metrics: dict[str, Any] = {"noise_std": task.noise_std * task.white}
    report.announce(task, engine, device, config.compile)
    with torch.no_grad(), SummaryWriter(str(folder / report.EVENTS)) as writer:
        if given is None:
            plain = ts.Model(
                model.operator, model.likelihood, instantiate(config.prior, weight=weight, smoothing=0)
            )
            found = estimator(plain(y), start, callbacks=[ts.callbacks.TensorBoard(writer, "estimator")])
            model.prior, start = instantiate(config.prior, weight=found.weight), found.position
            metrics["weight_converged"] = bool(found.converged)
        metrics["weight"] = model.prior.weight.item() / task.white
        images, measured = _solve(engine, model(y), start, task, writer)
        metrics |= measured | _accuracy(task, images) | {"seconds": time.perf_counter() - began}
        report.write(folder, config, task, images, metrics, writer)
    report.conclude(metrics, folder, images)
    return metrics.get("psnr")


def _solve(
    engine: Any, posterior: ts.Posterior, start: Tensor, task: Task, writer: SummaryWriter
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The resulting images by name, with the estimate first, and what the engine says of its run."""
    callbacks = [ts.callbacks.TensorBoard(writer, "method", _NUM_PICTURES)]
    start = start.reshape(start.shape[-3:])
    result = engine(posterior, start, callbacks=callbacks)
    metrics: dict[str, Any] = {"converged": bool(result.converged)}
    if isinstance(result, ts.samplers.Draws):
        images = {"mean": result.mean, "std": result.std} | _interval(result)
        if "acceptance" in result.stats:
            metrics["acceptance_rate"] = result.acceptance_rate.mean().item()
    else:
        images = {"mode": result.mode}
    if not all(image.isfinite().all() for image in images.values()):
        raise ValueError(f"{type(engine).__name__} diverged; lower method.step_size, or leave it at null")
    return {name: image[task.window].cpu() for name, image in images.items()}, metrics


def _interval(draws: ts.samplers.Draws) -> dict[str, Tensor]:
    if draws.thinning is not None and draws.samples.shape[:2].numel() >= _MIN_DRAWS_FOR_QUANTILES:
        return dict(zip(("lower", "upper"), draws.interval(_LEVEL), strict=True))
    half_width = NormalDist().inv_cdf((1 + _LEVEL) / 2) * draws.std
    return {"lower": draws.mean - half_width, "upper": draws.mean + half_width}


def _accuracy(task: Task, images: dict[str, Tensor]) -> dict[str, float]:
    metrics = {"std_max": images["std"].max().item() * task.white} if "std" in images else {}
    if (truth := task.truth) is None:
        return metrics
    for name, image in (("psnr_input", task.shown), ("psnr", next(iter(images.values())))):
        metrics[name] = -10 * (image - truth).double().square().mean().clamp_min(1e-20).log10().item()
    if "lower" in images:
        metrics["coverage"] = ((images["lower"] <= truth) & (truth <= images["upper"])).double().mean().item()
    return metrics
