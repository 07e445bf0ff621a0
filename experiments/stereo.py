"""Depth from a rectified pair of photographs, with a Markov random field on the disparities."""

from pathlib import Path

import skimage.data
import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor
from torch.nn import functional

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job
from torchssim.experiments.imaging.task import read

_FILES = ("disparity.png", "disparity.npy", "std.npy")
_MIN_SIDE = 4
# A match costs the differences of colour and of horizontal gradient, each capped, so that occlusions cost little.
_COLOUR_CAP = 0.08
_GRADIENT_CAP = 0.03


def run(config: DictConfig, folder: Path) -> float:
    """Return the share of pixels that are off by more than one, or without a truth the mean standard deviation."""
    job = Job(config, folder, _FILES)
    left, right, truth = _views(config.data)
    count = checks.count("num_disparities", config.num_disparities, minimum=2)
    if count > left.shape[-1]:
        raise ValueError(
            f"num_disparities must be at most the width of the images, {left.shape[-1]}; got {count}"
        )
    levels = torch.arange(count, dtype=left.dtype, device=job.device)
    jumps = (levels[:, None] - levels).abs().clamp_max(checks.positive("truncation", config.truncation))
    graph = ts.graphs.grid(left.shape[1:], -checks.positive("smoothness", config.smoothness) * jumps)
    weight = checks.positive("data_weight", config.data_weight)
    engine = job.prepare(instantiate(config.method))
    with job.logging():
        costs = _costs(left.to(job.device), right.to(job.device), count)
        beliefs = engine(graph(-weight * costs.flatten(1).T), callbacks=job.callbacks("method"))
        spread = (
            (beliefs.marginals * (levels - (beliefs.marginals @ levels)[:, None]).square()).sum(-1).sqrt()
        )
        found, std = (x.reshape(left.shape[1:]).cpu() for x in (beliefs.mode.float(), spread))
        alone = costs.argmin(0).float().cpu()
        metrics = {"mean_std": std.mean().item(), "residual": beliefs.residual.item()}
        lines = [f"Mean standard deviation  {metrics['mean_std']:.2f} pixels"]
        if truth is not None:
            for key, label, guess in (
                ("bad_pixels_alone", "each alone", alone),
                ("bad_pixels", "with the field", found),
            ):
                metrics[key] = ((guess - truth).abs() > 1)[truth.isfinite()].float().mean().item()
                lines.append(f"Off by more than 1 pixel, {label:15} {metrics[key]:.1%}")
        files = zip(_FILES, (found / (count - 1), found, std), strict=True)
        job.save(_draw(left, alone, found, std, truth, count), metrics, {name: x[None] for name, x in files})
    job.conclude(lines)
    return metrics.get("bad_pixels", metrics["mean_std"])


def _views(data: DictConfig) -> tuple[Tensor, Tensor, Tensor | None]:
    """Both views and the true disparity, if known, reduced to at most ``max_width``."""
    if (data.path is None) != (data.observed is None):
        raise ValueError("data.path, the left view, and data.observed, the right one, must be given together")
    if data.path is None:
        *pair, truth = map(torch.from_numpy, skimage.data.stereo_motorcycle())
        left, right = (view.permute(2, 0, 1) / 255 for view in pair)
    else:
        left = read(data, "path").pixels
        right = read(data, "observed").pixels
        truth = None
        if left.shape != right.shape:
            raise ValueError(
                f"the views must have one shape, got {tuple(left.shape)} and {tuple(right.shape)}"
            )
        peak = torch.maximum(left.abs().max(), right.abs().max()).clamp_min(1)
        left = (left / peak).float()
        right = (right / peak).float()
    factor = -(-left.shape[-1] // checks.count("data.max_width", data.max_width))
    if min(left.shape[1:]) < _MIN_SIDE * factor:
        raise ValueError(
            f"the views must have sides of at least {_MIN_SIDE} after reduction to data.max_width"
        )
    left = functional.avg_pool2d(left, factor)
    right = functional.avg_pool2d(right, factor)
    return left, right, None if truth is None else functional.avg_pool2d(truth[None], factor)[0] / factor


def _costs(left: Tensor, right: Tensor, count: int) -> Tensor:
    """``(disparities, height, width)``, from 0 to 1: how badly each left pixel matches the right one that far left."""
    costs = left.new_full(
        (count, *left.shape[1:]), 0.5
    )  # beyond the edge of the right view, nothing is known
    features = [
        ((left, right), _COLOUR_CAP),
        ([torch.gradient(view, dim=-1)[0] for view in (left, right)], _GRADIENT_CAP),
    ]
    for shift in range(count):
        parts = [
            ((a[..., shift:] - b[..., : b.shape[-1] - shift]).abs().mean(0) / cap).clamp_max(1)
            for (a, b), cap in features
        ]
        costs[shift, :, shift:] = torch.stack(parts).mean(0)
    return costs


def _draw(
    left: Tensor, alone: Tensor, found: Tensor, std: Tensor, truth: Tensor | None, count: int
) -> Figure:
    maps = {"Each pixel alone": alone, "With the field": found} | ({} if truth is None else {"Truth": truth})
    figure = Figure(figsize=(3.6 * (len(maps) + 2), 2.9), layout="constrained")
    photo, *panels, error = figure.subplots(1, len(maps) + 2)
    photo.imshow(left.clamp(0, 1).permute(1, 2, 0).squeeze(-1), cmap="gray")
    for axes, disparity in zip(panels, maps.values(), strict=True):
        shown = axes.imshow(disparity, vmin=0, vmax=count - 1, cmap="turbo", interpolation="nearest")
    figure.colorbar(shown, ax=panels[-1], label="disparity", shrink=0.8)
    figure.colorbar(error.imshow(std, cmap="magma"), ax=error, shrink=0.8)
    for axes, title in zip((photo, *panels, error), ("Left view", *maps, "Standard deviation"), strict=True):
        axes.set_title(title)
        axes.set_axis_off()
    return figure
