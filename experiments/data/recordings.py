"""Brings a far-end recording into line with a microphone's: channels, sample rate, delay and length."""

import math

import scipy.signal
import torch
from torch import Tensor

from torchssim.io import Audio

_SEARCHED_SECONDS = 60
_LEAST_PROMINENCE = 10


def conform(far: Audio, microphone: Audio, num_taps: int, align: bool) -> tuple[Tensor, list[str]]:
    """The far end as one channel on the microphone's time axis, and a note on each change that was needed."""
    x = far.samples.mean(0)
    rate = microphone.sample_rate
    length = microphone.samples.shape[-1]
    notes = []
    if len(far.samples) > 1:
        notes.append(
            f"The far end's {len(far.samples)} channels are averaged; the echo of their difference remains."
        )
    if far.sample_rate != rate:
        common = math.gcd(rate, far.sample_rate)
        x = torch.from_numpy(scipy.signal.resample_poly(x.numpy(), rate // common, far.sample_rate // common))
        notes.append(f"The far end is resampled from {far.sample_rate} Hz to the microphone's {rate} Hz.")
    if abs(len(x) - length) > (far.sample_rate != rate):
        notes.append(
            f"The lengths differ: the far end has {len(x)} samples and the microphone {length}, "
            f"so the far end is {'cut' if len(x) > length else 'continued with silence'}."
        )
    lag = _lag(x, microphone.samples, rate) if align else None
    shift = 0 if lag is None or 0 <= lag <= num_taps // 2 else lag - num_taps // 8
    if shift:
        notes.append(
            f"The far end is {'delayed' if shift > 0 else 'advanced'} by {abs(shift) / rate:.3f} s, "
            "which brings the echo within the filter's reach."
        )
    if lag is not None and lag < 0:
        notes.append("The echo came before the far end: check that the two files are not swapped.")
    x = torch.nn.functional.pad(x, (shift, length))[:length]
    return x, notes


def _lag(x: Tensor, d: Tensor, rate: int) -> int | None:
    """By how many samples the strongest echo follows ``x``, if the whitened cross-correlation has a clear peak."""
    x = x[: _SEARCHED_SECONDS * rate]
    d = d[d.square().sum(-1).argmax(), : _SEARCHED_SECONDS * rate]
    size = 2 ** (len(x) + len(d)).bit_length()
    cross = torch.fft.rfft(d, size) * torch.fft.rfft(x, size).conj()
    # Frequencies that hold next to nothing are not raised: there, the files' edges would look like an echo.
    correlation = torch.fft.irfft(cross / (cross.abs() + 0.01 * cross.abs().mean()), size).abs()
    peak = int(correlation.argmax())
    typical = (correlation.square().sum() / (len(x) + len(d))).sqrt()
    if not correlation[peak] > _LEAST_PROMINENCE * typical:
        return None
    return peak if peak < len(d) else peak - size
