"""The channels of priors."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._base.tensors import abs_square, like, num_components, tiny
from . import truncated
from .base import Channel, Moments, Outline, average, either, in_float64, log_normal, mix
from .quadrature import Continuous, find_edges, integrate

_SURE = 60.0  # log-odds beyond this change nothing, and their exponentials underflow slowly
_LEAST_SHARE = 1e-6


class Restrictable(Channel):
    """A channel whose product with an interval has a formula too."""

    @abstractmethod
    def within(self, mean: Tensor, variance: Tensor, lower: Tensor, upper: Tensor) -> Moments:
        """The moments of f on the interval and zero elsewhere, not normalised again, in float64."""

    @abstractmethod
    def power(self) -> Tensor:
        """About E[x²]."""


def product(mean: Tensor, variance: Tensor, center: Tensor, spread: Tensor) -> Moments:
    """The moments of N(center, spread) under the message."""
    total = variance + spread
    offset = mean - center
    return Moments(
        variance / total * center + spread / total * mean,
        variance * (spread / total),
        log_normal(offset, total),
    )


def _cut(moments: Moments, lower: Tensor, upper: Tensor) -> Moments:
    part = truncated.between(moments.mean, moments.var, lower, upper)
    return Moments(part.mean, part.var, part.log_evidence + moments.log_evidence)


def _weighted(moments: Moments, log_weight: Tensor) -> Moments:
    return Moments(moments.mean, moments.var, moments.log_evidence + log_weight)


def _root(square: Tensor) -> Tensor:
    return square.clamp_min(tiny(square) ** 1.5).sqrt()


@dataclass(frozen=True)
class Normal(Restrictable, Continuous):
    """N(mean, std²)."""

    mean: Tensor
    std: Tensor
    tunable = ("mean", "std")
    units: ClassVar = {"mean": 1, "std": 1}

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        return product(mean, variance, self.mean, self.std.square())

    def within(self, mean: Tensor, variance: Tensor, lower: Tensor, upper: Tensor) -> Moments:
        return _cut(self.moments(mean.double(), variance.double()), lower, upper)

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        x, var = self.denoise(mean, variance)
        return {"mean": average(x, ndim), "std": _root(average(var + abs_square(x - self.mean), ndim))}

    def power(self) -> Tensor:
        return abs_square(self.mean) + self.std.square()

    def log_density(self, x: Tensor) -> Tensor:
        return log_normal(x - self.mean, self.std.square())

    def outline(self) -> Outline:
        return Outline(self.mean, self.std)


@dataclass(frozen=True)
class SpikeSlab(Restrictable):
    """(1 − p_nonzero)·δ + p_nonzero·N(0, std²)."""

    p_nonzero: Tensor
    std: Tensor
    is_centred = True
    tunable = ("p_nonzero", "std")
    units: ClassVar = {"std": 1}

    def _slab(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The probability that an entry is not zero, and the share of the message's mean that it then keeps."""
        spread = self.std.square()
        half = num_components(mean) / 2
        gain = spread / (spread + variance)
        base = self.p_nonzero.logit() - half * (spread / variance).log1p()
        odds = base + half * gain / variance * abs_square(mean)
        return odds.clamp_max(_SURE).sigmoid(), gain

    def denoise(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        active, gain = self._slab(mean, variance)
        shrunk = gain * mean
        return active * shrunk, active * (gain * variance + (1 - active) * abs_square(shrunk))

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        spike = log_normal(mean, variance) + (-self.p_nonzero).log1p()
        slab = log_normal(mean, variance + self.std.square()) + self.p_nonzero.log()
        return Moments(*self.denoise(mean, variance), torch.logaddexp(spike, slab))

    def within(self, mean: Tensor, variance: Tensor, lower: Tensor, upper: Tensor) -> Moments:
        zero = self.std.new_zeros(())
        slab = _weighted(Normal(zero, self.std).within(mean, variance, lower, upper), self.p_nonzero.log())
        spike = log_normal(mean.double(), variance.double()) + (-self.p_nonzero).log1p()
        return either(slab, Moments(zero, zero, torch.where((lower <= 0) & (upper >= 0), spike, -1e300)))

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        active, gain = self._slab(mean, variance)
        share = average(active, ndim).clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
        energy = average(active * (gain * variance + abs_square(gain * mean)), ndim)
        return {"p_nonzero": share, "std": _root(energy / share)}

    def power(self) -> Tensor:
        return self.std.square()

    def own_variance(self) -> Tensor:
        return self.p_nonzero * self.std.square()


@dataclass(frozen=True)
class Mixture(Restrictable, Continuous):
    """Σ weights·N(means, stds²)."""

    weights: Tensor
    means: Tensor
    stds: Tensor
    has_components = True
    tunable = ("weights", "means", "stds")
    units: ClassVar = {"means": 1, "stds": 1}

    def _parts(self, mean: Tensor, variance: Tensor) -> Moments:
        parts = product(mean[..., None], variance[..., None], self.means, self.stds.square())
        return _weighted(parts, self.weights.log())

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        return mix(self._parts(mean, variance))

    def within(self, mean: Tensor, variance: Tensor, lower: Tensor, upper: Tensor) -> Moments:
        return mix(_cut(self._parts(mean.double(), variance.double()), lower[..., None], upper[..., None]))

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        parts = self._parts(mean, variance)
        shares = parts.log_evidence.softmax(-1)
        # A trace of the old values holds a component that no entry belongs to.
        weights = average(shares, ndim, 1) + _LEAST_SHARE
        means = average(shares * parts.mean, ndim, 1) + _LEAST_SHARE * self.means
        squares = average(shares * (parts.var + abs_square(parts.mean - self.means)), ndim, 1)
        return {
            "weights": weights / weights.sum(-1, keepdim=True),
            "means": means / weights,
            "stds": _root((squares + _LEAST_SHARE * self.stds.square()) / weights),
        }

    def power(self) -> Tensor:
        return (abs_square(self.means) + self.stds.square()).amax(-1)

    def log_density(self, x: Tensor) -> Tensor:
        return (log_normal(x[..., None] - self.means, self.stds.square()) + self.weights.log()).logsumexp(-1)

    def outline(self) -> Outline:
        means, stds = torch.broadcast_tensors(self.means, self.stds)
        scale, sharpest = stds.min(-1, keepdim=True)
        hints = torch.cat([means, means - stds, means + stds], -1)
        return Outline(means.gather(-1, sharpest)[..., 0], scale[..., 0], several_peaks=True, hints=hints)

    def landmarks(self) -> Tensor:
        return self.means.flatten()


@dataclass(frozen=True)
class Alphabet(Channel):
    """Σ probabilities·δ(points)."""

    points: Tensor
    probabilities: Tensor
    has_components = True
    tunable = ("probabilities",)

    def log_masses(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Each point's part of the evidence, along a last axis."""
        return log_normal(mean[..., None] - self.points, variance[..., None]) + self.probabilities.log()

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        return mix(Moments(self.points, variance.new_zeros(()), self.log_masses(mean, variance)))

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        shares = average(self.log_masses(mean, variance).softmax(-1), ndim, 1) + _LEAST_SHARE
        return {"probabilities": shares / shares.sum(-1, keepdim=True)}

    def landmarks(self) -> Tensor:
        return self.points


@dataclass(frozen=True)
class DoubleExponential(Restrictable, Continuous):
    """∝ exp(−weight·|x|); flat where the weight is zero."""

    weight: Tensor
    tunable = ("weight",)
    units: ClassVar = {"weight": -1}

    def _log_height(self, k: int) -> Tensor:
        weight = torch.where(self.weight > 0, self.weight, 1).double()
        return torch.where(self.weight > 0, k * weight.log() - math.log(2 if k == 1 else 2 * math.pi), 0)

    def _side(
        self, sign: int, mean: Tensor, variance: Tensor, bounds: tuple[Tensor, Tensor] | None
    ) -> Moments:
        """On one side of zero, the density shifts the message."""
        mean = sign * mean.double()
        variance = variance.double()
        shifted = mean - self.weight * variance
        if bounds is None:
            part = truncated.above(shifted, variance)
            log_scale = self._log_height(1)
        else:
            lower = bounds[0].relu()
            upper = bounds[1].relu()
            part = truncated.between(shifted, variance, lower, torch.where(upper > 0, upper, math.inf))
            log_scale = torch.where(upper > 0, self._log_height(1), -1e300)
        log_scale = log_scale - self.weight * (mean + shifted) / 2
        return Moments(sign * part.mean, part.var, part.log_evidence + log_scale)

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        if mean.is_complex():
            return self._circular(mean, variance)[0].like(mean)
        return either(self._side(1, mean, variance, None), self._side(-1, mean, variance, None)).like(mean)

    def within(self, mean: Tensor, variance: Tensor, lower: Tensor, upper: Tensor) -> Moments:
        return either(
            self._side(1, mean, variance, (lower, upper)), self._side(-1, mean, variance, (-upper, -lower))
        )

    def _circular(self, mean: Tensor, variance: Tensor) -> tuple[Moments, Tensor]:
        """The moments and E|x|. Bessel functions integrate the phase out, which leaves the modulus to quadrature."""
        mean = in_float64(mean)
        variance = variance.double()
        size = (abs_square(mean) + 1e-30 * variance).sqrt()

        def log_density(radius: Tensor) -> Tensor:
            ring = 2 * radius / variance * torch.special.i0e(2 * radius * size / variance)
            return ring.log() - self.weight * radius + self._log_height(2)

        zero = size.new_zeros(())
        outline = Outline(zero, 1 / (self.weight + variance.rsqrt()), zero)
        edges = find_edges(log_density, size, variance / 2, outline)
        radii, masses = integrate(lambda r: log_density(r) - (r - size).square() / variance, edges)
        shares = masses.softmax(0)
        focus = 2 * radii * size / variance
        along = (shares * radii * torch.special.i1e(focus) / torch.special.i0e(focus)).sum(0)
        var = (shares * radii.square()).sum(0) - along.square()
        return Moments(along / size * mean, var, masses.logsumexp(0)), (shares * radii).sum(0)

    def expected_size(self, mean: Tensor, variance: Tensor) -> Tensor:
        """E|x| under the message."""
        if mean.is_complex():
            return like(self._circular(mean, variance)[1], mean)
        right = self._side(1, mean, variance, None)
        left = self._side(-1, mean, variance, None)
        return like(either(right, left._replace(mean=-left.mean)).mean, mean)

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        return {"weight": num_components(mean) / average(self.expected_size(mean, variance), ndim)}

    def power(self) -> Tensor:
        return 2 / torch.where(self.weight > 0, self.weight, 1).square()

    def log_density(self, x: Tensor) -> Tensor:
        return self._log_height(1) - self.weight * x.abs()

    def outline(self) -> Outline:
        return Outline(self.weight.new_zeros(()), self.power().sqrt() / 2)


@dataclass(frozen=True)
class Flat(Channel):
    """Uniform on an interval; with an infinite bound, a density of 1."""

    lower: Tensor
    upper: Tensor

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        part = truncated.between(mean, variance, self.lower, self.upper)
        width = self.upper.double() - self.lower
        return _weighted(part, -torch.where(width.isfinite(), width, 1).clamp_min(1e-150).log()).like(mean)

    def landmarks(self) -> Tensor:
        return torch.cat([self.lower.flatten(), self.upper.flatten()]).nan_to_num(0, 0, 0)


@dataclass(frozen=True)
class Restricted(Channel):
    """``base`` on an interval, normalised again."""

    base: Restrictable
    lower: Tensor
    upper: Tensor
    log_mass: Tensor

    @classmethod
    def of(cls, base: Restrictable, lower: Tensor, upper: Tensor) -> "Restricted":
        """Under a message that is nearly flat, the two evidences differ by the mass in the interval."""
        center = base.power().new_zeros((), dtype=torch.float64).clamp(lower, upper).detach()
        flat = 1e8 * (base.power().double() + center.square()).detach()
        inside = base.within(center, flat, lower, upper)
        whole = base.moments(center + 0 * flat, flat)
        return cls(base, lower, upper, inside.log_evidence - whole.log_evidence)

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        return _weighted(self.base.within(mean, variance, self.lower, self.upper), -self.log_mass).like(mean)

    def landmarks(self) -> Tensor:
        own = self.base.landmarks()
        edges = Flat(self.lower, self.upper).landmarks()
        return edges if own is None else torch.cat([edges, own])
