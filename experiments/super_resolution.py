"""Super-resolution: recovering the pixels that a coarse sensor averaged."""

from pathlib import Path

import torch
from omegaconf import DictConfig

import torchssim as ts
from torchssim._base import checks

from .imaging.job import restore
from .imaging.task import Source, Task


def run(config: DictConfig, folder: Path) -> float | None:
    """Enlarge an image, real or simulated."""
    return restore(build, config, folder)


def build(data: DictConfig) -> Task:
    """The observation is shown with each pixel repeated."""
    source, factor = Source(data), checks.count("data.factor", data.factor)
    channels, height, width = source.shape
    if source.observed is None:
        operator = ts.operators.Downsample(source.shape, factor)
        y, noise_std = source.simulate(operator)
    else:
        height, width = factor * height, factor * width
        if height * width > data.max_pixels:
            raise ValueError(
                f"data.factor: the result, {width}×{height}, would exceed {data.max_pixels:,} pixels"
            )
        operator = ts.operators.Downsample((channels, height, width), factor)
        y, noise_std = source.observed, source.real_noise_std()
    repeated = factor**2 * operator.adjoint(y)[:, : height - height % factor, : width - width % factor]
    shown = torch.nn.functional.pad(repeated, (0, width % factor, 0, height % factor), mode="replicate")
    return Task(operator, y, noise_std, shown, shown, source.truth, source.white)
