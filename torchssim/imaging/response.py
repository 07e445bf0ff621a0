"""How the values that a prior works on relate to light, in which the blur is linear.

On the encoded scale the noise has the same level everywhere: it is the file's own scale for a picture with a gamma,
and the square root for photon counts.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base import checks

__all__ = ["Photons", "Response", "from_gamma"]

_TOE = 0.05  # as a share of white: below it, a curve's slope is taken to level off
_TINY = 1e-9


@dataclass(frozen=True)
class Response:
    """A linear one."""

    is_linear = True
    stores_light = True
    """Whether the user's picture and the result hold light, rather than encoded values."""

    def decode(self, encoded: Tensor) -> Tensor:
        """Turn stored values into light.

        Returns:
            A tensor shaped like ``encoded``.
        """
        return encoded

    def encode(self, light: Tensor) -> Tensor:
        """Turn light into stored values.

        Returns:
            A tensor shaped like ``light``.
        """
        return light

    def slope(self, encoded: Tensor) -> Tensor:
        """Differentiate :meth:`decode`.

        Returns:
            The slope, kept away from zero, shaped like ``encoded``.
        """
        return torch.ones_like(encoded)

    def noise_gain(self, encoded: Tensor) -> Tensor:
        """Say how decoding a picture amplifies its noise.

        Returns:
            The noise in light over the noise on the encoded scale, shaped like ``encoded``.
        """
        return self.slope(encoded)


@dataclass(frozen=True)
class Gamma(Response):
    """Light is the stored value to the power ``gamma``."""

    gamma: float
    is_linear = False
    stores_light = False

    def decode(self, encoded: Tensor) -> Tensor:
        return _signed_power(encoded, self.gamma)

    def encode(self, light: Tensor) -> Tensor:
        return _signed_power(light, 1 / self.gamma)

    def slope(self, encoded: Tensor) -> Tensor:
        return self.gamma * (encoded.square() + _TOE**2) ** ((self.gamma - 1) / 2)


@dataclass(frozen=True)
class SRGB(Response):
    """The curve of IEC 61966-2-1, for a picture whose full white is ``white``."""

    white: float = 1.0
    is_linear = False
    stores_light = False

    def decode(self, encoded: Tensor) -> Tensor:
        value = encoded / self.white
        return torch.where(value > 0.04045, ((value.clamp_min(0.04) + 0.055) / 1.055) ** 2.4, value / 12.92)

    def encode(self, light: Tensor) -> Tensor:
        curved = 1.055 * light.clamp_min(0.003) ** (1 / 2.4) - 0.055
        return self.white * torch.where(light > 0.0031308, curved, 12.92 * light)

    def slope(self, encoded: Tensor) -> Tensor:
        value = (encoded / self.white).clamp_min(0.04045)
        return 2.4 / 1.055 * ((value + 0.055) / 1.055) ** 1.4 / self.white


@dataclass(frozen=True)
class Photons(Response):
    """The variance of a pixel is gain·(light − dark), and its encoded value is Anscombe's square root."""

    gain: float
    dark: float = 0.0
    is_linear = False

    def decode(self, encoded: Tensor) -> Tensor:
        return _signed_power(encoded, 2) + self.dark - 3 / 8 * self.gain

    def encode(self, light: Tensor) -> Tensor:
        return _signed_power(light - self.dark + 3 / 8 * self.gain, 0.5)

    def slope(self, encoded: Tensor) -> Tensor:
        return 2 * encoded.clamp_min((3 / 8 * self.gain) ** 0.5)

    def noise_gain(self, encoded: Tensor) -> Tensor:
        """Judge each pixel's noise by the light around it. With its own count, low counts would weigh more than high
        ones.

        Returns:
            The noise in light over the noise on the encoded scale, shaped like ``encoded``.
        """
        expected = mean_around(self.decode(encoded)) - self.dark
        return 2 * (expected.relu() + self.gain / 8).sqrt()


def from_gamma(gamma: float | str | None, white: float = 1.0) -> Response:
    """Interpret a user's ``gamma``: a power, ``"srgb"``, or ``None`` for values that are light.

    Returns:
        The response that maps stored values to light.
    """
    if isinstance(gamma, str) and gamma.lower() == "srgb":
        return SRGB(white)
    if isinstance(gamma, str):
        raise ValueError(f"gamma must be a number or srgb, got {gamma!r}")
    if gamma is None or checks.positive("gamma", gamma) == 1:
        return Response()
    if not 1 < gamma <= 4:
        raise ValueError(f"gamma is the power that turns stored values into light, from 1 to 4; got {gamma}")
    return Gamma(float(gamma))


def mean_around(image: Tensor) -> Tensor:
    """The mean of the 24 pixels around each, in its plane."""
    planes = image.reshape(-1, *image.shape[-2:])
    means = torch.nn.functional.avg_pool2d(
        torch.nn.functional.pad(planes, (2, 2, 2, 2), mode="reflect"), 5, 1
    )
    return ((25 * means - planes) / 24).reshape(image.shape)


def _signed_power(values: Tensor, power: float) -> Tensor:
    return values * (values.abs() + _TINY) ** (power - 1)
