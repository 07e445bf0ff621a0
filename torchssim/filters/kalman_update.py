"""One block of the Kalman filter: the correction of the taps, and the estimates of its own settings.

The letters are those of :class:`~torchssim.filters.Kalman`. Every constant here is a pure number, so the signals'
levels do not matter. The estimates cost more than the correction, so they take turns: γ and P in alternate blocks,
and the volume and the drift in every fourth. A rate is for one turn.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.tensors import abs_square, tiny
from .spectra import Transform

# Flattens the spectrum of speech, whose strong low frequencies would leak into the weak high ones.
_PRE_EMPHASIS = 0.9
# The share of the input's mean power that the cut of an update spreads to every frequency.
_LEAKAGE = 0.02
_NOISE_SMOOTHING = 0.6
# A block's error fills half of a frame, and neighbouring frames overlap, so it tells less than a whole frame would.
_INFORMATION = 0.4
_PRIOR_IN_PROCESS_NOISE = 0.3

_RELEVANCE_RANGE = (0.02, 30.0)
# Cutting an update to its partition leaves the taps about a third of the energy that the variances account for.
_ENERGY_CORRECTION = 3.0
_RELEVANCE_DAMPING = 0.01

_TREND_SMOOTHING = 0.7
_INFLATION_RATE = 6.0
# P is at most this many times the power gain. A bound that grew with the taps would let a steady tone blow them up.
_MAX_VARIANCE = 10.0

_DRIFT_DECAY = 0.98  # so that an error in the drift cannot carry the taps far during a long silence
_MAX_DRIFT = 1e-3  # in samples a sample

# The square of how many standard errors a change of volume must reach. Speech is far from independent noise.
_VOLUME_THRESHOLD = 80.0


class Belief(NamedTuple):
    """What the filter holds about the response, besides its mean, the taps.

    Attributes:
        variance: ``(streams, partitions, bins)``: P.
        noise: ``(streams, 1, bins)``: Φ, the recent power spectrum of the error.
        prior: ``(streams, partitions, 1)``: γ.
        relevance: ``(streams, partitions, 1)``: γ as a multiple of the power gain from x to d.
        trend: ``(streams, partitions, bins)``, complex: a running mean of the directions of the corrections.
        drift: ``(streams, 1, 1)``: by how many samples the response comes earlier in two blocks.
    """

    variance: Tensor
    noise: Tensor
    prior: Tensor
    relevance: Tensor
    trend: Tensor
    drift: Tensor


class Block(NamedTuple):
    """What an update needs of the input and the settings. The tensors without a shape are ``(streams, 1, 1)``.

    Attributes:
        number: How many blocks came before it.
        conjugates: ``(streams, partitions, bins)``: X*.
        powers: ``(streams, partitions, bins)``: |X|², with the leakage.
        desired: ``(streams, 1, bins)``: the spectrum of the block of d, after a block of zeros.
        gain: The power gain from x to d.
        step_size: 2μ, since the error fills half of a frame.
        adapts: 1, or 0 if μ is 0.
        process_noise: q, which is near 0 while the input is silent.
        activity: Near 1 while the input is at its usual level, and near 0 while it is silent.
        confidence: Up to 1: how far the block's correction may move the inflation of P and the drift.
    """

    number: int
    conjugates: Tensor
    powers: Tensor
    desired: Tensor
    gain: Tensor
    step_size: Tensor
    adapts: Tensor
    process_noise: Tensor
    activity: Tensor
    confidence: Tensor


class Update:
    """The update of ``num_taps`` taps like ``example``, in partitions of ``size``.

    It works on frames, ``(streams, partitions, 2·size)``: each partition's taps, and then as many zeros.

    Attributes:
        transform: The FFT of a frame.
    """

    def __init__(self, num_taps: int, size: int, example: Tensor) -> None:
        self.transform = Transform(2 * size, example)
        self._num_taps = num_taps
        self._size = size
        self._tiny = tiny(example)
        self._one = example.real.new_ones(())
        self._tap_mask = self.frames(self._one.expand(1, num_taps))
        self._block_mask = pad(self._one.expand(size), (size, 0))
        self._mean = self.transform.mean_weights()
        self._mean_of_parts = self._mean.repeat_interleave(2, 0)
        self._frequencies = self.transform.frequencies()
        self._emphasis = self.transform(torch.stack([self._one, -_PRE_EMPHASIS * self._one]))
        self._first_moment = self._mean * self._frequencies[:, None]
        self._second_moment = self._first_moment * self._frequencies[:, None]

    def frames(self, taps: Tensor) -> Tensor:
        """The frames of ``taps``, ``(streams, num_taps)``."""
        partitions = pad(taps, (0, -self._num_taps % self._size)).unflatten(-1, (-1, self._size))
        return pad(partitions, (0, self._size))

    def taps(self, frames: Tensor) -> Tensor:
        """The inverse of :meth:`frames`."""
        return frames[..., : self._size].flatten(1)[:, : self._num_taps]

    def input_terms(self, spectra: Tensor) -> tuple[Tensor, Tensor]:
        """X* and |X|², from the ``spectra`` of frames of x."""
        emphasised = spectra * self._emphasis
        powers = abs_square(emphasised)
        return emphasised.conj().resolve_conj(), powers.add(powers @ self._mean, alpha=_LEAKAGE)

    def block_spectrum(self, spectrum: Tensor) -> Tensor:
        """From the ``spectrum`` of a frame, that of its second block, pre-emphasised and after a block of zeros."""
        return self.transform(self.transform.inverse(spectrum * self._emphasis) * self._block_mask)

    def __call__(self, belief: Belief, means: Tensor, output: Tensor, block: Block) -> tuple[Tensor, Belief]:
        """Take in one block.

        Args:
            belief: That before the block.
            means: ``(streams, partitions, bins)``: W, the spectra of the frames.
            output: ``(streams, 1, bins)``: the spectrum of a frame that ends with the block's prediction.
            block: The signals and the settings.

        Returns:
            The new frames and the new belief.
        """
        variance, noise, prior, relevance, trend, drift = belief
        turn = block.number % 4
        prediction = self.block_spectrum(output)
        error = block.desired - prediction
        noise = torch.lerp(_power(error), noise, _NOISE_SMOOTHING).clamp_min(self._tiny)
        if turn in (0, 2):
            prior = torch.lerp(prior, block.gain * relevance, block.adapts)
            means, variance = self._change_prior(means, variance, belief.prior, prior)
        if turn == 2:
            change = self._volume_change(error, prediction, noise) * block.adapts
            means = torch.addcmul(means, means, change)
            error = torch.addcmul(error, prediction, change, value=-1)

        explained = variance * block.powers
        weight = block.step_size / (explained.sum(1, keepdim=True) + noise)
        score = block.conjugates * (error * weight)
        correction = score * variance
        means = means + correction
        variance = variance / torch.addcmul(self._one, explained, weight, value=_INFORMATION)

        if turn in (1, 3):
            power = _power(means)
            expected_change = power.add(prior, alpha=_PRIOR_IN_PROCESS_NOISE)
            variance = torch.addcmul(variance, block.process_noise, expected_change, value=2)
            inflation, trend = self._inflation(trend, score * variance.sqrt(), block.confidence)
            variance = torch.minimum(variance * inflation, _MAX_VARIANCE * block.gain)
            if turn == 1:
                drift = self._drift(drift, means, power, correction, block.confidence)
            means = self._advanced(means, drift * block.adapts)
        frames = self.transform.inverse(means) * self._tap_mask
        if turn in (0, 2):
            relevance = self._relevance(relevance, frames, variance, prior, block.activity)
        return frames, Belief(variance, noise, prior, relevance, trend, drift)

    def _change_prior(
        self, means: Tensor, variance: Tensor, old: Tensor, new: Tensor
    ) -> tuple[Tensor, Tensor]:
        """W and P under another γ. What the data have settled hardly changes.

        A narrower prior acts as an observation of zero. That removes what was fitted to noise while the input was
        nearly silent, once it turns loud. A wider one raises P, to first order, and leaves W alone.
        """
        unsettled = (variance / old).clamp_max(1)
        shrinkage = torch.addcmul(self._one, unsettled, (old - new).relu() / new).reciprocal()
        return means * shrinkage, torch.addcmul(variance * shrinkage, unsettled, (new - old).relu())

    def _volume_change(self, error: Tensor, prediction: Tensor, noise: Tensor) -> Tensor:
        """By what share of itself the whole response has grown, as when the loudspeaker's volume is turned.

        It is the weighted regression of the error on the prediction, and 0 unless that is far beyond chance.
        """
        weighted = prediction.conj() * noise.reciprocal()
        cross = (weighted * error).real @ self._mean
        energy = ((weighted * prediction).real @ self._mean).clamp_min(self._tiny)
        slope = cross / energy
        threshold = _VOLUME_THRESHOLD / self._size
        shrunk = torch.addcdiv(slope, slope, (slope * cross).clamp_min(threshold), value=-threshold)
        return shrunk.clamp(-2, 3)

    def _relevance(
        self, relevance: Tensor, frames: Tensor, variance: Tensor, prior: Tensor, activity: Tensor
    ) -> Tensor:
        """A bounded step of MacKay's rule: scale γ by the energy that the taps have, over that which γ predicts."""
        damping = _RELEVANCE_DAMPING * prior
        found = damping.add(abs_square(frames).sum(-1, keepdim=True), alpha=_ENERGY_CORRECTION)
        predicted = damping + (prior - variance).relu() @ self._mean
        return (relevance * (found / predicted).clamp(0.5, 2) ** activity).clamp(*_RELEVANCE_RANGE)

    def _inflation(self, trend: Tensor, whitened_score: Tensor, confidence: Tensor) -> tuple[Tensor, Tensor]:
        """A factor on each partition's P, and the new trend.

        With the right P, successive corrections are uncorrelated. They agree when it is too small, as after the path
        has changed, and alternate when it is too large. A talker at the near end does neither. In a silence
        nothing would check a P that grows by chance, so it is left alone.
        """
        parts = torch.view_as_real(whitened_score).flatten(-2)
        past = torch.view_as_real(trend).flatten(-2)
        direction = parts * ((parts * parts) @ self._mean_of_parts).clamp_min(self._tiny).rsqrt()
        agreement = (direction * past) @ self._mean_of_parts
        trend = torch.view_as_complex(torch.lerp(direction, past, _TREND_SMOOTHING).unflatten(-1, (-1, 2)))
        return (_INFLATION_RATE * confidence * agreement).exp(), trend

    def _drift(
        self, drift: Tensor, means: Tensor, power: Tensor, correction: Tensor, confidence: Tensor
    ) -> Tensor:
        """A phase-locked loop, which adds up the shift in time that best explains each correction."""
        phase_error = (means.conj() * correction).sum(1, keepdim=True).imag @ self._first_moment
        stiffness = (power.sum(1, keepdim=True) @ self._second_moment).clamp_min(self._tiny)
        limit = 2 * self._size * _MAX_DRIFT
        return (confidence * phase_error / stiffness).add(drift, alpha=_DRIFT_DECAY).clamp(-limit, limit)

    def _advanced(self, means: Tensor, shift: Tensor) -> Tensor:
        """The response, earlier by a fraction of a sample. What crosses a partition's border is learned anew."""
        phase = shift * self._frequencies
        return means * torch.polar(self._one, phase)


def _power(spectrum: Tensor) -> Tensor:
    """|spectrum|², in half the time that ``abs_square`` takes on so few entries."""
    return (spectrum * spectrum.conj()).real
