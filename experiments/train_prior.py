"""Trains the learned prior: its denoiser, and then the network that predicts the errors of its restorations."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm.auto import trange

from torchssim import checks
from torchssim.experiments import Curves, Job, fit, processes
from torchssim.experiments.imaging.measures import psnr
from torchssim.experiments.prior_training import examples, pictures, tasks
from torchssim.experiments.prior_training.pictures import Draws, Pictures
from torchssim.io import atomic_write
from torchssim.networks import Denoiser, ErrorScale, PriorNetworks

_FILE = "prior.safetensors"
_TEST_NOISE = 25 / 255
_NUM_VALIDATION_BATCHES = 16


def run(config: DictConfig, folder: Path) -> float:
    """Write the weights; return the denoiser's PSNR on the held-out pictures."""
    job = Job(config, folder, (_FILE,))
    _check(config)
    start = config.data.weights
    if start is None:
        networks = PriorNetworks(Denoiser(config.denoiser.widths), ErrorScale())
    else:
        networks = PriorNetworks.load(None if start == "shipped" else str(start)).requires_grad_()
    training, held_out = pictures.load(config.data, config.seed)
    torch.manual_seed(config.seed + processes.rank())
    networks.to(job.device)

    curves = {}
    with job.logging():
        if config.denoiser.steps:
            side = config.denoiser.patch_size
            curves["denoiser"] = _train(
                job,
                "denoiser",
                tasks.Denoising(networks.denoiser, config.denoiser.lr, config.denoiser.steps),
                lambda: tasks.noisy_patch(training, side),
                lambda: tasks.noisy_patch(held_out, side),
            )
        # The error network learns from photographs alone, as their errors are the ones to predict.
        seen = _examples(job, "training", Pictures(training.photographs), networks.denoiser, adds_grain=True)
        # Added grain teaches the network to see grain. In the calibration it would only widen every interval.
        unseen = _examples(job, "calibration", held_out, networks.denoiser, adds_grain=False)
        curves["error"] = _train(
            job,
            "error",
            tasks.PredictingErrors(networks.error, config.error.lr, config.error.steps),
            lambda: tasks.example_patch(seen),
            lambda: tasks.example_patch(unseen),
        )
        metrics = _calibrate(networks.error, unseen.to(job.device))
        metrics["psnr"] = _denoising_psnr(networks.denoiser, held_out, job.device)
        networks.save(folder / _FILE)
        job.save(_draw(curves), metrics)
    job.conclude(
        [
            f"On held-out pictures, the denoiser reaches {metrics['psnr']:.2f} dB at a noise level of 25/255.",
            f"Before calibration, 90% intervals covered {metrics['uncalibrated_coverage']:.1%} of their pixels.",
            f"To restore with these weights, add data.weights={folder / _FILE}",
        ]
    )
    return metrics["psnr"]


def _check(config: DictConfig) -> None:
    checks.count("epoch_length", config.epoch_length)
    checks.count("denoiser.steps", config.denoiser.steps, minimum=int(config.data.weights is None))
    if checks.count("denoiser.patch_size", config.denoiser.patch_size, minimum=8) > pictures.MIN_SIDE:
        raise ValueError(f"denoiser.patch_size must be at most {pictures.MIN_SIDE}")
    for key in ("steps", "num_training", "num_calibration"):
        checks.count(f"error.{key}", config.error[key])
    for name in ("denoiser", "error"):
        checks.count(f"{name}.batch_size", config[name].batch_size)
        checks.positive(f"{name}.lr", config[name].lr)


def _train(
    job: Job,
    name: str,
    task: tasks.Task,
    draw: Callable[[], tuple[Tensor, ...]],
    draw_held_out: Callable[[], tuple[Tensor, ...]],
) -> Curves:
    size = job.config[name].batch_size
    length = min(job.config.epoch_length, task.steps)
    fixed: Any = [draw_held_out() for _ in range(size * min(length, _NUM_VALIDATION_BATCHES))]
    batches = DataLoader(Draws(draw, size * length), size)
    return fit(job, name, task, batches, DataLoader(fixed, size), max_steps=task.steps, gradient_clip_val=0.5)


def _examples(job: Job, name: str, source: Pictures, denoiser: Denoiser, adds_grain: bool) -> Tensor:
    """Restored patches. They take minutes, so a killed run keeps them."""
    path = job.checkpoints / f"{name}.pt"
    if job.checkpoint_seconds is not None and path.exists():
        return torch.load(path, weights_only=True)
    rng = np.random.default_rng([job.config.seed, *name.encode()])
    steps = trange(
        job.config.error[f"num_{name}"], desc=f"Restoring for {name}", disable=not job.config.progress
    )
    found = torch.stack([examples.example(source, denoiser, rng, adds_grain) for _ in steps])
    if job.checkpoint_seconds is not None and not processes.rank():
        with atomic_write(path) as partial:
            torch.save(found, partial)
    return found


def _calibrate(network: ErrorScale, held_out: Tensor) -> dict[str, float]:
    ratios = torch.cat([batch[:, -1:] / network(batch[:, :-1]) for batch in held_out.split(16)])
    network.calibrate(ratios)
    return {"uncalibrated_coverage": (ratios <= tasks.UNCALIBRATED_HALF_WIDTH).double().mean().item()}


def _denoising_psnr(denoiser: Denoiser, held_out: Pictures, device: torch.device) -> float:
    clean = [picture.float().mean(0)[None, None].to(device) for picture in held_out.photographs]
    return float(
        np.mean([psnr(denoiser(x + _TEST_NOISE * torch.randn_like(x), _TEST_NOISE), x) for x in clean])
    )


def _draw(curves: dict[str, Curves]) -> Figure:
    figure = Figure(figsize=(4.5 * len(curves), 3.2), layout="constrained")
    for axes, (name, logged) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        for part in ("train", "validation"):
            axes.plot(*np.reshape(logged.get(f"{part}/loss", []), (-1, 2)).T, ".-", label=part)
        axes.set(title=f"The {name} network", xlabel="step", ylabel="loss")
        axes.legend()
    return figure
