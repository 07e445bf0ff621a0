"""One block of the Kalman filter: the correction of the taps, and the estimates of its own settings.

The letters are those of :class:`~torchssim.filters.Kalman`. Every constant here is a pure number, so the signals'
levels do not matter. A rate is for one block.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.tensors import abs_square, tiny
from .spectra import Transform

_NOISE_SMOOTHING = 0.6
# A block's error fills half of a frame, and neighbouring frames overlap, so it tells less than a whole frame would.
_INFORMATION = 0.4
_PRIOR_IN_PROCESS_NOISE = 0.3

_RELEVANCE_RATE = 0.6
_RELEVANCE_RANGE = (0.02, 30.0)
# Cutting an update to its partition leaves the taps about a third of the energy that the variances account for.
_ENERGY_CORRECTION = 3.0
_RELEVANCE_DAMPING = 0.01

_TREND_SMOOTHING = 0.8
_INFLATION_RATE = 2.0
_MAX_INFLATION = 10.0

_DRIFT_RATE = 0.15
_DRIFT_DECAY = 0.995  # so that an error in the drift cannot carry the taps far during a long silence
_MAX_DRIFT_PER_SAMPLE = 1e-3


class Belief(NamedTuple):
    """What the filter holds about the response, besides its mean, the taps.

    Attributes:
        variance: ``(streams, partitions, bins)``: P.
        noise: ``(streams, 1, bins)``: Φ, the recent power spectrum of the error.
        prior: ``(streams, partitions, 1)``: γ, the prior variance on which P and the taps rest.
        relevance: ``(streams, partitions, 1)``: the next γ, as a multiple of the power gain from x to d.
        trend: ``(streams, partitions, bins)``, complex: a running mean of the directions of the corrections.
        drift: ``(streams, 1)``: by how many samples the response comes earlier with each block.
    """

    variance: Tensor
    noise: Tensor
    prior: Tensor
    relevance: Tensor
    trend: Tensor
    drift: Tensor


class Block(NamedTuple):
    """What an update needs of the input and the settings. Those without a shape are ``(streams, 1, 1)``.

    Attributes:
        conjugates: ``(streams, partitions, bins)``: X*.
        powers: ``(streams, partitions, bins)``: |X|².
        gain: The power gain from x to d.
        step_size: μ.
        process_noise: q, which is near 0 while the input is silent.
        activity: Near 1 while the input is at its usual level, and near 0 while it is silent.
    """

    conjugates: Tensor
    powers: Tensor
    gain: Tensor
    step_size: Tensor
    process_noise: Tensor
    activity: Tensor


class Update:
    """The update of ``num_partitions`` partitions of ``size`` taps like ``example``.

    Attributes:
        transform: The FFT of a frame of two blocks.
    """

    def __init__(self, num_partitions: int, size: int, example: Tensor) -> None:
        self.transform = Transform(2 * size, example)
        self._size = size
        self._tiny = tiny(example)
        self._mean = self.transform.mean_weights()
        self._mean_of_parts = self._mean.repeat_interleave(2, 0)
        frequencies = self.transform.frequencies()[:, None]
        self._first_moment = self._mean * frequencies
        self._second_moment = self._first_moment * frequencies
        self._whole_transform = Transform((num_partitions + 2) * size, example)
        self._whole_frequencies = self._whole_transform.frequencies()

    def __call__(self, belief: Belief, means: Tensor, error: Tensor, block: Block) -> tuple[Tensor, Belief]:
        """Take in one block.

        Args:
            belief: That before the block.
            means: ``(streams, partitions, bins)``: W, the spectra of the taps' partitions.
            error: ``(streams, 1, bins)``: E.
            block: The input and the settings.

        Returns:
            The new taps, followed by at least a block that the caller drops, and the new belief.
        """
        prior = block.gain * belief.relevance
        means, variance = _change_prior(means, belief.variance, belief.prior, prior)

        noise = torch.lerp(abs_square(error), belief.noise, _NOISE_SMOOTHING)
        explained = variance * block.powers
        precision = (explained.sum(1, keepdim=True) + noise + self._tiny).reciprocal()
        score = block.conjugates * (error * precision)
        correction = score * (block.step_size * variance)
        means = means + correction
        information = _INFORMATION * block.step_size.clamp_max(1) * precision
        variance = torch.addcmul(variance, variance, explained * information, value=-1)

        partitions = self.transform.inverse(means)[..., : self._size]
        power = abs_square(means)
        relevance = self._relevance(belief.relevance, partitions, variance, prior, block.activity)
        drift = self._drift(belief.drift, means, power, correction)
        variance = torch.addcmul(variance, block.process_noise, power.add(prior, alpha=_PRIOR_IN_PROCESS_NOISE))
        inflation, trend = self._inflation(belief.trend, score * variance.sqrt())
        variance = torch.minimum(variance * inflation, _MAX_INFLATION * (power + block.gain))
        taps = self._advanced(partitions.flatten(1), drift)
        return taps, Belief(variance, noise, prior, relevance, trend, drift)

    def _relevance(
        self, relevance: Tensor, partitions: Tensor, variance: Tensor, prior: Tensor, activity: Tensor
    ) -> Tensor:
        """A damped step of MacKay's rule: scale γ by the energy that the taps have, over that which γ predicts."""
        found = _ENERGY_CORRECTION * abs_square(partitions).sum(-1, keepdim=True)
        predicted = (prior - variance).relu() @ self._mean
        damping = _RELEVANCE_DAMPING * prior
        ratio = ((found + damping) / (predicted + damping)).clamp(0.5, 2)
        return (relevance * ratio ** (_RELEVANCE_RATE * activity)).clamp(*_RELEVANCE_RANGE)

    def _inflation(self, trend: Tensor, whitened_score: Tensor) -> tuple[Tensor, Tensor]:
        """A factor on each partition's P, and the new trend.

        With the right P, successive corrections are uncorrelated. They agree when it is too small, as after the path
        has changed, and alternate when it is too large. A talker at the near end does neither.
        """
        parts = torch.view_as_real(whitened_score).flatten(-2)
        past = torch.view_as_real(trend).flatten(-2)
        direction = parts * (parts.square() @ self._mean_of_parts + self._tiny).rsqrt()
        agreement = (direction * past) @ self._mean_of_parts
        trend = torch.view_as_complex(torch.lerp(direction, past, _TREND_SMOOTHING).unflatten(-1, (-1, 2)))
        return (_INFLATION_RATE * agreement).exp(), trend

    def _drift(self, drift: Tensor, means: Tensor, power: Tensor, correction: Tensor) -> Tensor:
        """A phase-locked loop, which adds up the shift in time that best explains each correction."""
        turn = (means.conj() * correction).sum(1).imag @ self._first_moment
        shift = turn / (power.sum(1) @ self._second_moment + self._tiny)
        limit = _MAX_DRIFT_PER_SAMPLE * self._size
        return torch.add(_DRIFT_DECAY * drift, shift, alpha=_DRIFT_RATE).clamp(-limit, limit)

    def _advanced(self, taps: Tensor, shift: Tensor) -> Tensor:
        """The response, earlier by a fraction of a sample. It moves as a whole, across the partitions' borders."""
        phase = shift * self._whole_frequencies
        spectrum = self._whole_transform(taps) * torch.complex(phase.cos(), phase.sin())
        return self._whole_transform.inverse(spectrum)


def _change_prior(means: Tensor, variance: Tensor, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """W and P under another prior variance. What the data have settled hardly changes.

    A narrower prior acts as an observation of zero. That removes what was fitted to noise while the input was nearly
    silent, before a loud input can multiply it. A wider one raises P, to first order, and leaves W alone.
    """
    unsettled = (variance / old).clamp_max(1)
    shrinkage = (unsettled * (old / new - 1).relu() + 1).reciprocal()
    return means * shrinkage, torch.addcmul(variance * shrinkage, unsettled.square(), (new - old).relu())
