"""A blurred picture as a stationary Gaussian field: the rough model behind several quick tests."""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse.linalg

_COMPLETION_STEPS = 80


def frequencies(grid: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Along each axis of ``rfftn`` on ``grid``, in cycles a pixel; they broadcast against each other."""
    return np.ix_(*map(np.fft.fftfreq, grid[:-1]), np.fft.rfftfreq(grid[-1]))


def transfer(kernel: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """The ``rfftn`` of a kernel that is centred at ``size // 2``."""
    padded = np.pad(kernel, [(0, side - size) for side, size in zip(grid, kernel.shape, strict=True)])
    return scipy.fft.rfftn(np.roll(padded, [-(size // 2) for size in kernel.shape], range(kernel.ndim)))


def typical_spectrum(
    values: np.ndarray, kernel: np.ndarray, noise_std: float, grid: tuple[int, ...], psf_error: float
) -> np.ndarray:
    """The power spectrum of a blurred, noisy scene with a photograph's power law and the contrast of ``values``."""
    axes = frequencies(grid)
    scene = (sum(axis**2 for axis in axes) + 0.03**2) ** (-(kernel.ndim + 0.5) / 2)
    signal = scene * (abs(transfer(kernel, grid)) ** 2 + psf_error * (kernel**2).sum())
    difference = 4 * np.sin(2 * np.pi * axes[-1]) ** 2  # between pixels that are two apart
    seen = np.mean(np.square(values[..., 2:] - values[..., :-2])) - 2 * noise_std**2
    return max(seen, 0) / np.mean(signal * difference) * signal + noise_std**2


def completed(
    values: np.ndarray, known: np.ndarray, kernel: np.ndarray, noise_std: float
) -> tuple[np.ndarray, tuple[slice, ...]]:
    """``values`` on a larger, periodic grid, and their place on it.

    The pixels that are new or not ``known`` get their conditional mean given the others (kriging). Unlike a smooth
    filling, this adds no power at the frequencies that the kernel removes.
    """
    grid = tuple(
        scipy.fft.next_fast_len(side + size + 8, True)
        for side, size in zip(values.shape, kernel.shape, strict=True)
    )
    padding = [
        ((full - side) // 2, (full - side + 1) // 2) for full, side in zip(grid, values.shape, strict=True)
    ]
    precision = (1 / typical_spectrum(values, kernel, noise_std, grid, 0.0)).astype(values.dtype)
    field = np.pad(values - values.mean(), padding, mode="edge")
    free = np.pad(~known, padding, constant_values=True)
    margin = np.pad(np.zeros_like(known), padding, constant_values=True)
    field[margin] = scipy.ndimage.uniform_filter(field, np.maximum(kernel.shape, 5), mode="wrap")[margin]

    def force(picture: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn(precision * scipy.fft.rfftn(picture), grid)[free]

    def stiffness(move: np.ndarray) -> np.ndarray:
        picture = np.zeros_like(field)
        picture[free] = move
        return force(picture)

    system = scipy.sparse.linalg.LinearOperator((np.count_nonzero(free),) * 2, stiffness, dtype=field.dtype)
    field[free] -= scipy.sparse.linalg.cg(system, force(field), maxiter=_COMPLETION_STEPS)[0]
    inside = tuple(
        slice(before, before + side) for (before, _), side in zip(padding, values.shape, strict=True)
    )
    return field + values.mean(), inside
