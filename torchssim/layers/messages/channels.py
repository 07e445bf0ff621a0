"""The channel of any prior or likelihood: the library's own, a user's, a denoiser, or a prox."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import likelihoods, priors
from ..._base.autodiff import value_and_gradient
from ..._base.tensors import abs_square, eps, like, num_components, probe, soft_threshold
from ...likelihoods.base import WithMoments
from ...moments.base import Channel, Moments, Outline, average
from ...moments.quadrature import Numeric, entrywise
from ...priors.composite import joint_channel
from ...priors.scalar_density import in_own_precision
from ...priors.separable import Separable
from ...priors.splitting.terms import Term, batched, offers


@dataclass(frozen=True)
class Foreign(Channel):
    """A user's own ``moments``."""

    function: Callable[[Tensor, Tensor], Sequence[Tensor]]

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        parts = self.function(mean, variance.expand(mean.shape))
        if len(parts) != 3:
            raise ValueError(
                f"moments must return a mean, a variance and a log-evidence, got {len(parts)} values"
            )
        return Moments(*parts).like(mean)


@dataclass(frozen=True)
class SoftThreshold(Channel):
    """The mode under an ℓ1 prior. The variance is that of the message times the slope."""

    weight: Tensor
    has_evidence = False

    def threshold(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.weight * variance / num_components(mean)

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        threshold = self.threshold(mean, variance)
        size = mean.abs()
        slope = (size > threshold).to(size.dtype)
        if mean.is_complex():  # the mean of the slopes along and across the radius
            slope = slope * (1 - threshold / (2 * size.maximum(threshold + 1e-18)))
        return Moments(soft_threshold(mean, threshold), slope * variance, variance)


@dataclass(frozen=True)
class ScaledThreshold(SoftThreshold):
    """A threshold of ``weight`` standard deviations of the message."""

    def threshold(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.weight * variance.sqrt()


@dataclass(frozen=True)
class Estimator(Channel):
    """Any estimate of x from a message. The variance is that of the message times the estimate's slope.

    The slope is taken along ``direction``, of entries ±1, which is exact if the entries are treated apart.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    direction: Tensor
    by_difference: bool = False
    has_evidence = False

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        direction = like(self.direction, mean).expand(mean.shape)
        estimate, slope = self._slope(mean, variance, direction)
        if mean.is_complex():
            slope = (slope + self._slope(mean, variance, 1j * direction)[1]) / 2
        return Moments(estimate, self._pooled(slope).relu() * variance, variance)

    def _slope(self, mean: Tensor, variance: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        if self.by_difference:
            step = 0.01 * variance.sqrt() + eps(mean) ** 0.5 * self._pooled(abs_square(mean.detach())).sqrt()
            estimate = self.function(mean, variance)
            change = (self.function(mean + step * direction, variance) - estimate) / step
        else:
            estimate, change = value_and_gradient(lambda r: self.function(r, variance), mean, direction)
        return estimate, (direction.conj() * change).real

    def _pooled(self, entries: Tensor) -> Tensor:
        return entries


class JointEstimator(Estimator):
    """An estimate whose entries depend on each other, so that only the mean slope of a problem is known."""

    separable = False

    def _pooled(self, entries: Tensor) -> Tensor:
        return average(entries, self.direction.ndim)


def signs(x: Tensor, ndim: int) -> Tensor:
    """Fixed pseudo-random signs, shaped like one problem of ``x``."""
    return probe(x.real.new_empty(x.shape[x.ndim - ndim :])).sign()


def posterior_channel(terms: Sequence[Term]) -> Channel | None:
    """For the product of priors that act on the same values, if it has posterior moments."""
    first = terms[0]
    prior = first.function
    if (channel := joint_channel([term.function for term in terms], first.zero)) is not None or len(
        terms
    ) > 1:
        return channel
    if offers(prior, "moments"):
        return Foreign(prior.moments)
    if isinstance(prior, priors.PlugAndPlay) and prior.has_prox:
        return JointEstimator(
            lambda r, v: prior.denoise(r, (v * like(prior.weight, v)).sqrt(), first.ndim),
            signs(first.zero, first.ndim),
            prior.divergence == "probe",
        )
    return None


def mode_channel(terms: Sequence[Term]) -> Channel | None:
    """For the same, if it has a prox: that of one prior, or of a prior on single entries within boxes."""
    ordered = sorted(terms, key=lambda term: isinstance(term.function, priors.Box))
    first = ordered[0]
    separable = isinstance(first.function, Separable) and offers(first.function, "moments")
    boxed = separable and all(isinstance(term.function, priors.Box) for term in ordered[1:])
    if not first.has_prox or not (len(terms) == 1 or boxed):
        return None
    if len(terms) == 1 and type(first.function) is priors.L1:
        return SoftThreshold(like(first.function.weight, first.zero))
    if isinstance(first.function, priors.PlugAndPlay):
        return posterior_channel(terms)
    proxes = [batched(term.function, "prox", term.ndim) for term in ordered]

    def prox(mean: Tensor, variance: Tensor) -> Tensor:
        for function in proxes:
            mean = function(mean, variance / num_components(mean))
        return mean

    return (Estimator if separable else JointEstimator)(prox, signs(first.zero, first.ndim))


def likelihood_channel(likelihood: Any, y: Tensor, mode: bool = False) -> Channel | None:
    """For the posterior's moments or, with ``mode``, for its mode; if there is one."""
    if mode and type(likelihood) is not likelihoods.Gaussian:
        if not offers(likelihood, "prox"):
            return None
        return Estimator(lambda p, v: likelihood.prox(p, like(y, p), v / num_components(p)), like(1.0, y))
    if isinstance(likelihood, WithMoments) and type(likelihood).moments is WithMoments.moments:
        return likelihood.channel(y)
    if offers(likelihood, "moments"):
        return Foreign(lambda p, v: likelihood.moments(p, v, like(y, p)))
    if not offers(likelihood, "energy") or y.is_complex():
        return None
    wide = y.double()
    energy = in_own_precision(likelihood.energy, likelihood)
    constant = likelihood.log_normalizer(wide) if offers(likelihood, "log_normalizer") else 0
    center = likelihood.guess(wide) if offers(likelihood, "guess") else wide
    bounds = [
        getattr(likelihood, name)(wide) for name in ("stiffness", "lipschitz") if offers(likelihood, name)
    ]
    scale = like(bounds[0], wide).rsqrt() if bounds else torch.ones_like(wide)

    def log_density(z: Tensor) -> Tensor:
        return -entrywise(energy(z, wide), z) - constant

    return Numeric(log_density, Outline(center, scale, several_peaks=True))
