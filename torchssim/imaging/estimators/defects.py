"""Finds hot, dead and saturated pixels, and fills holes. Pictures are ``(channels, *spatial)``."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from torch import Tensor

from .stationary import transfer, typical_spectrum

_SIGNIFICANT = 6.0
_MAX_OFFSETS = 256
_MAX_CANDIDATES = 200_000
_FILTER_REACH = 12
_MAX_SHARE_ON_LINE = 0.6  # of a kernel; with more, a line of the scene may stay sharp


def saturated(
    image: np.ndarray, known: np.ndarray, full_scale: float | None, quantization: float
) -> np.ndarray:
    """The pixels at the top of the file's range, or on a plateau at the top of the picture's own."""
    top = image.max(where=known, initial=-math.inf)
    at_top = known & (image >= top - 1.5 * quantization)
    if full_scale is not None and top >= (1 - 1e-6) * full_scale:
        return at_top
    spread = top - image.min(where=known, initial=math.inf)
    step = max(0.002 * spread, 3.5 * quantization)
    just_below = np.count_nonzero(known & ~at_top & (image >= top - 4 * step))
    is_plateau = np.count_nonzero(known & (image == top)) >= max(4, int(just_below))
    return (
        at_top if is_plateau and not _has_larger_steps(image[known], top, 4 * step) else np.zeros_like(known)
    )


def _has_larger_steps(values: np.ndarray, top: float, reach: float) -> bool:
    """Whether the highest value is just the rarest of a few whole counts."""
    second = values.max(where=values < top, initial=-math.inf)
    return bool(top - second > reach and (values == second).sum() >= (values == top).sum())


def outliers(image: np.ndarray, known: np.ndarray, kernel: np.ndarray | None, noise_std: float) -> np.ndarray:
    """The pixels that stand out more sharply than any scene could through ``kernel``."""
    found = np.zeros_like(known)
    for channel, values in enumerate(image):
        own = None if kernel is None else kernel[channel % len(kernel)]
        found[channel] = _stuck(values, known[channel], own, noise_std)
        if own is not None:
            found[channel] |= _spikes(values, known[channel] & ~found[channel], own, noise_std)
    return found


def _stuck(values: np.ndarray, known: np.ndarray, kernel: np.ndarray | None, noise_std: float) -> np.ndarray:
    """Patches at the lowest or highest value that end abruptly, where a blur would have left a skirt."""
    largest: float = 2
    if kernel is not None:
        steepest = max(abs(np.diff(kernel, axis=axis, prepend=0, append=0)).max() for axis in (-2, -1))
        is_smooth = steepest < 0.6 * kernel.max()
        largest = math.inf if is_smooth else max(2, int((kernel > kernel.max() / 2).sum()) - 1)
    found = np.zeros_like(known)
    for extreme in (values.min(), values.max()):
        stuck = known & (values == extreme)
        found |= _abrupt(stuck, values - extreme, noise_std, largest)
        if kernel is not None:
            found |= _abrupt(_whole_lines(stuck, kernel), values - extreme, noise_std, math.inf)
    return found


def _whole_lines(marked: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The rows and columns that are marked from end to end, such as a frame, if ``kernel`` blurs across them."""
    lines = np.zeros_like(marked)
    for axis in (-2, -1):
        if kernel.sum((*range(kernel.ndim - 2), axis)).max() < _MAX_SHARE_ON_LINE:
            lines |= marked.all(axis, keepdims=True)
    return lines


def _abrupt(marked: np.ndarray, heights: np.ndarray, noise_std: float, largest: float) -> np.ndarray:
    """The marked patches, of at most the ``largest`` area, around which ``heights`` leave zero in one step."""
    if np.count_nonzero(marked) < 2:
        return np.zeros_like(marked)
    square = np.ones((*(1,) * (marked.ndim - 2), 3, 3), bool)
    in_plane = np.pad(square, [(1, 1)] * (marked.ndim - 2) + [(0, 0)] * 2)
    labels, count = scipy.ndimage.label(marked, in_plane)
    area = np.bincount(labels[marked], minlength=count + 1)
    distances = []
    reached = labels
    for _ in range(2):
        grown = scipy.ndimage.maximum_filter(reached, square.shape)
        ring = (reached == 0) & (grown > 0)
        sums = np.bincount(grown[ring], abs(heights[ring]), count + 1)
        distances.append(sums / np.bincount(grown[ring], minlength=count + 1).clip(1))
        reached = np.where(ring, grown, reached)
    jump, further = distances
    is_abrupt = jump > np.maximum(8 * noise_std, 5 * abs(further - jump))
    return marked & (is_abrupt & (area <= largest))[labels]


def _spikes(values: np.ndarray, known: np.ndarray, kernel: np.ndarray, noise_std: float) -> np.ndarray:
    """Single pixels and thin lines, such as cosmic rays.

    A candidate differs from the median of its neighbours. It is a defect if a spike in the picture explains it
    significantly, and better than a point in the scene, such as a star, does.
    """
    medians = scipy.ndimage.median_filter(values, (*(1,) * (values.ndim - 2), 3, 3), mode="mirror")
    deviation = np.where(known, abs(values - medians), 0)
    places = np.argwhere(deviation > 5 * noise_std)
    places = places[np.argsort(-deviation[tuple(places.T)])[:_MAX_CANDIDATES]]
    usual = np.quantile(_around(deviation, places, _square(values.ndim, 2)), 0.6, axis=1)
    places = places[deviation[tuple(places.T)] > 4 * (noise_std + usual)]
    found = np.zeros_like(known)
    if not len(places):
        return found
    found[tuple(places.T)] = True
    values = np.where(known, values, medians)
    cleaned = np.where(found, medians, values)

    spike_filter, point_filter = _matched_filters(cleaned, kernel, noise_std)
    spike = _filtered(values, spike_filter)[tuple(places.T)]
    background = np.quantile(
        abs(_around(_filtered(cleaned, spike_filter), places, _square(values.ndim, 3))), 0.68, 1
    )
    brightest = np.argsort(-kernel.ravel())[: min(_MAX_OFFSETS, np.count_nonzero(kernel >= kernel.max() / 2))]
    offsets = np.array(kernel.shape) // 2 - np.column_stack(np.unravel_index(brightest, kernel.shape))
    point = (np.sign(spike)[:, None] * _around(_filtered(values, point_filter), places, offsets)).max(1)
    has_right_sign = spike * (values - medians)[tuple(places.T)] > 0
    is_significant = abs(spike) > _SIGNIFICANT * np.maximum(1, background)
    found[tuple(places.T)] = has_right_sign & is_significant & (abs(spike) > 1.1 * point)
    return found


def _matched_filters(cleaned: np.ndarray, kernel: np.ndarray, noise_std: float) -> list[np.ndarray]:
    """The filters for a spike in the picture and for a point in the scene, against a blurred scene in noise.

    On that background, the output of each has unit variance.
    """
    grid = tuple(
        (size | 1) + 2 * min(_FILTER_REACH, side // 2)
        for size, side in zip(kernel.shape, cleaned.shape, strict=True)
    )
    spectrum = typical_spectrum(cleaned, kernel, noise_std, grid, psf_error=0.01)
    filters = []
    for shape in (np.ones_like(spectrum), transfer(kernel, grid)):
        variance = scipy.fft.irfftn(abs(shape) ** 2 / spectrum, grid).flat[0]
        filters.append(np.fft.fftshift(scipy.fft.irfftn(shape.conj() / spectrum, grid)) / math.sqrt(variance))
    return filters


def _filtered(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    from scipy.signal import fftconvolve  # a slow import, which most pictures do not need

    padded = np.pad(values - values.mean(), [(size // 2, size // 2) for size in taps.shape], mode="reflect")
    return fftconvolve(padded, taps.astype(values.dtype), "valid")


def _square(ndim: int, reach: int) -> np.ndarray:
    """The offsets of a square in a plane."""
    offsets = np.argwhere(np.ones((2 * reach + 1,) * 2)) - reach
    return np.pad(offsets, [(0, 0), (ndim - 2, 0)])


def _around(values: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """``(places, offsets)``. The edge stands in for what lies beyond it."""
    last = np.array(values.shape) - 1
    return np.column_stack([values[tuple((places + offset).clip(0, last).T)] for offset in offsets])


def filled(image: Tensor, known: Tensor) -> Tensor:
    """``image``, with the other pixels interpolated smoothly from the ``known`` ones in their plane."""
    if known.all():
        return image
    planes = torch.where(known, image, 0).reshape(-1, 1, *image.shape[-2:])
    weights = known.to(image).reshape(planes.shape)
    return torch.cat(
        [_filled(*pair) for pair in zip(planes.split(1), weights.split(1), strict=True)]
    ).reshape(image.shape)


def _filled(values: Tensor, weights: Tensor) -> Tensor:
    """From a coarser copy with fewer holes. ``values`` are zero where ``weights`` are."""
    functional = torch.nn.functional
    known = weights > 0
    if known.all() or values.numel() == 1:
        return values
    sums, shares = (functional.avg_pool2d(part, 2, ceil_mode=True) for part in (values * weights, weights))
    coarse = _filled(sums / shares.clamp_min(1e-12), shares)
    result = torch.where(known, values, functional.interpolate(coarse, values.shape[-2:], mode="bilinear"))
    for _ in range(4):
        padded = functional.pad(result, (1, 1, 1, 1), mode="replicate")
        neighbours = (
            padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1] + padded[..., 1:-1, 2:] + padded[..., 1:-1, :-2]
        )
        result = torch.where(known, values, neighbours / 4)
    return result
