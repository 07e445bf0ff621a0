"""Brings the values that EM starts from into the units of the data.

EM finds a local optimum. From a guess that is off by orders of magnitude, that is to call everything noise.
"""

import torch
from torch import Tensor

from ..._base.tensors import abs_square, divide
from ...moments.outputs import GaussianNoise, LaplaceNoise
from ..messages.flat_channel import FlatChannel

_LEAST_SHARE = 1e-2  # of the data's power; EM lowers a noise level far more surely than it raises one


def noise_power(output: FlatChannel) -> Tensor | None:
    """E|n|² as ``(..., 1)``, if y is z plus noise n; other data do not show the size of z."""
    channel = output.channel
    if isinstance(channel, GaussianNoise):
        return output.average(channel.std.square())
    return output.average(2 * channel.scale.square()) if isinstance(channel, LaplaceNoise) else None


def is_scalable(flat_channel: FlatChannel) -> bool:
    """Whether EM tunes all values of the channel that have units."""
    return bool(flat_channel.channel.units) and set(flat_channel.channel.units) <= set(flat_channel.tuned)


def gains(y: Tensor, signal: Tensor | None, noise: Tensor, tunes_noise: bool) -> tuple[Tensor, Tensor]:
    """The factors for the powers of the signal and of the noise, with which they account for that of ``y``.

    ``signal`` is ``None`` if the prior is not to be scaled. A noise level that is tuned keeps its share of the
    power, within 1% and a half.
    """
    power = abs_square(y).mean(-1, keepdim=True)
    one = torch.ones_like(power)
    pair = [one, one]
    if tunes_noise:
        share = divide(noise, power) if signal is None else noise / (signal + noise)
        pair[1] = share.clamp(_LEAST_SHARE, 0.5) * power / noise
    if signal is not None:
        pair[0] = divide((power - pair[1] * noise).maximum(_LEAST_SHARE * power), signal)
    for_signal, for_noise = (torch.where(gain > 0, gain, 1) for gain in pair)
    return for_signal, for_noise
