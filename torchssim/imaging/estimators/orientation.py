"""Tells a PSF from the same one turned by 180°, as it is saved for correlation."""

import numpy as np
import scipy.fft

from . import stationary

_SIDE = 320
_MIN_ASYMMETRY = 0.1
_MIN_ADVANTAGE = 0.04
_PSF_ERROR = 0.02


def turned_fits_better(image: np.ndarray, known: np.ndarray, kernel: np.ndarray, noise_std: float) -> bool:
    """Whether the turned ``kernel`` leaves a clearly sharper scene. All arrays have channels first.

    Both have the same power spectrum, so Wiener filters for them give gradients of the same energy. The right one
    gathers that energy into few edges, and the wrong one spreads it into ripples.
    """
    channel = len(image) // 2
    psf = kernel[channel % len(kernel)]
    if abs(psf - np.flip(psf)).sum() < _MIN_ASYMMETRY:
        return False
    place = _busiest_piece(image[channel], max(_SIDE, 3 * max(psf.shape[-2:])))
    values = image[channel][place]
    field, inside = stationary.completed(values, known[channel][place], psf, noise_std)
    transfer = stationary.transfer(psf, field.shape)
    total = stationary.typical_spectrum(values, psf, noise_std, field.shape, _PSF_ERROR)
    scene = (total - noise_std**2) / (abs(transfer) ** 2 + _PSF_ERROR * (psf**2).sum())
    weighted = scipy.fft.rfftn(field - field.mean()) * scene / (total + 3 * noise_std**2)
    spreads = []
    for inverse in (transfer.conj(), transfer):
        sharpened = scipy.fft.irfftn(weighted * inverse, field.shape)[inside]
        lengths = np.hypot(*np.gradient(sharpened, axis=(-2, -1))) + 1e-30
        spreads.append(np.mean(lengths**0.5) ** 2 / np.mean(lengths**2) ** 0.5)
    given, turned = spreads
    return bool(1 - turned / given > _MIN_ADVANTAGE + 3 / values.size**0.5)


def _busiest_piece(values: np.ndarray, side: int) -> tuple[slice, ...]:
    def contrast(place: tuple[slice, ...]) -> float:
        return float(abs(values[place][..., 4:, 4:] - values[place][..., :-4, :-4]).mean())

    planes = (slice(None),) * (values.ndim - 2)
    tops, lefts = (
        np.unique(np.linspace(0, max(0, length - side), 5).astype(int)) for length in values.shape[-2:]
    )
    places = [(*planes, slice(top, top + side), slice(left, left + side)) for top in tops for left in lefts]
    return max(places, key=contrast)
