"""Which axes of a user's array are pictures, channels and space."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

_MAX_CHANNELS = 4


def as_tensor(name: str, values: Any) -> tuple[Tensor, int | None]:
    """Real values in float32 or float64, and the count that became 1 if they were unsigned 8-bit or 16-bit ones."""
    if not isinstance(values, Tensor):
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)
        if array.dtype.kind not in "buif":
            raise ValueError(
                f"{name} must be an array or a tensor of real numbers, got {type(values).__name__}"
            )
        values = torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))
    if values.is_complex():
        raise ValueError(f"{name} must be real, but it is complex")
    full_scale = {torch.uint8: 255, torch.uint16: 65535}.get(values.dtype)
    values = values if values.dtype == torch.float64 else values.float()
    return values if full_scale is None else values / full_scale, full_scale


@dataclass(frozen=True)
class Layout:
    """The layout of an ``image``, which becomes ``(*batch, channels, *spatial)``.

    Only RGB shares a problem. Other channels count as part of the batch, so that each has its own noise level.
    """

    has_channels_last: bool
    is_rgb: bool
    num_spatial: int

    @classmethod
    def of(cls, image: Tensor, psf: Tensor | None) -> Self:
        """A PSF with three axes is a stack's, unless it has one plane for each channel."""
        if image.ndim < 2:
            raise ValueError(f"image must have at least two axes, but has shape {tuple(image.shape)}")
        if image.ndim > 2 and image.shape[-1] <= _MAX_CHANNELS:
            channels = image.shape[-1]
            is_stack = (
                image.ndim > 3 and psf is not None and psf.ndim == 3 and psf.shape[-1] not in (1, channels)
            )
            return cls(True, channels == 3, 2 + is_stack)
        is_stack = image.ndim > 2 and psf is not None and psf.ndim == 3 and len(psf) > 1
        if is_stack and psf is not None and len(psf) == image.shape[-3] <= _MAX_CHANNELS:
            is_stack = False
        spatial = 2 + is_stack
        return cls(False, image.ndim > spatial and image.shape[-spatial - 1] == 3, spatial)

    def standard(self, values: Tensor) -> Tensor:
        """An image, or a PSF or mask that broadcasts against it, with its channels before its spatial axes."""
        if self.has_channels_last and values.ndim > self.num_spatial:
            values = values.movedim(-1, -self.num_spatial - 1)
        values = values[(None,) * max(0, self.num_spatial - values.ndim)]
        if self.is_rgb and values.ndim > self.num_spatial:
            return values
        return values.unsqueeze(-self.num_spatial - 1)

    def original(self, values: Tensor) -> Tensor:
        """The inverse of :meth:`standard`."""
        values = values if self.is_rgb else values.squeeze(-self.num_spatial - 1)
        return values.movedim(-self.num_spatial - 1, -1) if self.has_channels_last else values

    def spread(self, name: str, values: Tensor, batch_shape: Sequence[int]) -> Tensor:
        """A PSF or a mask, with one for each problem of the batch."""
        standard = self.standard(values)
        try:
            return standard.expand(*batch_shape, *standard.shape[-self.num_spatial - 1 :])
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, which does not fit the image's axes"
            ) from None


def indices(batch_shape: Sequence[int]) -> list[tuple[int, ...]]:
    """The indices of all problems in a batch."""
    return list(itertools.product(*map(range, batch_shape)))
