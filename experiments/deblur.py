"""Deblurring: the main job."""

from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim._base import checks

from .imaging.job import restore
from .imaging.task import Source, Task, read


def run(config: DictConfig, folder: Path) -> float | None:
    """Restore a blurred image, real or simulated."""
    return restore(build, config, folder)


def build(data: DictConfig) -> Task:
    """A photograph also depends on the scene just beyond its edges, so that margin is estimated with it."""
    source = Source(data)
    if source.observed is not None and data.psf is None:
        raise ValueError("data.observed needs data.psf, the point spread function that blurred it")
    kernel = _kernel(data, source.shape)
    default = "circular" if source.observed is None else "valid"
    boundary = checks.one_of("data.boundary", data.boundary or default, ts.operators.convolution.BOUNDARIES)
    (top, bottom), (left, right) = (
        ((k - 1) // 2, k // 2) if boundary == "valid" else (0, 0) for k in kernel.shape[1:]
    )

    truth = source.truth
    if source.observed is None:
        operator = ts.operators.Convolution(kernel, source.shape, boundary)
        y, noise_std = source.simulate(operator)
    else:
        channels, height, width = source.shape
        operator = ts.operators.Convolution(
            kernel, (channels, top + height + bottom, left + width + right), boundary
        )
        y, noise_std = source.observed, source.real_noise_std()
    window = (slice(None), slice(top, top + y.shape[1]), slice(left, left + y.shape[2]))
    if truth is not None and truth.shape == operator.input_shape:
        truth = truth[window]
    start = torch.nn.functional.pad(y, (left, right, top, bottom), mode="replicate")
    return Task(operator, y, noise_std, start, y, truth, source.white, window)


def _kernel(data: DictConfig, shape: tuple[int, ...]) -> Tensor:
    """``(1 or channels, height, width)``, each summing to 1."""
    if data.psf is None:
        side = checks.count("data.blur_size", data.blur_size)
        key, psf = "data.blur_size", torch.ones(()).expand(1, side, side)
    else:
        key, psf = "data.psf", read(data, "psf").pixels
    if psf.shape[1] > shape[1] or psf.shape[2] > shape[2]:
        raise ValueError(
            f"{key}: the PSF, {psf.shape[2]}×{psf.shape[1]}, is larger than the image, {shape[2]}×{shape[1]}"
        )
    if len(psf) != shape[0] or not psf.flatten(1).any(1).all():  # such as a green spot for a colour image
        psf = psf.mean(0, keepdim=True)
    total = psf.sum((1, 2), keepdim=True)
    if not (total > 1e-6 * psf.abs().sum()).all():
        raise ValueError(f"{key}: the PSF must have a positive sum, but it sums to {total.min():.3g}")
    for dim in (1, 2):  # empty margins would only enlarge the problem; cutting both keeps the centre
        while psf.shape[dim] > 2 and not (psf.select(dim, 0).any() or psf.select(dim, -1).any()):
            psf = psf.narrow(dim, 1, psf.shape[dim] - 2)
    return (psf / total).float()
