"""The channels of likelihoods: f(z) = p(y | z)."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from .._base.tensors import abs_square, like, tiny
from . import truncated
from .base import Channel, Moments, Outline, Score, average, log_normal
from .inputs import DoubleExponential, product
from .quadrature import AROUND_MESSAGE, Continuous, column, moments_between

_AROUND_ZERO = (-40.0, -20.0, -10.0, -5.0, -2.0, 0.0, 2.0, 5.0, 10.0, 20.0, 40.0)


def _refit_noise(
    channel: Channel, std: Tensor, mean: Tensor, variance: Tensor, ndim: int
) -> dict[str, Tensor]:
    """The root of E[n²], for Gaussian noise n that is added to z."""
    slope, curvature, _ = channel.score(mean, variance)
    power = std.square()
    square = average(power * (1 + power * (abs_square(slope) - curvature)), ndim)
    return {"std": square.clamp_min(tiny(square) ** 1.5).sqrt()}


@dataclass(frozen=True)
class GaussianNoise(Continuous):
    """y = z + N(0, std²)."""

    y: Tensor
    std: Tensor
    tunable = ("std",)
    units: ClassVar = {"std": 1}

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        return product(mean, variance, self.y, self.std.square())

    def score(self, mean: Tensor, variance: Tensor) -> Score:
        total = variance + self.std.square()
        offset = self.y - mean
        return Score(offset / total, 1 / total, log_normal(offset, total))

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        return _refit_noise(self, self.std, mean, variance, ndim)

    def log_density(self, x: Tensor) -> Tensor:
        return log_normal(x - self.y, self.std.square())

    def outline(self) -> Outline:
        return Outline(self.y, self.std)


@dataclass(frozen=True)
class LaplaceNoise(Continuous):
    """y = z + n, with p(n) ∝ exp(−|n| / scale)."""

    y: Tensor
    scale: Tensor
    tunable = ("scale",)
    units: ClassVar = {"scale": 1}

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        noise = DoubleExponential(1 / self.scale).moments(mean - self.y, variance)
        return Moments(self.y + noise.mean, noise.var, noise.log_evidence)

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        return {
            "scale": average(DoubleExponential(1 / self.scale).expected_size(mean - self.y, variance), ndim)
        }

    def log_density(self, x: Tensor) -> Tensor:
        return -(x - self.y).abs() / self.scale - (2 * self.scale).log()

    def outline(self) -> Outline:
        return Outline(self.y, self.scale)


def _behind_noise(seen: Moments, mean: Tensor, variance: Tensor, noise: Tensor | float) -> Moments:
    """The moments of z, from those of z plus Gaussian noise of variance ``noise``."""
    gain = variance / (variance + noise)
    return Moments(
        gain * seen.mean + noise / (variance + noise) * mean,
        gain * (noise + gain * seen.var),
        seen.log_evidence,
    )


@dataclass(frozen=True)
class NoisySign(Continuous):
    """z + N(0, 1) has this ``sign``."""

    sign: Tensor

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        margin = self.sign * mean.double()
        spread = variance.double()
        part = _behind_noise(truncated.above(margin, spread + 1), margin, spread, 1.0)
        return Moments(self.sign * part.mean, part.var, part.log_evidence).like(mean)

    def log_density(self, x: Tensor) -> Tensor:
        return torch.special.log_ndtr(self.sign * x)

    def outline(self) -> Outline:
        return Outline(like(0.0, self.sign), like(1.0, self.sign))


@dataclass(frozen=True)
class LogisticSign(Continuous):
    """z plus logistic noise has this ``sign``."""

    sign: Tensor

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        margin, spread = torch.broadcast_tensors(self.sign * mean.double(), variance.double())
        # σ(t) = eᵗ·σ(−t) turns a margin far on the wrong side into one whose mass is near it or near zero.
        wrong = margin < -spread / 2
        near = torch.where(wrong, -margin - spread, margin)
        with torch.no_grad():
            std = spread.sqrt()
            width = std / (1 + (-near).relu() / std / 2.5)
            around = near.relu() + 1.1 * width * column(AROUND_MESSAGE, near)
            edges = torch.cat([around, column(_AROUND_ZERO, near).expand(-1, *near.shape)])
        part = moments_between(nn.functional.logsigmoid, near, spread, edges)
        return Moments(
            self.sign * torch.where(wrong, -part.mean, part.mean),
            part.var,
            part.log_evidence + torch.where(wrong, margin + spread / 2, 0),
        ).like(mean)

    def log_density(self, x: Tensor) -> Tensor:
        return nn.functional.logsigmoid(self.sign * x)

    def outline(self) -> Outline:
        return Outline(like(0.0, self.sign), like(1.0, self.sign))


@dataclass(frozen=True)
class Cell(Continuous):
    """z + N(0, std²) lies between the bounds. Complex bounds hold for the two parts of z."""

    lower: Tensor
    upper: Tensor
    std: Tensor
    tunable = ("std",)

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        noise = self.std.double().square()
        if not self.lower.is_complex():
            return _in_cell(mean, variance, noise, self.lower, self.upper).like(mean)
        real = _in_cell(mean.real, variance / 2, noise / 2, self.lower.real, self.upper.real)
        imaginary = _in_cell(mean.imag, variance / 2, noise / 2, self.lower.imag, self.upper.imag)
        return Moments(
            torch.complex(real.mean, imaginary.mean),
            real.var + imaginary.var,
            real.log_evidence + imaginary.log_evidence,
        ).like(mean)

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        return _refit_noise(self, self.std, mean, variance, ndim)

    def log_density(self, x: Tensor) -> Tensor:
        return truncated.between(x, self._blur().square(), self.lower, self.upper).log_evidence

    def outline(self) -> Outline:
        return Outline(torch.where(self.lower.isfinite(), self.lower, self.upper), self._blur())

    def _blur(self) -> Tensor:
        return self.std.clamp_min(1e-9)


def _in_cell(mean: Tensor, variance: Tensor, noise: Tensor, lower: Tensor, upper: Tensor) -> Moments:
    mean = mean.double()
    variance = variance.double()
    return _behind_noise(truncated.between(mean, variance + noise, lower, upper), mean, variance, noise)


@dataclass(frozen=True)
class Counts(Continuous):
    """y ~ Poisson(gain·z + background) or, if ``logarithmic``, Poisson(gain·exp(z))."""

    y: Tensor
    gain: Tensor
    background: Tensor
    logarithmic: bool

    def log_density(self, x: Tensor) -> Tensor:
        y = self.y.double()
        if self.logarithmic:
            log_rate = x + self.gain.double().log()
            return y * log_rate - log_rate.clamp_max(500).exp() - torch.lgamma(y + 1)
        rate = (self.gain * x + self.background).clamp_min(1e-150)
        return y * rate.log() - rate - torch.lgamma(y + 1)

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        if self.logarithmic:
            return super().moments(mean, variance)
        # Measured from the edge of the support, which fixed nodes would not follow as the gain moves it.
        edge = -self.background.double() / self.gain
        inner = self.replace(background=torch.zeros_like(self.background))
        part = Continuous.moments(inner, mean.double() - edge, variance)
        return Moments(part.mean + edge, part.var, part.log_evidence).like(mean)

    def outline(self) -> Outline:
        if self.logarithmic:
            return Outline(((self.y + 0.5) / self.gain).log(), (self.y + 1).rsqrt())
        edge = -self.background.double() / self.gain
        return Outline(edge + self.y / self.gain, (self.y + 1).sqrt() / self.gain, edge)
