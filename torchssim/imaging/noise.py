"""The sensor's noise, white or correlated, estimated from the blurred picture itself.

Each patch of the picture is a blurred scene of unknown contrast, plus noise that is the same in every patch. Flat
patches show the noise at all frequencies, and the others show it wherever the blur leaves little of the scene.
"""

import math
from collections.abc import Callable, Sequence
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
_MIN_WHITE_SHARE_IF_RESAMPLED = 1e-5
_CUTOFFS = (0.35, 100.0)
_PEDESTAL = 0.003  # as a share of the picture's standard deviation
_ORDERS = (1.0, 6.0)
_LARGEST_TANGENT = 30.0
_ALL_FREQUENCIES = np.fft.fftfreq(64)
MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
LEAST_SHARE = 1e-3
"""Of a picture's own standard deviation: no noise is taken to be smaller."""


@dataclass(frozen=True)
class Smoothing:
    """A Gaussian filter, whose standard deviation is ``width`` pixels."""

    width: float

    def power(self, frequencies: np.ndarray, axis: int) -> np.ndarray:
        """The squared gain along one axis, up to a factor."""
        lags = np.arange(-6, 7)
        taps = np.exp(-(lags**2) / (2 * self.width**2))
        return (np.cos(2 * np.pi * frequencies[:, None] * lags) @ taps) ** 2


@dataclass(frozen=True)
class Resampling:
    """A Butterworth filter along each axis. Interpolation, too, keeps a band and removes the highest frequency.

    Attributes:
        cutoffs: tan(π·frequency) where half of the power passes, down and across.
        order: How steeply the power falls there. The mean of two pixels has order 1 and cutoff 1.
    """

    cutoffs: tuple[float, float]
    order: float

    def power(self, frequencies: np.ndarray, axis: int) -> np.ndarray:
        """The squared gain along one axis, up to a factor."""
        tangents = abs(np.tan(np.pi * frequencies)).clip(max=_LARGEST_TANGENT)
        return 1 / (1 + (tangents / self.cutoffs[axis]) ** (2 * self.order))


@dataclass(frozen=True)
class Noise:
    """Stationary Gaussian noise, the sum of two parts.

    Attributes:
        white: The standard deviation of the part that is independent between pixels.
        correlated: The standard deviation of the part that is filtered white noise.
        filter: What has filtered it.
    """

    white: float
    correlated: float = 0.0
    filter: Smoothing | Resampling = Smoothing(1.0)

    @property
    def std(self) -> float:
        """The standard deviation of one pixel."""
        return math.hypot(self.white, self.correlated)

    def spectrum(self, height: int, width: int) -> np.ndarray:
        """The variance at each frequency of ``rfft2`` on this grid; its mean is ``std²``."""
        rows, columns = (
            self.filter.power(along, axis) / self.filter.power(_ALL_FREQUENCIES, axis).mean()
            for axis, along in enumerate([np.fft.fftfreq(height), np.fft.rfftfreq(width)])
        )
        return self.white**2 + self.correlated**2 * np.outer(rows, columns)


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
    by_chance = 15 / fit.power.size  # what two more parameters may gain
    handicaps = {
        _white(fit): 0.0,
        _smoothed(fit): _MIN_GAIN + by_chance,
        _resampled(fit): _MIN_GAIN + 2 * by_chance,
    }
    return min(handicaps, key=lambda noise: fit.cost(noise) + handicaps[noise])


def _white(fit: "_PatchModel") -> Noise:
    start = math.log(fit.floor) / 2
    found = scipy.optimize.minimize_scalar(
        lambda level: fit.cost(Noise(math.exp(level))),
        bounds=(start - 5, start + 1),
        options={"xatol": 0.003},
    )
    return Noise(math.exp(found.x))


def _smoothed(fit: "_PatchModel") -> Noise:
    def noise(values: np.ndarray) -> Noise:
        return _mixed(values[0], values[1], Smoothing(values[2]))

    start = math.log(fit.floor) / 2
    bounds = [(start - 5, start + 4), (math.log(_MIN_WHITE_SHARE), 0), _WIDTHS]
    return fit.most_likely(noise, bounds, [[start, -0.7, 0.5], [start + 0.5, -3, 0.75]])


def _resampled(fit: "_PatchModel") -> Noise:
    """Such noise may have next to no power at most frequencies, so the search starts from the flattest patches."""

    def noise(values: np.ndarray) -> Noise:
        down, across, order = np.exp(values[2:])
        return _mixed(values[0], values[1], Resampling((down, across), order))

    start = math.log(np.quantile(fit.power.mean(1), 0.1) + 1e-30) / 2
    filters = np.log([_CUTOFFS, _CUTOFFS, _ORDERS]).tolist()
    bounds = [(start - 5, start + 1), (math.log(_MIN_WHITE_SHARE_IF_RESAMPLED), 0), *filters]
    return fit.most_likely(noise, bounds, [[start - 0.3, -6, 0, 0, 0.7]])


def _mixed(log_std: float, log_white_share: float, filter: Smoothing | Resampling) -> Noise:
    std = math.exp(log_std)
    share = math.exp(log_white_share)
    return Noise(std * share**0.5, std * (1 - share) ** 0.5, filter)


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
        # Added to the data and to the model alike, so that frequencies with next to no power do not decide the fit.
        self.pedestal = (_PEDESTAL * float(patches.std())) ** 2

        highest = math.log(self.power.mean(1).max() + 1e-30)
        lowest = max(highest - 25, math.log(np.quantile(self.power.mean(1), 0.05) + 1e-30) - 4)
        contrasts = np.exp(np.arange(lowest, highest + 1, _CONTRAST_STEP))
        shapes = np.stack([self._expected(self._blurred_scene(kernel, slope)) for slope in _SCENE_SLOPES])
        shapes /= shapes.mean(1, keepdims=True)
        self.scenes = (contrasts[:, None, None] * shapes).reshape(-1, shapes.shape[1])

    def cost(self, noise: Noise) -> float:
        """The negative log-likelihood for each frequency and patch."""
        variances = self.scenes + self._expected(noise.spectrum(self.grid, self.grid)) + self.pedestal
        # The taper leaves about a third of the frequencies independent.
        scores = -((self.power + self.pedestal) @ (1 / variances).T + np.log(variances).sum(1)) / 3
        best = scores.max(1, keepdims=True)
        likelihoods = np.exp(scores - best)
        prior = np.full(len(variances), 1 / len(variances))
        for _ in range(_PRIOR_UPDATES):
            prior = self._smoothed(prior * (likelihoods.T @ (1 / (likelihoods @ prior))))
        return -3 * float((best[:, 0] + np.log(likelihoods @ prior)).sum()) / self.power.size

    def most_likely(
        self,
        family: Callable[[np.ndarray], Noise],
        bounds: Sequence[Sequence[float]],
        starts: list[list[float]],
    ) -> Noise:
        """The best noise of a ``family``, whose parameters are searched from each of ``starts``."""
        searches = (
            scipy.optimize.minimize(
                lambda v: self.cost(family(v)), start, bounds=bounds, options={"ftol": 1e-6}
            )
            for start in starts
        )
        return family(min(searches, key=lambda found: found.fun).x)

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
