"""The sensor's noise, white or correlated, estimated from the blurred picture itself.

Each patch of the picture is a blurred scene of unknown contrast, plus noise that is the same in every patch. Flat
patches show the noise at all frequencies, and the others show it wherever the blur leaves little of the scene.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .estimators.stationary import frequencies

__all__ = ["estimate_noise"]

_PATCH = 16
_MAX_PATCHES = 1200
_MAX_MISSING_SHARE = 0.1
_SCENE_SLOPES = (0.5, 2.0, 3.0, 4.0, 5.5)  # a scene's power falls as frequency^−slope
_CONTRAST_STEP = 0.7  # between the candidates for a patch's power, on a log scale
_PRIOR_UPDATES = 3
_WIDTHS = (0.35, 1.0)
_MIN_GAIN = 0.006  # of the log-likelihood for each frequency and patch, for noise to count as correlated
_MIN_WHITE_SHARE = 0.01
MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
LEAST_SHARE = 1e-3
"""Of a picture's own standard deviation: no noise is taken to be smaller."""


@dataclass(frozen=True)
class Noise:
    """Stationary Gaussian noise, the sum of two parts.

    Attributes:
        white: The standard deviation of the part that is independent between pixels.
        correlated: The standard deviation of the part that is white noise smoothed by a Gaussian.
        width: That Gaussian's standard deviation, in pixels.
    """

    white: float
    correlated: float = 0.0
    width: float = 1.0

    @property
    def std(self) -> float:
        """The standard deviation of one pixel."""
        return math.hypot(self.white, self.correlated)

    def spectrum(self, height: int, width: int) -> np.ndarray:
        """The variance at each frequency of ``rfft2`` on this grid; its mean is ``std²``."""
        rows = _smoothing_power(np.fft.fftfreq(height), self.width)
        columns = _smoothing_power(np.fft.rfftfreq(width), self.width)
        return self.white**2 + self.correlated**2 * np.outer(rows, columns)


def _smoothing_power(frequencies: np.ndarray, width: float) -> np.ndarray:
    lags = np.arange(-6, 7)
    taps = np.exp(-(lags**2) / (2 * width**2))
    return (np.cos(2 * np.pi * frequencies[:, None] * lags) @ taps) ** 2 / (taps @ taps)


def estimate_noise(image: Tensor, known: Tensor | None = None) -> float:
    """Quickly estimate the level of white noise in ``image``, of shape ``(channels, height, width)``.

    Second differences along both axes cancel smooth content (Immerkær, 1996, https://doi.org/10.1006/cviu.1996.0060),
    and their median ignores edges. Windows that are exactly flat, as in clipped highlights, or that touch a pixel that
    is not ``known``, are left out. The result is at least 0.1% of the image's own standard deviation.

    Returns:
        The noise's standard deviation.
    """
    detail = image.diff(n=2, dim=-1).diff(n=2, dim=-2) / 6
    usable = max_pool2d(image, 3, 1) > -max_pool2d(-image, 3, 1)
    if known is not None:
        usable &= max_pool2d((~known).float(), 3, 1) == 0
    if not usable.any():
        raise ValueError(
            "the noise level cannot be estimated, as no 3×3 block is fully known; set data.noise_std"
        )
    estimate = detail[usable].abs().median() / MEDIAN_OF_ABSOLUTE_NORMAL
    return torch.maximum(estimate, LEAST_SHARE * image.std()).item()


def estimate(image: np.ndarray, known: np.ndarray, kernel: np.ndarray | None) -> Noise | None:
    """The noise of greatest likelihood, or ``None`` if too few patches are known.

    Args:
        image: ``(channels, *spatial)``, with plausible values in the place of missing pixels.
        known: Which pixels were measured, shaped like ``image``.
        kernel: The PSF ``(1 or channels, *sizes)``, if there is one.
    """
    patches = _patches(image, known)
    if len(patches) < 4:
        return None
    fit = _PatchModel(patches, kernel)
    start = math.log(fit.floor) / 2
    white = scipy.optimize.minimize_scalar(
        lambda level: fit.cost(Noise(math.exp(level))),
        bounds=(start - 5, start + 1),
        options={"xatol": 0.003},
    )

    def mixed(values: np.ndarray) -> Noise:
        std = math.exp(values[0])
        share = math.exp(values[1])
        width = values[2]
        return Noise(std * share**0.5, std * (1 - share) ** 0.5, width)

    bounds = [(start - 5, start + 4), (math.log(_MIN_WHITE_SHARE), 0), _WIDTHS]
    both = min(
        (
            scipy.optimize.minimize(
                lambda v: fit.cost(mixed(v)), first, bounds=bounds, options={"ftol": 1e-6}
            )
            for first in ([start, -0.7, 0.5], [start + 0.5, -3, 0.75])
        ),
        key=lambda found: found.fun,
    )
    is_correlated = white.fun - both.fun > _MIN_GAIN + 15 / fit.power.size
    return mixed(both.x) if is_correlated else Noise(math.exp(white.x))


def _patches(image: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Half-overlapping squares ``(count, side, side)`` from all over the picture that are known and not constant."""
    side = min(_PATCH, 2 * (min(image.shape[-2:]) // 3))
    planes = image.reshape(-1, *image.shape[-2:])
    step = side // 2
    squares, marks = (
        np.lib.stride_tricks.sliding_window_view(array, (side, side), (1, 2))[:, ::step, ::step]
        for array in (planes, known.reshape(planes.shape))
    )
    order = np.random.default_rng(0).permutation(math.prod(squares.shape[:3]))[: 8 * _MAX_PATCHES]
    index = np.unravel_index(order, squares.shape[:3])
    chosen = squares[index].astype(np.float64)
    flat_share = (np.diff(chosen, axis=1)[:, :, 1:] == 0) & (np.diff(chosen, axis=2)[:, 1:] == 0)
    usable = (marks[index].mean((1, 2)) >= 1 - _MAX_MISSING_SHARE) & (flat_share.mean((1, 2)) < 0.7)
    return chosen[usable][:_MAX_PATCHES]


class _PatchModel:
    """Whittle's likelihood of the patches' periodograms, summed over each patch's unknown contrast and slope."""

    def __init__(self, patches: np.ndarray, kernel: np.ndarray | None) -> None:
        self.side = side = patches.shape[-1]
        taper = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2
        taper /= np.linalg.norm(taper)
        window = np.outer(taper, taper)
        self.grid = 4 * side if kernel is None else max(4 * side, *kernel.shape[-2:])
        self.grid += -self.grid % side
        overlap = np.fft.irfft(abs(np.fft.rfft(taper, self.grid)) ** 2, self.grid)
        self.lag_window = np.outer(overlap, overlap)
        # The taper spreads a patch's mean and tilt over the lowest frequencies.
        self.used = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) * side > 1.9
        centred = patches - patches.mean((1, 2), keepdims=True)
        self.power = abs(scipy.fft.rfft2(window * centred))[:, self.used] ** 2
        self.floor = float(np.median(np.median(self.power, 1))) / math.log(2) + 1e-30

        highest = math.log(self.power.mean(1).max() + 1e-30)
        lowest = max(highest - 25, math.log(np.quantile(self.power.mean(1), 0.05) + 1e-30) - 4)
        contrasts = np.exp(np.arange(lowest, highest + 1, _CONTRAST_STEP))
        shapes = np.stack([self._expected(self._blurred_scene(kernel, slope)) for slope in _SCENE_SLOPES])
        shapes /= shapes.mean(1, keepdims=True)
        self.scenes = (contrasts[:, None, None] * shapes).reshape(-1, shapes.shape[1])

    def cost(self, noise: Noise) -> float:
        """The negative log-likelihood for each frequency and patch."""
        variances = self.scenes + self._expected(noise.spectrum(self.grid, self.grid))
        # The taper leaves about a third of the frequencies independent.
        scores = -(self.power @ (1 / variances).T + np.log(variances).sum(1)) / 3
        best = scores.max(1, keepdims=True)
        likelihoods = np.exp(scores - best)
        prior = np.full(len(variances), 1 / len(variances))
        for _ in range(_PRIOR_UPDATES):
            prior = self._smoothed(prior * (likelihoods.T @ (1 / (likelihoods @ prior))))
        return -3 * float((best[:, 0] + np.log(likelihoods @ prior)).sum()) / self.power.size

    @staticmethod
    def _smoothed(counts: np.ndarray) -> np.ndarray:
        """A scene's contrast varies between patches, even in a texture. Only noise is the same in all."""
        table = scipy.ndimage.gaussian_filter(counts.reshape(-1, len(_SCENE_SLOPES)), (1.0, 0.4)) + 1e-3
        return table.ravel() / table.sum()

    def _expected(self, spectrum: np.ndarray) -> np.ndarray:
        """The mean periodogram of a tapered patch of a process with this spectrum."""
        covariance = scipy.fft.irfft2(spectrum, (self.grid, self.grid))
        stride = self.grid // self.side
        return scipy.fft.rfft2(covariance * self.lag_window).real[::stride, ::stride][self.used].clip(1e-300)

    def _blurred_scene(self, kernel: np.ndarray | None, slope: float) -> np.ndarray:
        """The spectrum of one plane of a blurred scene."""
        kernel = np.ones((1, 1, 1)) if kernel is None else kernel
        grid = (*kernel.shape[1:-2], self.grid, self.grid)
        transfer = (abs(scipy.fft.rfftn(kernel.astype(np.float64), grid)) ** 2).mean(0)
        square = sum(axis**2 for axis in frequencies(grid)) + 0.03**2
        power = transfer * square ** (-(slope + len(grid) - 2) / 2)
        return power.reshape(-1, *power.shape[-2:]).sum(0)
