"""Point spread functions by name, for when there is no measured one.

Each is a float32 tensor ``(size, size)`` of odd size that sums to 1. Sizes are in pixels.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base import checks

__all__ = ["airy", "disk", "gaussian", "motion"]

_MAX_REACH = 512
_FIRST_ZERO_OF_J1 = 3.8317059702


def gaussian(std: float) -> Tensor:
    """A Gaussian spot, sampled at the pixels' centres. Its full width at half maximum is 2.355·``std``.

    Returns:
        The PSF, ``(height, width)`` with odd sides, which sums to 1.
    """
    places = _places("std", 4 * checks.positive("std", std))
    line = (-((places / std) ** 2) / 2).exp()
    return _normalized(torch.outer(line, line))


def disk(radius: float) -> Tensor:
    """A lens out of focus: each pixel holds the share of a uniform disk that falls on it.

    Returns:
        The PSF, ``(height, width)`` with odd sides, which sums to 1.
    """
    checks.positive("radius", radius)
    return _integrated("radius", radius - 0.5, lambda distance: (distance <= max(radius, 0.5)).double())


def airy(radius: float) -> Tensor:
    """A perfect lens with a round aperture, up to its fifth dark ring.

    Args:
        radius: The radius of the first dark ring: 1.22·wavelength·f-number, or 0.61·wavelength/NA, over
            the pixel's size.

    Returns:
        The PSF, ``(height, width)`` with odd sides, which sums to 1.
    """

    def intensity(distance: Tensor) -> Tensor:
        phase = (_FIRST_ZERO_OF_J1 * distance / radius).clamp_min(1e-9)
        return (2 * torch.special.bessel_j1(phase) / phase).square()

    return _integrated("radius", 4.3 * checks.positive("radius", radius), intensity)


def motion(length: float, angle: float = 0.0) -> Tensor:
    """Steady motion along a line.

    Args:
        length: The streak's length; a whole, odd ``length`` along an axis gives that many equal pixels.
        angle: In degrees, anticlockwise from the horizontal as the picture is shown, with its first row on top.

    Returns:
        The PSF, ``(height, width)`` with odd sides, which sums to 1.
    """
    if isinstance(angle, bool) or not isinstance(angle, int | float) or not math.isfinite(angle):
        raise ValueError(f"angle must be a number of degrees, got {angle!r}")
    half = max(0.0, checks.positive("length", length) - 1) / 2
    places = _places("length", half)
    right = places
    up = -places[:, None]
    cosine = math.cos(math.radians(angle))
    sine = math.sin(math.radians(angle))
    beyond_end = ((right * cosine + up * sine).abs() - half).relu()
    beside = up * cosine - right * sine
    return _normalized((1 - 1e-9 - torch.hypot(beyond_end, beside)).relu())


def _places(name: str, reach: float) -> Tensor:
    if reach > _MAX_REACH:
        raise ValueError(
            f"{name} is too large: a named PSF reaches at most {_MAX_REACH} pixels from its centre"
        )
    return torch.arange(-math.ceil(reach), math.ceil(reach) + 1, dtype=torch.float64, device="cpu")


def _integrated(name: str, reach: float, profile: Callable[[Tensor], Tensor]) -> Tensor:
    """The mean of a round ``profile`` over each pixel."""
    places = _places(name, max(reach, 0))
    count = max(1, min(15, 1500 // len(places)))
    fine = (places[:, None] + (torch.arange(count).to(places) + 0.5) / count - 0.5).flatten()
    values = profile(torch.hypot(fine[:, None], fine))
    return _normalized(torch.nn.functional.avg_pool2d(values[None], count)[0])


def _normalized(psf: Tensor) -> Tensor:
    return (psf / psf.sum()).float()
