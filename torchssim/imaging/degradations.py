"""What came between the scene and the picture. Both are ``(channels, *spatial)``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base import checks
from ..operators import Convolution, Downsample, Identity, Operator
from ..operators.convolution import BOUNDARIES

__all__ = ["BOUNDARIES", "Binning", "Blur", "Degradation", "default_boundary"]

Window = tuple[slice, ...]


@dataclass(frozen=True)
class Degradation:
    """No blur and no binning, as in inpainting. Subclasses add one of them."""

    factor = 1
    """How many of the result's pixels lie along one of the picture's."""
    remainder = (0, 0)
    """How many rows and columns at the end of the result the picture does not show."""

    @property
    def kernel(self) -> Tensor | None:
        """The blur, if there is one."""
        return None

    def operator(self, shape: tuple[int, ...]) -> Operator:
        """Build the map from the scene to a picture of this ``shape``.

        Returns:
            An operator whose input is the scene, with its margins.
        """
        return Identity(shape)

    def picture_shape(self, scene_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Work out how large the picture of a scene is.

        Returns:
            The picture's shape, ``(channels, *spatial)``.
        """
        return scene_shape

    def enlarge(self, image: Tensor) -> Tensor:
        """Put a picture on the scene's grid.

        Returns:
            A rough scene, ``(channels, *spatial)`` with the scene's sides.
        """
        return image

    def window(self, shape: tuple[int, ...]) -> Window:
        """Find the result within the scene of a picture of this ``shape``. The rest is a margin beyond the picture.

        Returns:
            Slices that index the scene.
        """
        return (slice(None),)

    def of_tile(self) -> "Degradation":
        """Adapt the degradation to a part of the picture.

        Returns:
            The degradation of a tile, whose scene continues beyond its edges.
        """
        return self

    def to(self, device: torch.device) -> "Degradation":
        """Move the degradation's tensors to ``device``.

        Returns:
            The same degradation there.
        """
        return self


@dataclass(frozen=True)
class Blur(Degradation):
    """Convolution with ``psf``, ``(1 or channels, *sizes)``.

    With the boundary ``"valid"``, the scene just beyond the picture's edges is estimated with it.
    """

    psf: Tensor
    boundary: str = "valid"

    def __post_init__(self) -> None:
        checks.one_of("boundary", self.boundary, BOUNDARIES)

    @property
    def kernel(self) -> Tensor:
        return self.psf

    @property
    def margins(self) -> list[tuple[int, int]]:
        """Before and after the picture, along each spatial axis."""
        return [
            ((size - 1) // 2, size // 2) if self.boundary == "valid" else (0, 0)
            for size in self.psf.shape[1:]
        ]

    def operator(self, shape: tuple[int, ...]) -> Operator:
        sides = (side + sum(margin) for side, margin in zip(shape[1:], self.margins, strict=True))
        return Convolution(self.psf, (shape[0], *sides), self.boundary)

    def picture_shape(self, scene_shape: tuple[int, ...]) -> tuple[int, ...]:
        pairs = zip(scene_shape[1:], self.margins, strict=True)
        return (scene_shape[0], *(side - sum(margin) for side, margin in pairs))

    def enlarge(self, image: Tensor) -> Tensor:
        padding = [width for margin in reversed(self.margins) for width in margin]
        return torch.nn.functional.pad(image, padding, mode="replicate")

    def window(self, shape: tuple[int, ...]) -> Window:
        pairs = zip(shape[1:], self.margins, strict=True)
        return (slice(None), *(slice(before, before + side) for side, (before, _) in pairs))

    def of_tile(self) -> "Blur":
        return Blur(self.psf)

    def to(self, device: torch.device) -> "Blur":
        return Blur(self.psf.to(device), self.boundary)


def default_boundary(image: Tensor, kernel: Tensor) -> str:
    """Choose the boundary condition for deblurring ``image``, of shape ``(channels, *spatial)``.

    A stack's PSF is often as large as the stack, so that margins would make the problem eight times larger.

    Returns:
        ``"circular"`` for a stack that continues across its opposite faces, and else ``"valid"``.
    """
    if image.ndim == 3:
        return "valid"
    values = image.detach().nan_to_num(0, 0, 0)
    for dim in (dim for dim in range(1, image.ndim) if kernel.shape[dim] > 1):
        first, second, last = (values.select(dim, index) for index in (0, 1, -1))
        if image.shape[dim] < 4 or (first - last).square().mean() > 2 * (first - second).square().mean():
            return "valid"
    return "circular"


@dataclass(frozen=True)
class Binning(Degradation):
    """Each pixel is the mean of a square of the scene."""

    factor: int = 2
    remainder: tuple[int, int] = (0, 0)

    def operator(self, shape: tuple[int, ...]) -> Operator:
        sides = (self.factor * side + extra for side, extra in zip(shape[1:], self.remainder, strict=True))
        return Downsample((shape[0], *sides), self.factor)

    def picture_shape(self, scene_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (scene_shape[0], *(side // self.factor for side in scene_shape[1:]))

    def enlarge(self, image: Tensor) -> Tensor:
        repeated = image.repeat_interleave(self.factor, -1).repeat_interleave(self.factor, -2)
        return torch.nn.functional.pad(
            repeated, (0, self.remainder[1], 0, self.remainder[0]), mode="replicate"
        )

    def of_tile(self) -> "Binning":
        return Binning(self.factor)
