"""How well a PSF explains the picture's spectrum, and what noise level follows from that.

A blur removes some frequencies almost entirely. If the picture has more than noise at those, the PSF is not quite the
one that blurred it. A PSF with an error δ leaves the term δ∗x unexplained, which acts as noise with the scene's own
spectrum S. So the picture's spectrum is fitted as S·(|K|² + ε) + N, with a smooth S and the sensor's N, where ε = ‖δ‖².
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.optimize

from ..noise import Noise
from .stationary import completed, frequencies

_SIDE = 256
_MAX_PIECES_A_SIDE = 3
_KNOTS = np.log([0.03, 0.08, 0.16, 0.3, 0.5, 0.72])  # log S is linear in log frequency between these
_TYPICAL_SLOPE = -2.7
_ERRORS = (*np.geomspace(2, 0.003, 24), 0.0)  # candidates for ε, relative to the kernel's own square
_OUTLIER = 8.0  # a frequency with more than this times its expected power counts less
_MIN_GAIN = 0.0005  # of the log-likelihood for each frequency, for the PSF to count as wrong


@dataclass(frozen=True)
class SpectrumFit:
    """The fitted spectrum of a picture.

    Attributes:
        sensor_level: The standard deviation of the white noise that does the same harm as the sensor's.
        psf_error_level: The standard deviation of the white noise that does the same harm as the PSF's error.
        psf_error: ‖δ‖² over the kernel's own square.
        slope: The largest slope of log S against log frequency where the picture shows S. A scene's is below −1.
    """

    sensor_level: float
    psf_error_level: float
    psf_error: float
    slope: float


def fit(image: np.ndarray, known: np.ndarray, kernel: np.ndarray, noise: Noise) -> SpectrumFit:
    """Fit the spectrum of ``image``, ``(channels, height, width)``, by Whittle's likelihood."""
    model = _Model(_pieces(image, known, kernel, noise), kernel, noise)
    values = model.start()
    candidates: list[tuple[float, float, np.ndarray]] = []
    for error in _ERRORS:
        values = model.improved(values, error, num_steps=4 if candidates else 12)
        candidates.append((model.cost(values, error), error, values))
    exact = candidates[-1]
    best = min(candidates, key=lambda candidate: candidate[0])
    _, error, values = best if exact[0] - best[0] > _MIN_GAIN + 15 / len(model.power) else exact
    scene = model.scene(values)
    sensor_level = _equivalent_level(scene, model.transfer, model.noise)
    level = _equivalent_level(scene, model.transfer, model.noise + error * model.kernel_square * scene)
    return SpectrumFit(
        sensor_level, math.sqrt(max(0, level**2 - sensor_level**2)), float(error), model.steepest_rise(values)
    )


def _pieces(image: np.ndarray, known: np.ndarray, kernel: np.ndarray, noise: Noise) -> np.ndarray:
    """Rectangles ``(count, height, width)`` from all over the picture and from each channel, without holes."""
    cuts = []
    for side, size in zip(image.shape[1:], kernel.shape[1:], strict=True):
        length = min(side, max(_SIDE, 2 * size))
        starts = np.linspace(0, side - length, min(_MAX_PIECES_A_SIDE, math.ceil(side / length - 0.25)))
        cuts.append([slice(int(start), int(start) + length) for start in starts])
    pieces = []
    for place in itertools.product(range(len(image)), *cuts):
        if known[place].all():
            pieces.append(image[place])
        else:
            field, inside = completed(image[place], known[place], kernel[place[0] % len(kernel)], noise.std)
            pieces.append(field[inside])
    return np.stack(pieces).astype(np.float64)


def _equivalent_level(scene: np.ndarray, transfer: np.ndarray, noise: np.ndarray) -> float:
    """The white level at which a Wiener filter has the least error, if ``noise`` is the true spectrum."""
    if noise.max() <= 1.001 * noise.min():
        return math.sqrt(noise.mean())

    def error(log_variance: float) -> float:
        variance = math.exp(log_variance)
        return float(
            (scene * (variance**2 + scene * transfer * noise) / (scene * transfer + variance) ** 2).mean()
        )

    return math.exp(scipy.optimize.minimize_scalar(error, bounds=np.log([noise.min(), noise.max()])).x / 2)


def _taper(side: int) -> np.ndarray:
    """Tukey's, which rises over the first quarter. Importing scipy's would take longer than the fit."""
    from_edge = 1 - abs(np.linspace(-1, 1, side + 2)[1:-1])
    return np.sin(np.pi * from_edge.clip(max=0.5)) ** 2


class _Model:
    """Its values are the coefficients of log S, and last the log of a factor on the sensor's noise."""

    def __init__(self, pieces: np.ndarray, kernel: np.ndarray, noise: Noise) -> None:
        height, width = grid = pieces.shape[1:]
        tapers = [_taper(side) for side in grid]
        window = np.outer(*(taper / np.linalg.norm(taper) for taper in tapers))
        power = abs(scipy.fft.rfft2(window * (pieces - pieces.mean((1, 2), keepdims=True)))) ** 2
        # The taper spreads each frequency over its neighbours, which partly fills the kernel's zeros.
        overlap = scipy.fft.irfft2(abs(scipy.fft.rfft2(window)) ** 2, grid)
        transfer = (abs(scipy.fft.rfft2(kernel.astype(np.float64), grid)) ** 2).mean(0)
        transfer = scipy.fft.rfft2(scipy.fft.irfft2(transfer, grid) * overlap).real.clip(1e-12)

        down, across = frequencies(grid)
        used = np.hypot(down, across) > math.exp(_KNOTS[0])
        self.log_frequency = np.log(np.hypot(down, across)[used])
        self.power = power.mean(0)[used]
        self.transfer = transfer[used]
        self.noise = noise.spectrum(height, width)[used]
        self.kernel_square = float((kernel**2).sum() / len(kernel))

        angle = np.arctan2(down, across)[used]
        radial = [np.interp(self.log_frequency, _KNOTS, unit) for unit in np.eye(len(_KNOTS))]
        waves = [wave(order * angle) for order in (2, 4, 6, 8) for wave in (np.cos, np.sin)]
        tilted = [wave * (self.log_frequency - _KNOTS[2]) for wave in waves]
        self.basis = np.column_stack([*radial, *waves, *tilted])

        count = len(_KNOTS)
        self.slopes = np.diff(np.eye(count), axis=0) / np.diff(_KNOTS)[:, None]
        self.prior_mean = np.zeros(self.basis.shape[1] + 1)
        self.prior_mean[:count] = _TYPICAL_SLOPE * _KNOTS
        self.prior_precision = 10 * np.eye(len(self.prior_mean))
        self.prior_precision[:count, :count] = 10 * self.slopes.T @ self.slopes
        self.prior_precision[-1, -1] = 100

    def start(self) -> np.ndarray:
        lowest = self.log_frequency <= np.quantile(self.log_frequency, 0.03)
        heights = self.power / self.transfer * np.exp(-_TYPICAL_SLOPE * self.log_frequency)
        values = self.prior_mean.copy()
        values[: len(_KNOTS)] += math.log(np.median(heights[lowest]) + 1e-30)
        return values

    def scene(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.basis @ values[:-1])

    def improved(self, values: np.ndarray, error: float, num_steps: int) -> np.ndarray:
        """After some steps of Fisher scoring."""
        for _ in range(num_steps):
            signal, noise = self._parts(values, error)
            total = signal + noise
            jacobian = np.column_stack([self.basis * (signal / total)[:, None], noise / total])
            score = jacobian.T @ (np.minimum(self.power / total, _OUTLIER) - 1)
            score -= self.prior_precision @ (values - self.prior_mean)
            step = np.linalg.lstsq(jacobian.T @ jacobian + self.prior_precision, score, rcond=None)[0]
            values = values + step / max(1, abs(step).max())
        return values

    def cost(self, values: np.ndarray, error: float) -> float:
        """The negative log-posterior for each frequency."""
        total = np.add(*self._parts(values, error))
        ratio = self.power / total
        misfit = np.minimum(ratio, _OUTLIER) + _OUTLIER * np.log(np.maximum(ratio / _OUTLIER, 1))
        deviation = values - self.prior_mean
        return float(
            np.mean(np.log(total) + misfit) + deviation @ self.prior_precision @ deviation / (2 * len(total))
        )

    def steepest_rise(self, values: np.ndarray) -> float:
        shown = self.scene(values) * self.transfer > 3 * self.noise
        counts = np.histogram(self.log_frequency[shown], _KNOTS)[0]
        return float((self.slopes @ values[: len(_KNOTS)]).max(initial=-math.inf, where=counts > 50))

    def _parts(self, values: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
        signal = self.scene(values) * (self.transfer + error * self.kernel_square)
        return signal, self.noise * math.exp(values[-1])
