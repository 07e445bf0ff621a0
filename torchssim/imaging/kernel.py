"""From a PSF as people save it to a kernel for convolution."""

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from .noise import MEDIAN_OF_ABSOLUTE_NORMAL

__all__ = ["prepare", "size_of"]

_MIN_SIDE_FOR_FLOOR = 7
_MAX_FLOOR = 0.7  # as a share of the peak; a higher plateau is the PSF itself, as in a uniform blur
_RIM = 0.85  # the share of the way from the centre to the edge at which it begins
_MAX_LEFT_BY_TILT = 0.5  # of the rim's variance
_MIN_FLOOR_MASS = 0.004
_MAX_FALL = 0.25  # of a floor, between two rings, as a share of its height


def prepare(psf: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, list[str]]:
    """The kernel that a PSF ``(channels, *sizes)`` stands for, on a picture ``(channels, *spatial)``.

    Returns:
        The kernel ``(1 or channels, *sizes)``, centred at ``size // 2`` and with each channel summing to 1, and a
        sentence for each repair. Gradients pass from it to ``psf``.
    """
    if not psf.isfinite().all():
        raise ValueError("the PSF has NaN or infinite values")
    if len(psf) != shape[0] or not psf.flatten(1).any(1).all():  # such as a green spot for a colour image
        psf = psf.mean(0, keepdim=True)
    notes = []
    dims = tuple(range(1, psf.ndim))
    if wrapped := _wrapped_axes(_array(psf.mean(0))):
        psf = torch.fft.fftshift(psf, [axis + 1 for axis in wrapped])
        notes.append("The PSF was in FFT order, with its centre in the corners, and has been centred.")
    if _is_negative(_array(psf.mean(0))):
        psf = psf.detach().max() - psf
        notes.append("The PSF was dark on a bright ground, and has been inverted.")
    tilts = np.stack([_tilt(_array(channel)) for channel in psf])
    if tilts.any():
        psf = psf - torch.from_numpy(tilts).to(psf)
        notes.append("The PSF stood on a slope, which has been removed.")
    floors = [_floor(_array(channel)) for channel in psf]
    if any(height or not support.all() for height, support in floors):
        heights = psf.new_tensor([height for height, _ in floors]).reshape(-1, *(1,) * len(dims))
        share = float(heights.max() / psf.detach().max())
        psf = (psf - heights) * torch.from_numpy(np.stack([support for _, support in floors])).to(psf)
        what = f"an offset of {share:.2%} of its peak" if abs(share) >= 5e-5 else "a noisy floor"
        notes.append(f"The PSF stood on {what}, which has been removed.")
    total = psf.sum(dims, keepdim=True)
    if not (total > 1e-6 * psf.abs().sum()).all():
        raise ValueError(f"the PSF must have a positive sum, but it sums to {total.min():.3g}")
    kernel = _trimmed(psf / total)
    if any(size > side for size, side in zip(kernel.shape[1:], shape[1:], strict=True)):
        kernel = _cropped(kernel, shape)
        notes.append("The PSF was larger than the picture, and its faint edges have been cut off.")
    if distance := _displacement(_array(kernel.mean(0))):
        notes.append(
            f"The PSF lies {distance:.1f} pixels off its array's centre, which shifts the result as far."
        )
    return kernel, notes


def size_of(shape: tuple[int, ...]) -> str:
    """Describe the spatial part of a shape ``(channels, *spatial)``.

    Returns:
        Text such as ``640×480``, with the width first.
    """
    return "×".join(map(str, reversed(shape[1:])))


def _array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(np.float64)


def _wrapped_axes(psf: np.ndarray) -> list[int]:
    """Those along which the PSF is far more compact around index 0, wrapping round, than around the middle.

    A streak that fills its array has weight at the ends too, but then it has no empty stretch in the middle.
    """
    excess = (psf - np.quantile(psf, 0.25)).clip(0)
    excess = (excess - 0.05 * excess.max()).clip(0)
    wrapped = []
    for axis, size in enumerate(psf.shape):
        profile = np.moveaxis(excess, axis, 0).reshape(size, -1).sum(1)
        squares = (np.arange(size) - size // 2) ** 2
        is_compact = np.fft.fftshift(profile) @ squares < 0.8 * (profile @ squares)
        at_both_ends = min(profile[0], profile[-1]) > 0 or profile[0] > 0.5 * profile.sum()
        if size > 2 and is_compact and at_both_ends:
            wrapped.append(axis)
    if not wrapped:
        return []
    # A shaken camera's path may dwell at its ends, so the test is whether centring joins the PSF's pieces.
    long_axes = [axis for axis, size in enumerate(psf.shape) if size > 1]
    for axes in (long_axes, wrapped):
        if _num_pieces(np.fft.fftshift(excess, axes)) < _num_pieces(excess):
            return axes
    return []


def _num_pieces(excess: np.ndarray) -> int:
    return scipy.ndimage.label(excess > 0, np.ones((3,) * excess.ndim))[1]


def _outward(psf: np.ndarray) -> np.ndarray:
    """0 at the centre of each plane, and 1 on its edges."""
    rows, columns = (abs(np.linspace(-1, 1, size)) for size in psf.shape[-2:])
    return np.broadcast_to(np.maximum(rows[:, None], columns), psf.shape)


def _is_negative(psf: np.ndarray) -> bool:
    """Whether the PSF is drawn as with ink on paper: its rim, and most of the rest, is as bright as anything."""
    if min(psf.shape[-2:]) < _MIN_SIDE_FOR_FLOOR or psf.max() <= 0 or psf.min() > psf.max() / 2:
        return False
    is_paper = psf > psf.max() - 0.1 * np.ptp(psf)
    return bool(is_paper[_outward(psf) >= _RIM].mean() > 0.9 and is_paper.mean() > 0.6)


def _tilt(psf: np.ndarray) -> np.ndarray:
    """The slope of the floor, as an array of mean zero, if it explains most of the rim's variation. Else zeros."""
    none = np.zeros_like(psf)
    if min(psf.shape[-2:]) < _MIN_SIDE_FOR_FLOOR:
        return none
    on_rim = _outward(psf) >= _RIM
    rim = psf[on_rim] - psf[on_rim].mean()
    places = np.stack([place - place.mean() for place in np.indices(psf.shape)[-2:]], -1)
    tilt = places @ np.linalg.lstsq(places[on_rim], rim, rcond=None)[0]
    explains_rim = (rim - tilt[on_rim]).var() < _MAX_LEFT_BY_TILT * rim.var()
    matters = abs(tilt).sum() > _MIN_FLOOR_MASS * abs(psf).sum()
    return tilt if explains_rim and matters and _floor(psf - tilt)[0] else none


def _floor(psf: np.ndarray) -> tuple[float, np.ndarray]:
    """The height of the floor that the PSF stands on, and where the PSF rises clearly above that floor's noise.

    A floor is level. The wings of a real PSF still fall towards the edge, and are kept.
    """
    everywhere = np.ones(psf.shape, bool)
    if min(psf.shape[-2:]) < _MIN_SIDE_FOR_FLOOR:
        return 0.0, everywhere
    outward = _outward(psf)
    rim = psf[outward >= _RIM]
    inside = psf[(outward >= 0.6) & (outward < _RIM)]
    height = float(np.median(rim))
    scatter = float(np.median(abs(rim - height))) / MEDIAN_OF_ABSOLUTE_NORMAL
    roughness = float(np.median(abs(np.diff(psf, 2)[outward[..., 1:-1] >= _RIM]))) / MEDIAN_OF_ABSOLUTE_NORMAL
    noise = min(scatter, roughness / 6**0.5)
    is_level = np.quantile(inside, 0.3) - np.quantile(rim, 0.3) <= _MAX_FALL * abs(height) + 0.5 * noise
    matters = (abs(height) + noise) * psf.size > _MIN_FLOOR_MASS * abs(psf).sum()
    if not (is_level and matters) or height > _MAX_FLOOR * psf.max():
        return 0.0, everywhere
    if not noise:  # rounding may have left most of a faintly noisy floor at one value
        return height, psf > height
    near = rim[abs(rim - height) <= 4 * scatter]
    height = float(near.mean())
    smooth = scipy.ndimage.uniform_filter(psf - height, 3, mode="nearest")
    bright = (psf - height > 3 * noise) | (smooth > 3 * noise / 3 ** (psf.ndim / 2))
    core = psf - height > min(6 * noise, 0.5 * (psf.max() - height))
    return height, scipy.ndimage.binary_propagation(core, np.ones((3,) * psf.ndim), bright)


def _displacement(kernel: np.ndarray) -> float:
    """How far the kernel's centroid is from its centre, if that is further than the kernel is wide. Else 0."""
    offsets = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    centroid = kernel.ravel() @ offsets
    variance = kernel.ravel() @ ((offsets - centroid) ** 2).sum(1)
    square = centroid @ centroid
    return float(square**0.5) if square > max(variance, 2) else 0.0


def _trimmed(kernel: Tensor) -> Tensor:
    """Empty margins would only enlarge the problem. Cutting both sides keeps the centre."""
    for dim in range(1, kernel.ndim):
        used = kernel.detach().movedim(dim, 0).flatten(1).any(1).nonzero()[:, 0]
        size = kernel.shape[dim]
        cut = min(int(used[0]), size - 1 - int(used[-1]), (size - 1) // 2)
        kernel = kernel.narrow(dim, cut, size - 2 * cut)
    return kernel


def _cropped(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The part that fits the picture, if that is nearly all of it."""
    part = kernel
    for dim, side in enumerate(shape[1:], 1):
        size = min(side, kernel.shape[dim])
        part = part.narrow(dim, kernel.shape[dim] // 2 - size // 2, size)
    total = part.sum(tuple(range(1, part.ndim)), keepdim=True)
    if total.min() < 0.9:
        raise ValueError(f"the PSF, {size_of(kernel.shape)}, is larger than the image, {size_of(shape)}")
    return part / total
