"""The gain and the dark level of a picture of photon counts."""

import numpy as np

from ..response import Photons

_BLOCK = 8
_NUM_GROUPS = 8
_MAX_BLOCKS = 50_000


def calibrate(image: np.ndarray, known: np.ndarray) -> Photons:
    """From the straight line that the variance of blocks of pixels follows against their mean.

    The dark level is zero unless the line clearly misses the origin, as with a camera's offset or its read noise.
    """
    blocks = _blocks(image)[_blocks(known).all((1, 2))]
    blocks = blocks[:: max(1, len(blocks) // _MAX_BLOCKS)].astype(np.float64)
    if not len(blocks):
        raise ValueError(
            f"the gain of the counts cannot be estimated, as no {_BLOCK}×{_BLOCK} block is fully known"
        )
    means = blocks.mean((1, 2))
    variances = np.mean(np.diff(np.diff(blocks, 2, axis=1), 2, axis=2) ** 2, (1, 2)) / 36
    groups = np.array_split(np.argsort(means), min(_NUM_GROUPS, len(means)))
    light = np.array([means[group].mean() for group in groups])
    variance = np.array([_trimmed_mean(variances[group]) for group in groups]).clip(1e-12 * image.var())
    dark = 0.0
    if len(means) >= 4 * _NUM_GROUPS and light[-1] > light[0]:
        error = variance * 0.6 / np.sqrt(len(groups[0]))
        (slope, intercept), covariance = np.polyfit(light, variance, 1, w=1 / error, cov="unscaled")
        if slope > 0 and (abs(intercept) > 4 * covariance[1, 1] ** 0.5 or light[0] <= 0):
            dark = min(-intercept / slope, light[0])
    if light[-1] <= dark:
        raise ValueError("photon counts cannot be negative, but this picture is so throughout")
    return Photons(float(variance.sum() / (light - dark).clip(0).sum()), float(dark))


def _trimmed_mean(variances: np.ndarray) -> float:
    """Without the blocks that sharp edges inflate."""
    return float(variances[variances <= 4 * np.quantile(variances, 0.7)].mean())


def _blocks(values: np.ndarray) -> np.ndarray:
    planes = values.reshape(-1, *values.shape[-2:])
    squares = np.lib.stride_tricks.sliding_window_view(planes, (_BLOCK, _BLOCK), (1, 2))
    return squares[:, ::_BLOCK, ::_BLOCK].reshape(-1, _BLOCK, _BLOCK)
