"""Deblurring: the main job."""

import sys
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchssim import checks
from torchssim.experiments.imaging.cases import Damage
from torchssim.experiments.imaging.inputs import Inputs, Part, named_psf
from torchssim.experiments.imaging.picture_job import restore
from torchssim.experiments.imaging.task import Source, Task, read
from torchssim.imaging.degradations import BOUNDARIES, Blur, default_boundary
from torchssim.imaging.kernel import prepare, size_of

_NEEDS_PSF = (
    "data.observed needs data.psf, the point spread function that blurred it: a file, or such as gaussian:1.5"
)


def run(config: DictConfig, folder: Path) -> float | None:
    """Restore a blurred image, real or simulated."""
    return restore(damage, build, config, folder)


def damage(data: DictConfig, inputs: Inputs, part: Part) -> Damage:
    """The blur. A photograph also depends on the scene just beyond its edges, so that margin is estimated with it."""
    if inputs.observed is not None and inputs.psf is None:
        raise ValueError(_NEEDS_PSF)
    picture = inputs.main[part]
    psf = None if inputs.psf is None else inputs.part_of("psf", inputs.psf, part)
    kernel, notes = _kernel(data, psf, tuple(picture.shape))
    default = "circular" if inputs.observed is None else default_boundary(picture, kernel)
    return Damage(Blur(kernel, _boundary(data, default)), notes=tuple(notes))


def build(data: DictConfig) -> Task:
    """The same problem as one operator and a Gaussian noise level, for a picture without faults."""
    source = Source(data)
    if source.observed is not None and data.psf is None:
        raise ValueError(_NEEDS_PSF)
    named = named_psf(data.psf)
    psf = None if data.psf is None else read(data, "psf").pixels if named is None else named[None]
    kernel, notes = _kernel(data, psf, source.shape)
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    blur = Blur(kernel, _boundary(data, "circular" if source.observed is None else "valid"))
    shape = blur.picture_shape(source.shape) if source.observed is None else source.shape
    operator = blur.operator(shape)
    y, noise_std = (
        source.simulate(operator) if source.observed is None else (source.observed, source.real_noise_std())
    )
    truth = source.truth
    if truth is not None and truth.shape == operator.input_shape:
        truth = truth[blur.window(shape)]
    return Task(operator, y, noise_std, blur.enlarge(y), y, truth, source.white, blur.window(shape))


def _boundary(data: DictConfig, default: str) -> str:
    return checks.one_of("data.boundary", data.boundary or default, BOUNDARIES)


def _kernel(data: DictConfig, psf: Tensor | None, shape: tuple[int, ...]) -> tuple[Tensor, list[str]]:
    """Without a ``psf``, that of a uniform blur."""
    key = "data.blur_size" if psf is None else "data.psf"
    if psf is None:
        side = checks.count(key, data.blur_size)
        if side > min(shape[1:]):
            raise ValueError(f"{key}: the PSF, {side}×{side}, is larger than the image, {size_of(shape)}")
        psf = torch.ones(1, side, side, dtype=torch.float64)
    try:
        kernel, notes = prepare(psf, shape)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    return kernel.float(), notes
