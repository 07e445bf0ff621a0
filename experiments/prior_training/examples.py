"""Restorations whose errors are known, from which the second network learns to predict them."""

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

import torchssim as ts
from torchssim.imaging import learned
from torchssim.imaging.degradations import Binning, Blur, Degradation
from torchssim.imaging.diagnosis import Capture, diagnose
from torchssim.imaging.problem import Problem
from torchssim.imaging.response import Response
from torchssim.networks import Denoiser

from .pictures import MIN_SIDE, Pictures

SIDE = 96
_NOISE_LEVELS = (0.001, 0.05)
_COLOUR_SHARE = 0.3
# Shrinking has made the photographs sharper than a camera's own pixels are, and has taken their grain out.
_SOFT_SHARE = 0.3
_GRAIN_SHARE = 0.35
# A patch is small. In a whole picture the brightness varies more, and most pixels are far from an edge, as they all
# are under a circular blur.
_SHADING_SHARE = 0.4
_CIRCULAR_SHARE = 0.55
_WRONG_PSF_SHARE = 0.3
_CORRELATED_SHARE = 0.12
_MAX_REACH = 13


def example(
    pictures: Pictures, denoiser: Denoiser, rng: np.random.Generator, adds_grain: bool = True
) -> Tensor:
    """One channel of a restored patch, ``(clues + traits + 1, 96, 96)``: what is known, and last its absolute error."""
    scene = pictures.patch(MIN_SIDE, 3 if rng.random() < _COLOUR_SHARE else 1)
    if rng.random() < _SOFT_SHARE:
        width = rng.uniform(0.5, 1.2)
        scene = torch.from_numpy(scipy.ndimage.gaussian_filter(scene.numpy(), (0, width, width)))
    if rng.random() < _GRAIN_SHARE and adds_grain:
        scene = scene + _log_uniform(0.002, 0.012, rng) * _noise(scene.shape, rng.uniform(0, 0.6), rng)
    if rng.random() < _SHADING_SHARE:
        scene = scene + rng.uniform(0, 0.3) * torch.linspace(0, 2 * torch.pi, MIN_SIDE).cos()
    problem, truth = _observed(scene, rng)
    device = next(denoiser.parameters()).device
    restored = learned.solve(problem.to(device), denoiser)
    window = problem.degradation.window(tuple(problem.image.shape))
    error = (restored.mode[window].cpu() - truth).abs()
    planes = torch.cat([restored.clues[:, :, *window[1:]].cpu(), error[:, None]], 1)
    top, left = (rng.integers(side - SIDE + 1) for side in error.shape[1:])
    return planes[rng.integers(len(planes)), :, top : top + SIDE, left : left + SIDE].clone()


def _observed(scene: Tensor, rng: np.random.Generator) -> tuple[Problem, Tensor]:
    """A picture of ``scene``, and the part of the scene that its restoration shows."""
    kind = rng.choice(["blur", "holes", "binning"], p=[0.7, 0.2, 0.1])
    degradation = Degradation()
    image = scene
    has_wrong_psf = kind == "blur" and rng.random() < _WRONG_PSF_SHARE
    if kind == "blur":
        psf = _shake(rng) if has_wrong_psf and rng.random() < 0.6 else _psf(rng)
        degradation = Blur(psf, "circular" if rng.random() < _CIRCULAR_SHARE else "valid")
        actual = _perturbed(psf, rng) if has_wrong_psf else psf
        image = ts.operators.Convolution(actual, scene.shape, degradation.boundary)(scene)
    elif kind == "binning":
        factor = int(rng.choice([2, 2, 3, 4]))
        degradation = Binning(factor, (MIN_SIDE % factor,) * 2)
        image = ts.operators.Downsample(scene.shape, factor)(scene)
    std = _log_uniform(_NOISE_LEVELS[0], 0.01 if has_wrong_psf else _NOISE_LEVELS[1], rng)
    is_correlated = rng.random() < _CORRELATED_SHARE
    image = image + std * _noise(image.shape, rng.uniform(0.4, 0.9) * is_correlated, rng)
    has_holes = kind == "holes" or rng.random() < 0.04
    known = _known(image.shape, rng) if has_holes else torch.ones_like(image, dtype=torch.bool)
    truth = scene[degradation.window(tuple(image.shape))]
    if (has_wrong_psf or is_correlated) and not has_holes:
        problem, _ = diagnose(image, degradation, Capture())
        # A PSF that has been turned has another margin.
        if problem.degradation is degradation:
            return problem, truth
    return Problem.simulated(
        image, degradation, std * float(rng.lognormal(0, 0.05)), known, Response()
    ), truth


def _psf(rng: np.random.Generator) -> Tensor:
    named = ts.imaging.psf
    kind = rng.choice(7)
    if kind == 0:
        return named.gaussian(_log_uniform(0.5, 3, rng))[None]
    if kind == 1:
        return named.disk(_log_uniform(1, 8, rng))[None]
    if kind == 2:
        return named.motion(rng.uniform(3, 24), rng.uniform(0, 180))[None]
    if kind == 3:
        side = int(rng.integers(2, 10))
        return torch.ones(1, side, side) / side**2
    return named.airy(rng.uniform(1.5, 3))[None] if kind == 4 and rng.random() < 0.5 else _shake(rng)


def _shake(rng: np.random.Generator) -> Tensor:
    """The trace of a smooth random path."""
    path = scipy.ndimage.gaussian_filter1d(rng.normal(size=(2, 600)), rng.uniform(15, 90)).cumsum(1)
    path -= path.mean(1, keepdims=True)
    reach = int(rng.integers(4, _MAX_REACH + 1))
    path *= (reach - 1) / abs(path).max()
    places = np.arange(-reach, reach + 1)
    width = rng.uniform(0.35, 0.8)
    rows, columns = np.exp(-((places[:, None] - path[:, None]) ** 2) / (2 * width**2))
    trace = rows @ columns.T
    return torch.from_numpy(trace / trace.sum()).float()[None]


def _perturbed(psf: Tensor, rng: np.random.Generator) -> Tensor:
    """As a measured PSF differs from the actual one: in its weights, and in its sharpness."""
    factors = (_log_uniform(0.1, 0.8, rng) * _noise(psf.shape, rng.uniform(0, 1), rng)).exp()
    width = rng.uniform(0, 0.5)
    actual = torch.from_numpy(scipy.ndimage.gaussian_filter((psf * factors).numpy(), (0, width, width)))
    return _centred_like(actual / actual.sum(), psf)


def _centred_like(kernel: Tensor, other: Tensor) -> Tensor:
    """Tilted until its centroid is the other's. No picture can reveal a shift of the scene, so it is no error."""
    places = torch.from_numpy(np.indices(kernel.shape[1:])).flatten(1).float()
    offsets = places - (places @ kernel.flatten())[:, None]
    covariance = offsets * kernel.flatten() @ offsets.T + 1e-3 * torch.eye(2)
    tilt = torch.linalg.solve(covariance, places @ (other - kernel).flatten())
    return kernel * (1 + tilt @ offsets).view_as(kernel)


def _known(shape: torch.Size, rng: np.random.Generator) -> Tensor:
    """Scattered pixels, blots, or scratches are missing."""
    kind = rng.choice(3, p=[0.5, 0.25, 0.25])
    field = _noise((1, *shape[1:]), rng.uniform(2, 8) * (kind > 0), rng)
    field = field.abs() if kind == 2 else field
    return (field > field.quantile(rng.uniform(0.03, 0.3 if kind else 0.85))).expand(shape)


def _noise(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> Tensor:
    """With unit variance, and smoothed by a Gaussian of this width."""
    values = scipy.ndimage.gaussian_filter(rng.normal(size=shape), (0, width, width))
    return torch.from_numpy(values / values.std()).float()


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
