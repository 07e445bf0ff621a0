"""Inpainting: filling in missing pixels."""

from pathlib import Path

import scipy.ndimage
import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments.imaging.cases import Damage
from torchssim.experiments.imaging.inputs import Inputs, Part
from torchssim.experiments.imaging.picture_job import restore
from torchssim.experiments.imaging.task import Source, Task, read
from torchssim.imaging.degradations import Degradation
from torchssim.imaging.diagnosis import known_pixels

_NEEDS_MASK = "data.observed needs data.mask, an image that is white where pixels are known"


def run(config: DictConfig, folder: Path) -> float | None:
    """Restore an image with missing pixels, real or simulated."""
    return restore(damage, build, config, folder)


def damage(data: DictConfig, inputs: Inputs, part: Part) -> Damage:
    """Without a mask, a real picture lacks its NaN pixels, and a simulated one lacks random ones."""
    if inputs.observed is not None and inputs.mask is None and inputs.observed.isfinite().all():
        raise ValueError(_NEEDS_MASK)
    is_random = inputs.observed is None and inputs.mask is None
    return Damage(Degradation(), _known(data, tuple(inputs.main[part].shape)) if is_random else None)


def build(data: DictConfig) -> Task:
    """The engines start with each missing pixel set to the nearest known one."""
    source = Source(data)
    if source.observed is not None and data.mask is None:
        raise ValueError(_NEEDS_MASK)
    known = _known(data, source.shape)
    operator = ts.operators.Mask(known, source.shape)
    if source.observed is None:
        y, noise_std = source.simulate(operator)
    else:
        y = operator(source.observed)
        noise_std = source.real_noise_std(known)
    shown = operator.adjoint(y)
    rows, columns = scipy.ndimage.distance_transform_edt(
        ~known[0].numpy(), return_distances=False, return_indices=True
    )
    return Task(operator, y, noise_std, shown[:, rows, columns], shown, source.truth, source.white)


def _known(data: DictConfig, shape: tuple[int, ...]) -> Tensor:
    if data.mask is None:
        return torch.rand(1, *shape[1:]) < checks.fraction("data.keep", data.keep)
    return known_pixels("data.mask", read(data, "mask").pixels, shape)
