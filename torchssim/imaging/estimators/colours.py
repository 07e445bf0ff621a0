"""Noise that differs between the channels, or that they share, as it does after a camera's processing.

A restoration assumes one noise level in every direction of colour space, and sharpens whatever exceeds it. So the
noisiest direction has to set that level.
"""

from typing import NamedTuple

import numpy as np

_SAMPLE_PIXELS = 2**18
_FLAT_SHARE = 0.9  # of the pixels; the others may show edges
_MIN_EXCESS = 1.3  # of one direction's variance over the mean, to stand out


class Direction(NamedTuple):
    """A direction in colour space.

    Attributes:
        weights: A unit vector, ``(channels,)``.
        excess: The variance of the finest detail along it, over its mean in all directions.
    """

    weights: np.ndarray
    excess: float

    def component(
        self, image: np.ndarray, known: np.ndarray, kernel: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The picture along this direction, its known pixels and its blur, each with one channel."""
        plane = np.tensordot(self.weights.astype(image.dtype), image, 1)
        blur = kernel[0] if len(kernel) == 1 else np.tensordot(self.weights**2, kernel, 1)
        return plane[None], np.logical_and.reduce(known)[None], blur[None]


def noisiest(image: np.ndarray, known: np.ndarray) -> Direction:
    """The direction in which the finest detail of ``image``, ``(channels, height, width)``, varies most.

    If none stands out it is the luminance, which may hold coarser noise.
    """
    luminance = Direction(np.full(len(image), len(image) ** -0.5), 1.0)
    stride = 1 + image[0].size // _SAMPLE_PIXELS
    rows = np.arange(0, image.shape[1] - 2, stride)[:, None] + np.arange(3)
    strips = np.where(known[:, rows], image[:, rows], np.nan).astype(np.float64)
    detail = np.diff(np.diff(strips, 2, -2), 2, -1).reshape(len(image), -1)
    sizes = np.linalg.norm(detail, axis=0)
    usable = sizes > 0
    if not usable.any():
        return luminance
    flat = detail[:, usable & (sizes <= np.quantile(sizes[usable], _FLAT_SHARE))]
    variances, directions = np.linalg.eigh(flat @ flat.T)
    excess = float(variances[-1] / variances.mean())
    return Direction(directions[:, -1], excess) if excess > _MIN_EXCESS else luminance
