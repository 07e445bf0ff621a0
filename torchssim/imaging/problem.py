"""A picture, with all that is known of how it was taken."""

import math
from dataclasses import dataclass, replace
from typing import Self

import scipy.ndimage
import torch
from torch import Tensor

from .._base.tensors import Value, like
from ..likelihoods import Gaussian, Likelihood
from ..operators import Identity, Mask, Operator
from .degradations import Degradation, Window
from .estimators.defects import filled
from .kernel import size_of
from .response import Response

__all__ = ["Problem", "check_size"]

_MIN_SIDE = 8


class Sensor(Likelihood):
    """Gaussian noise with a precision for each pixel, which is zero for a missing one.

    A saturated pixel says only that the light there was at least its value.
    """

    precision: Tensor
    saturated: Tensor

    def __init__(self, precision: Tensor, saturated: Tensor) -> None:
        super().__init__()
        self.register_value("precision", precision, "non-negative")
        self.register_buffer("saturated", saturated)

    def energy(self, z: Tensor, y: Tensor) -> Tensor:
        return self.curvature(z, y) / 2 * (z - y).square()

    def grad(self, z: Tensor, y: Tensor) -> Tensor:
        return self.curvature(z, y) * (z - y)

    def prox(self, z: Tensor, y: Tensor, step: Value) -> Tensor:
        return y + (z - y) / (1 + like(step, z) * self.curvature(z, y))

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.where(self.saturated & (z > y), 0, like(self.precision, z))

    def lipschitz(self, y: Tensor) -> Tensor:
        return like(self.precision, y)

    def guess(self, y: Tensor) -> Tensor:
        return y


@dataclass(frozen=True)
class Problem:
    """What a restoration starts from. The tensors are ``(channels, *spatial)``.

    Attributes:
        image: The picture on the encoded scale, with plausible values in the place of missing pixels.
        known: Which pixels were measured.
        saturated: Which of those reached the top of the sensor's range.
        degradation: The blur or the binning.
        response: How the encoded scale relates to light.
        level: The standard deviation of the white noise that does the same harm as the actual noise, which may be
            correlated and includes the PSF's error. It is on the encoded scale.
        sensor_std: The sensor's own share of that noise, as the standard deviation of one pixel.
        psf_error_std: The PSF's share of ``level``.
    """

    image: Tensor
    known: Tensor
    saturated: Tensor
    degradation: Degradation
    response: Response
    level: float
    sensor_std: float
    psf_error_std: float = 0.0

    @classmethod
    def simulated(
        cls, image: Tensor, degradation: Degradation, std: float, known: Tensor, response: Response
    ) -> Self:
        """Pose a problem with white noise of the known level ``std``, without diagnosing ``image``.

        Returns:
            The problem, in which no pixel is saturated.
        """
        return cls(filled(image, known), known, torch.zeros_like(known), degradation, response, std, std)

    def to(self, device: torch.device) -> Self:
        """Move the problem's tensors to ``device``.

        Returns:
            The same problem there.
        """
        return replace(
            self,
            image=self.image.to(device),
            known=self.known.to(device),
            saturated=self.saturated.to(device),
            degradation=self.degradation.to(device),
        )

    def tile(self, window: Window) -> "Problem":
        """Cut out the part of the picture in ``window``.

        Returns:
            That part's problem.
        """
        if self.image[window].shape == self.image.shape:
            return self
        return replace(
            self,
            image=self.image[window],
            known=self.known[window],
            saturated=self.saturated[window],
            degradation=self.degradation.of_tile(),
        )

    @property
    def is_plain(self) -> bool:
        """Whether all known pixels have the same Gaussian noise."""
        return self.response.is_linear and not self.saturated.any()

    @property
    def has_highlights(self) -> bool:
        """Whether saturated pixels come in patches, and not only here and there through noise."""
        return bool(in_patches(self.saturated).any())

    @property
    def noise_std(self) -> float:
        """The standard deviation of one pixel's noise, with the PSF's error, on the encoded scale."""
        return math.hypot(self.sensor_std, self.psf_error_std)

    def reported_noise_std(self) -> float:
        """Put :attr:`noise_std` on the scale of the user's picture.

        Returns:
            The root mean square over its pixels.
        """
        if self.response.is_linear or not self.response.stores_light:
            return self.noise_std
        return self.noise_std * float(self.response.noise_gain(self.image.detach()).square().mean().sqrt())

    def near_highlights(self) -> Tensor:
        """Find the saturated pixels, and those in their glare.

        Returns:
            A boolean tensor shaped like :attr:`image`.
        """
        return self.saturated | around_patches(self.saturated, self.degradation.kernel)

    def noise_in_light(self) -> Tensor:
        """Work out the noise of the decoded picture.

        Returns:
            Each pixel's standard deviation, shaped like :attr:`image`.
        """
        return self.level * self.response.noise_gain(self.image)

    def sensor(self, std: Tensor) -> Sensor:
        """Model the decoded picture, if its pixels have the noise ``std``.

        Returns:
            A likelihood that leaves out missing pixels, and takes saturated ones as lower bounds.
        """
        return Sensor(self.known / std.square(), self.saturated)

    def gaussian(self) -> tuple[Operator, Gaussian, Tensor]:
        """Write a problem that :attr:`is_plain` as a linear model with Gaussian noise.

        Returns:
            Its operator, its likelihood and its observation, which is shaped like :attr:`image`.
        """
        operator = self.degradation.operator(tuple(self.image.shape))
        if self.known.all():
            return operator, Gaussian(self.level), self.image
        mask = Mask(self.known)
        return (
            mask if isinstance(operator, Identity) else mask @ operator,
            Gaussian(self.level),
            mask(self.image),
        )


def check_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a picture ``(channels, *spatial)`` that is too small to restore."""
    if min(shape[-2:]) < _MIN_SIDE:
        raise ValueError(f"{name} is {size_of(shape)}: too small, as each side must be at least {_MIN_SIDE}")


def around_patches(marked: Tensor, kernel: Tensor | None) -> Tensor:
    """The pixels that ``kernel`` reaches from patches of marked pixels."""
    patches = in_patches(marked)
    if kernel is None or not patches.any():
        return patches
    reached = scipy.ndimage.maximum_filter(patches.numpy(force=True), (1, *kernel.shape[1:]))
    return torch.from_numpy(reached).to(marked.device)


def in_patches(marked: Tensor) -> Tensor:
    """The marked pixels that have at least three marked neighbours in their plane."""
    if not marked.any():
        return marked
    planes = marked.reshape(-1, *marked.shape[-2:]).float()
    counts = torch.nn.functional.avg_pool2d(planes, 3, 1, 1, divisor_override=1)
    return marked & (counts > 3.5).reshape(marked.shape)
