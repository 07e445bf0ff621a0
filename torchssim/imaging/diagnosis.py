"""Finds out from a real picture how it was taken: its bad pixels, its noise, and how far its PSF can be trusted."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import checks
from . import noise
from .degradations import Blur, Degradation
from .estimators import colours, defects, orientation, photons, spectrum
from .kernel import size_of
from .noise import Noise
from .problem import Problem, around_patches
from .response import Photons, Response, mean_around

__all__ = ["Capture", "Findings", "diagnose", "in_units", "known_pixels"]

_SAMPLE_PIXELS = 2**20
_MIN_SIDE_FOR_SPECTRUM = 24
_MIN_KNOWN_FOR_SPECTRUM = 0.5
_CLEARLY_NOISIER = 1.12
_TYPICAL_FREQUENCY = 0.125


@dataclass(frozen=True)
class Capture:
    """What the user or the file says of a picture. Values are in its units.

    Attributes:
        known: The pixels that were measured, if not all; it broadcasts against the picture.
        noise_std: The level of white noise. It is then not estimated.
        response: How the stored values relate to light.
        counts_photons: Whether the noise is Poisson's.
        photons: The gain of the photon counts, if it is known.
        quantization: The standard deviation of the error that storing the picture added.
        full_scale: The largest value that its file can hold.
        is_eight_bit: Whether it was stored for display, as photographs are.
    """

    known: Tensor | None = None
    noise_std: float | None = None
    response: Response = field(default_factory=Response)
    counts_photons: bool = False
    photons: Photons | None = None
    quantization: float = 0.0
    full_scale: float | None = None
    is_eight_bit: bool = False

    def __post_init__(self) -> None:
        if self.counts_photons and not (self.response.is_linear and self.noise_std is None):
            raise ValueError(
                "photon counts are linear and give their own noise level, so leave gamma and noise_std out"
            )


def in_units(name: str, std: float, full_scale: int | None) -> float:
    """Check a user's noise level. For a picture whose counts were scaled to [0, 1], 1 or more is in counts.

    Returns:
        The standard deviation on the picture's scale.
    """
    return std / full_scale if checks.positive(name, std) >= 1 and full_scale else float(std)


def known_pixels(name: str, mask: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Read a user's ``mask``, ``(channels, *spatial)``, for a picture of this ``shape``.

    Returns:
        A boolean tensor ``(1, *spatial)``, which is true where the mask is nearer white than black.
    """
    if (
        any(size not in (1, side) for size, side in zip(mask.shape[1:-2], shape[1:-2], strict=True))
        or mask.shape[-2:] != shape[-2:]
    ):
        raise ValueError(f"{name} is {size_of(mask.shape)}, but the image is {size_of(shape)}")
    grey = mask.nan_to_num().mean(0, keepdim=True)
    if grey.max() <= 0:
        raise ValueError(f"{name} is black everywhere, so no pixel is known")
    return grey > grey.max() / 2


@dataclass
class Findings:
    """What was found out about a picture.

    Attributes:
        notes: A sentence for each thing that was done about it.
        counts: How many pixels are ``missing``, ``hot``, ``dead`` and ``saturated``.
        estimated_std: The standard deviation of the sensor's noise, by the picture alone.
        spectrum_fit: For a blurred plane.
    """

    notes: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    estimated_std: float | None = None
    spectrum_fit: spectrum.SpectrumFit | None = None


def diagnose(image: Tensor, degradation: Degradation, capture: Capture) -> tuple[Problem, Findings]:
    """Find the bad pixels and the noise of ``image``, ``(channels, *spatial)``. NaN and infinity mark missing pixels.

    The findings are decisions and rounded numbers, so gradients pass through the picture and the PSF alone.

    Returns:
        The problem that a method restores, and what was found.
    """
    findings = Findings()
    known = image.isfinite() if capture.known is None else image.isfinite() & capture.known
    if not known.flatten(1).any(1).all():
        raise ValueError("no pixel is known" if not known.any() else "one of the channels has no known pixel")
    image = defects.filled(image, known)
    if (image == image.flatten(1)[:, 0].reshape(-1, *(1,) * (image.ndim - 1))).all():
        raise ValueError("the picture has the same value in every pixel, so there is nothing to restore")
    kernel = None if degradation.kernel is None else _array(degradation.kernel)
    response = capture.response
    if capture.counts_photons:
        response = capture.photons or photons.calibrate(_array(image), _array(known))
    image, known, saturated = _without_defects(image, known, kernel, response, capture, findings)

    encoded = response.encode(image) if response.stores_light else image
    values = _array(_stabilized(image, response))
    usable = _array(known & ~saturated)
    floor = max(
        0.0 if capture.counts_photons else capture.quantization, noise.LEAST_SHARE * float(values.std())
    )
    sensor = _sensor_noise(values, usable, kernel, floor, is_needed=capture.noise_std is None)
    findings.estimated_std = None if sensor is None else sensor.std
    light = _array(image if response.stores_light else response.decode(image))
    gain = 1.0 if response.is_linear else float(response.noise_gain(encoded.detach()).square().mean().sqrt())
    # The glare of a few lights would outweigh the rest of the picture's spectrum.
    usable &= ~_array(around_patches(saturated, degradation.kernel))
    level, psf_error = (
        (floor, 0.0) if sensor is None else _levels(light, usable, kernel, sensor, gain, findings)
    )
    if isinstance(degradation, Blur) and orientation.turned_fits_better(
        light, usable, _array(degradation.psf), gain * level
    ):
        degradation = replace(degradation, psf=_turned(degradation.psf))
        findings.notes.append(
            "The PSF has been turned by 180°, as it fits far better so. It may have been saved for correlation."
        )
    problem = Problem(encoded, known, saturated, degradation, response, level, level)
    if capture.noise_std is not None:
        return replace(problem, level=capture.noise_std, sensor_std=capture.noise_std), findings
    assert sensor is not None
    if sensor.direction is not None:
        findings.notes.append("The noise is shared by the channels, or differs between them.")
    if sensor.noise.correlated:
        findings.notes.append(
            "The noise is correlated between pixels, as demosaicing and resampling leave it."
        )
    if psf_error:
        findings.notes.append("The PSF does not explain the picture exactly, and its error counts as noise.")
    if psf_error and capture.is_eight_bit and response.is_linear:
        findings.notes.append(
            "If the picture's values are not linear in light, as in most photographs, give gamma."
        )
    problem = replace(
        problem, level=_rounded(level), sensor_std=_rounded(sensor.std), psf_error_std=_rounded(psf_error)
    )
    return problem, findings


def _without_defects(
    image: Tensor,
    known: Tensor,
    kernel: np.ndarray | None,
    response: Response,
    capture: Capture,
    findings: Findings,
) -> tuple[Tensor, Tensor, Tensor]:
    """The picture with its bad pixels filled in, the pixels that remain known, and the saturated ones."""
    values = _array(_stabilized(image, response))
    rough = max(
        _quick_noise(values, _array(known)) or 0.0, capture.quantization, noise.LEAST_SHARE * values.std()
    )
    encoded = response.encode(image) if response.stores_light else image
    outliers = defects.outliers(_array(encoded), _array(known), kernel, rough)
    if outliers.any():
        # The quick estimate sees only a part of correlated noise, whose own peaks then pass for defects.
        good = _array(known) & ~outliers
        sensor = noise.estimate(
            _array(defects.filled(torch.from_numpy(values), torch.from_numpy(good))), good, kernel
        )
        if sensor is not None and sensor.correlated and sensor.std > rough:
            outliers = defects.outliers(_array(encoded), _array(known), kernel, sensor.std)
    bad = torch.from_numpy(outliers).to(known.device)
    repaired = defects.filled(image, known & ~bad) if bad.any() else image
    at_top = defects.saturated(_array(image), _array(known & ~bad), capture.full_scale, capture.quantization)
    saturated = torch.from_numpy(at_top).to(known.device)
    kinds = {
        "missing": ~known,
        "hot": bad & (image > repaired),
        "dead": bad & (image <= repaired),
        "saturated": saturated,
    }
    findings.counts = {kind: int(pixels.any(0).sum()) for kind, pixels in kinds.items()}
    if any(findings.counts.values()):
        listed = ", ".join(f"{count:,} {kind}" for kind, count in findings.counts.items() if count)
        findings.notes.append(f"Pixels left out of the fit: {listed}.")
    return repaired, known & ~bad, saturated


def _stabilized(image: Tensor, response: Response) -> Tensor:
    """The picture on a scale where its noise has one level. The square root itself fails at low counts."""
    if not isinstance(response, Photons):
        return image
    expected = (mean_around(image.detach()) - response.dark).relu() + response.dark
    encoded = response.encode(expected)
    return encoded + (image.detach() - expected) / response.noise_gain(response.encode(image.detach()))


def _quick_noise(values: np.ndarray, known: np.ndarray) -> float | None:
    """By a band of rows from each plane of a large picture."""
    planes, marks = (torch.from_numpy(array).flatten(0, -3) for array in (values, known))
    rows = max(8, _SAMPLE_PIXELS // (len(planes) * planes.shape[2]))
    top = max(0, planes.shape[1] - rows) // 2
    for band in (slice(top, top + rows), slice(None)):
        try:
            return noise.estimate_noise(planes[:, band], marks[:, band])
        except ValueError:
            continue
    return None


class _Sensor(NamedTuple):
    """The noise of every channel, or that along the noisiest ``direction`` in colour space."""

    noise: Noise
    direction: colours.Direction | None = None

    @property
    def excess(self) -> float:
        """The variance of ``noise`` over that of a channel."""
        return 1.0 if self.direction is None else self.direction.excess

    @property
    def std(self) -> float:
        """Of one pixel, as the root mean square over the channels."""
        return self.noise.std / self.excess**0.5


def _sensor_noise(
    values: np.ndarray, usable: np.ndarray, kernel: np.ndarray | None, floor: float, is_needed: bool
) -> _Sensor | None:
    common = noise.estimate(values, usable, kernel)
    if common is None and (std := _quick_noise(values, usable)) is not None:
        common = Noise(std)
    if common is None and is_needed:
        raise ValueError(
            "the noise level cannot be estimated, as no 3×3 block is fully known; give noise_std"
        )
    if common is None:
        return None
    if common.std < floor:
        common = Noise(floor)
    if kernel is not None and values.ndim == 3 and len(values) > 1:
        direction = colours.noisiest(values, usable)
        worst = noise.estimate(*direction.component(values, usable, kernel))
        if worst is not None and worst.std > _CLEARLY_NOISIER * common.std:
            return _Sensor(worst, direction)
    return _Sensor(common)


def _levels(
    light: np.ndarray,
    usable: np.ndarray,
    kernel: np.ndarray | None,
    sensor: _Sensor,
    gain: float,
    findings: Findings,
) -> tuple[float, float]:
    """The equivalent white level of all noise, and the PSF's share of it. Noise is ``gain`` times larger in light."""
    if kernel is None or light.ndim > 3 or min(light.shape[1:]) < _MIN_SIDE_FOR_SPECTRUM:
        place = round(64 * _TYPICAL_FREQUENCY)
        return math.sqrt(sensor.noise.spectrum(64, 64)[place, place]), 0.0
    if sensor.direction is not None:
        light, usable, kernel = sensor.direction.component(light, usable, kernel)
    fitted = spectrum.fit(light / gain, usable, kernel, sensor.noise)
    if usable.mean() < _MIN_KNOWN_FOR_SPECTRUM:
        return fitted.sensor_level, 0.0
    findings.spectrum_fit = fitted
    psf_error = fitted.psf_error_level / sensor.excess**0.5  # that of one channel
    return math.hypot(fitted.sensor_level, psf_error), psf_error


def _turned(kernel: Tensor) -> Tensor:
    """Turned about its centre, which for an even size is off the middle."""
    padding = [width for size in reversed(kernel.shape[1:]) for width in (0, 1 - size % 2)]
    return torch.nn.functional.pad(kernel, padding).flip(tuple(range(1, kernel.ndim)))


def _rounded(value: float) -> float:
    """To about 1%, so that a small change in the picture leaves it as it is, and gradients are exact."""
    return 2 ** (round(32 * math.log2(value)) / 32) if value else 0.0


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)
