"""Reconstruction from a subset of Fourier coefficients, as in MRI and radio astronomy."""

from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments.imaging.job import restore
from torchssim.experiments.imaging.task import Source, Task


def run(config: DictConfig, folder: Path) -> float | None:
    """Reconstruct an image from simulated measurements."""
    return restore(build, config, folder)


def build(data: DictConfig) -> Task:
    """The observation is shown as the least-squares image, which has the missing frequencies at zero."""
    source = Source(data)
    mask = _measured(source.shape[1], source.shape[2], checks.fraction("data.keep", data.keep))
    operator = ts.operators.Fourier(source.shape, mask, real=True)
    y, noise_std = source.simulate(operator)
    shown = operator.solve(operator.adjoint(y), 1e-3)
    return Task(operator, y, noise_std, shown, shown, source.truth, source.white)


def _measured(height: int, width: int, share: float) -> Tensor:
    """Frequencies drawn without replacement, with weights 1 / |frequency|²; zero is always among them."""
    square = torch.fft.fftfreq(height)[:, None] ** 2 + torch.fft.fftfreq(width) ** 2
    arrival = square * torch.empty_like(square).exponential_()
    return arrival <= arrival.flatten().kthvalue(max(2, round(share * height * width))).values
