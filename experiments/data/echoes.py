"""Simulated echoes, and their measures, for the experiments on adaptive filters."""

import math

import torch
from torch import Tensor


def convolve(x: Tensor, response: Tensor) -> Tensor:
    """The causal convolution along the last axis, as long as ``x``."""
    size = x.shape[-1] + response.shape[-1]
    return torch.fft.irfft(torch.fft.rfft(x, size) * torch.fft.rfft(response, size), size)[..., : x.shape[-1]]


def echo_path(
    num_paths: int, num_taps: int, num_active: int, generator: torch.Generator | None = None
) -> Tensor:
    """Responses of unit energy: a random delay, then ``num_active`` taps that die away by 35 dB."""
    delay = torch.randint(num_taps - num_active + 1, (num_paths, 1), generator=generator)
    age = (torch.arange(num_taps) - delay) / num_active
    response = torch.randn(age.shape, generator=generator) * torch.where(
        (age >= 0) & (age < 1), (-4 * age).exp(), 0
    )
    return response / response.norm(dim=-1, keepdim=True)


def coloured_noise(
    num_signals: int, length: int, correlation: float, generator: torch.Generator | None = None
) -> Tensor:
    """First-order autoregressive noise of unit power."""
    response = math.sqrt(1 - correlation**2) * correlation ** torch.arange(length)
    return convolve(torch.randn(num_signals, length, generator=generator), response)


def babble(length: int, sample_rate: int, pitch: float) -> Tensor:
    """A stand-in for speech, of unit power: syllables with a gliding pitch and three formants, and pauses."""
    size = sample_rate // 4
    count = -(-length // size)
    times = torch.arange(size) / sample_rate
    cycles = (
        pitch * (0.8 + 0.4 * torch.rand(count, 1)) * (times + 0.5 * torch.randn(count, 1) * times**2)
    ).floor()
    source = cycles.diff(prepend=cycles[:, :1]).abs() + 0.05 * torch.randn(count, size)
    formants = torch.tensor([500.0, 1400, 2500])[:, None] * (0.7 + 0.6 * torch.rand(count, 3, 1))
    tract = ((2 * math.pi * formants * times).sin() * (-500 * times).exp()).sum(1)
    loudness = (0.3 + torch.rand(count, 1)) * (torch.rand(count, 1) < 0.8)
    signal = (convolve(source, tract) * torch.hann_window(size).sqrt() * loudness).flatten()[:length]
    return signal / signal.std().clamp_min(1e-6)


def decibels(power: Tensor) -> Tensor:
    """10·log₁₀, kept finite."""
    return 10 * power.clamp_min(1e-20).log10()


def frame_power(signal: Tensor, size: int) -> Tensor:
    """The mean square over each whole frame of the last axis."""
    return signal.unfold(-1, size, size).square().mean(-1)
