"""Restoring a picture in one call."""

import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import checks
from .._base.devices import explaining_float64
from .._base.engine import full_precision
from ..networks.weights import PriorNetworks
from . import kernel, pipeline
from .degradations import Binning, Blur, Degradation, default_boundary
from .diagnosis import Capture, Findings, diagnose, in_units, known_pixels
from .layout import Layout, as_tensor, indices
from .learned import Learned
from .method import LEVEL, Method
from .problem import Problem, check_size
from .response import from_gamma
from .total_variation import Sampling

_LOG = logging.getLogger("torchssim.imaging")


@dataclass(frozen=True)
class Restoration:
    """The result of :func:`restore`. Its pictures have the input's axes, and are arrays if the input was one.

    Attributes:
        mean: The restored picture.
        std: The standard deviation of each pixel's error.
        noise_std: The standard deviation of the picture's noise, with the PSF's error. A number, or one for each
            picture of a batch.
        converged: Whether the result can be trusted. A ``bool``, or one for each picture of a batch.
        method: ``"learned"``, or ``"skrock"`` for total variation.
        counts: How many pixels were ``missing``, ``hot``, ``dead`` and ``saturated``.
        notes: A sentence for each repair and choice that was made.
    """

    mean: Any
    std: Any
    noise_std: Any
    converged: Any
    method: str
    counts: dict[str, int]
    notes: tuple[str, ...]
    _bounds: tuple[Any, Any] = field(repr=False)
    _half_width: Callable[[float], float] = field(repr=False)

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """Give each pixel an interval that holds its true value with probability ``level``.

        Returns:
            ``(lower, upper)``, each shaped like ``mean``.
        """
        if not checks.positive("level", level) < 1:
            raise ValueError(f"level must be between 0 and 1, got {level}")
        stretch = self._half_width(level) / self._half_width(LEVEL)
        lower, upper = (self.mean + stretch * (bound - self.mean) for bound in self._bounds)
        return lower, upper


@explaining_float64("restore")
def restore(
    image: Any,
    psf: Any = None,
    *,
    mask: Any = None,
    factor: int = 1,
    noise_std: float | None = None,
    gamma: float | str | None = None,
    likelihood: str = "gaussian",
    boundary: str | None = None,
    learned: bool | None = None,
    weights: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Restoration:
    """Deblur, inpaint or enlarge a picture, with error bars, as the ``torchssim`` command does.

    It repairs the PSF, finds bad pixels, estimates the noise, restores the picture in tiles, and checks the fit.
    Gradients pass to ``image`` and ``psf``; what was found out about them counts as constant.

    Args:
        image: An array or tensor: ``(height, width)``, with up to four channels last or any number first, after any
            axes of a batch. With a 3-D PSF it is a stack, ``(depth, height, width)``. Unsigned 8-bit and 16-bit
            values are scaled to [0, 1]. NaN marks a missing pixel.
        psf: The point spread function, centred at ``size // 2``, with any sum: one for all, or one for each channel
            or picture along the image's axes. Without one, the picture is only denoised and inpainted.
        mask: True or white where pixels are known.
        factor: Enlarges a picture whose pixels are means over squares of this side.
        noise_std: The standard deviation of white noise; by default the noise is estimated. For an 8-bit or 16-bit
            picture, 1 or more is taken as counts.
        gamma: The power that turns stored values into light, or ``"srgb"``. By default they are light.
        likelihood: ``"poisson"`` for photon counts, in any units.
        boundary: As in :class:`~torchssim.operators.Convolution`. By default the scene beyond the edges is estimated.
        learned: Whether to use the learned prior, which can invent detail, or total variation with SK-ROCK. By
            default it is used for pictures that resemble photographs.
        weights: A file that ``experiment=train_prior`` wrote.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Returns:
        The picture with its error bars, in the input's units.

    Example:
        >>> import scipy.ndimage, skimage.data, skimage.util, torchssim as ts
        >>> sharp = skimage.data.camera()[100:196, 200:296] / 255
        >>> psf = ts.imaging.psf.motion(length=9, angle=30)
        >>> photo = skimage.util.random_noise(scipy.ndimage.convolve(sharp, psf), rng=0, var=0.005**2)
        >>> found = restore(photo, psf)
        >>> found.converged, bool(abs(found.mean - sharp).mean() < 0.5 * abs(photo - sharp).mean())
        (True, True)
    """
    pixels, full_scale = as_tensor("image", image)
    psf = None if psf is None else as_tensor("psf", psf)[0].to(pixels)
    layout = Layout.of(pixels, psf)
    pictures = layout.standard(pixels)
    batch_shape = pictures.shape[: -layout.num_spatial - 1]
    check_size("image", tuple(pictures.shape[len(batch_shape) :]))
    if not pictures.numel():
        raise ValueError(f"image is empty: it has shape {tuple(pixels.shape)}")
    _check_options(psf, factor, gamma, boundary, learned, weights)
    counts_photons = checks.one_of("likelihood", likelihood, ("gaussian", "poisson")) == "poisson"
    psfs = None if psf is None else layout.spread("psf", psf, batch_shape)
    masks = (
        None if mask is None else layout.spread("mask", as_tensor("mask", mask)[0].to(pixels), batch_shape)
    )

    notes: list[str] = []
    cases = []
    with full_precision():
        for index in indices(batch_shape):
            picture = pictures[index]
            shape = tuple(picture.shape)
            degradation = Degradation() if factor == 1 else Binning(factor)
            if psfs is not None:
                taps, repairs = kernel.prepare(psfs[index], shape)
                degradation = Blur(taps, boundary or default_boundary(picture, taps))
                notes += repairs
            known = None if masks is None else known_pixels("mask", masks[index], shape)
            white, capture = _capture(picture, known, full_scale, noise_std, gamma, counts_photons)
            cases.append(_Case(*diagnose(picture / white, degradation, capture), capture, white))
            notes += cases[-1].findings.notes

        objections = (pipeline.unlike_a_photograph(case.problem, case.capture) for case in cases)
        method: Method = Sampling(progress=progress)
        if pipeline.uses_learned_prior(True if weights is not None else learned, objections, notes):
            method = Learned(PriorNetworks.load(weights).to(pixels))
        notes = list(dict.fromkeys(notes))
        for note in notes:
            _LOG.info(note)
        outcomes = [
            pipeline.run(case.problem, method, case.capture, case.findings, progress) for case in cases
        ]

    def output(values: Tensor) -> Any:
        return values if isinstance(image, Tensor) else values.numpy(force=True)

    def joined(name: str) -> Any:
        parts = torch.stack(
            [case.white * outcome.maps[name] for case, outcome in zip(cases, outcomes, strict=True)]
        )
        return output(layout.original(parts.reshape(*batch_shape, *parts.shape[1:])))

    def per_picture(values: list[Any]) -> Any:
        return (
            output(torch.tensor(values, device=pixels.device).reshape(batch_shape))
            if batch_shape not in ((), (1,))
            else values[0]
        )

    return Restoration(
        mean=joined("mean"),
        std=joined("std"),
        noise_std=per_picture([case.white * case.problem.reported_noise_std() for case in cases]),
        converged=per_picture([outcome.converged for outcome in outcomes]),
        method=method.name,
        counts={kind: sum(case.findings.counts[kind] for case in cases) for kind in cases[0].findings.counts},
        notes=tuple(notes),
        _bounds=(joined("lower"), joined("upper")),
        _half_width=method.half_width,
    )


class _Case(NamedTuple):
    """One picture of a batch, in units of its ``white``."""

    problem: Problem
    findings: Findings
    capture: Capture
    white: float


def _capture(
    picture: Tensor,
    known: Tensor | None,
    full_scale: int | None,
    noise_std: float | None,
    gamma: float | str | None,
    counts_photons: bool,
) -> tuple[float, Capture]:
    """The value that counts as white, and the user's settings in that unit."""
    brightest = float(picture.detach().nan_to_num(0, 0, 0).abs().max())
    # A power of two stays the same under a small change of the picture, as the gradient assumes.
    white = 2.0 ** round(math.log2(pipeline.white_of(brightest)))
    return white, Capture(
        known=known,
        noise_std=None if noise_std is None else in_units("noise_std", noise_std, full_scale) / white,
        response=from_gamma(gamma, 1 / white if brightest <= 1.5 else brightest / white),
        counts_photons=counts_photons,
        quantization=0.0 if full_scale is None else 1 / (math.sqrt(12) * full_scale * white),
        full_scale=None if full_scale is None else 1 / white,
        is_eight_bit=full_scale == 255,
    )


def _check_options(
    psf: Tensor | None, factor: int, gamma: Any, boundary: str | None, learned: bool | None, weights: Any
) -> None:
    if checks.count("factor", factor) > 1 and psf is not None:
        raise ValueError("give psf or factor, not both")
    if boundary is not None and psf is None:
        raise ValueError("boundary has no effect without psf")
    if gamma is not None and psf is None and factor == 1:
        raise ValueError("gamma has no effect without psf or factor")
    if not isinstance(learned, bool | None):
        raise ValueError(f"learned must be True, False or None, got {learned!r}")
    if weights is not None and learned is False:
        raise ValueError("weights has no effect with learned=False")
