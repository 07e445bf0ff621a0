"""The FFTs of the filters that work in the frequency domain."""

import torch
from torch import Tensor


class Transform:
    """The FFT of an even ``length`` of samples like ``example``. For real ones it omits the negative frequencies.

    Attributes:
        num_bins: How many frequencies a spectrum has.
    """

    def __init__(self, length: int, example: Tensor) -> None:
        self.length = length
        self.is_complex = example.is_complex()
        self.num_bins = length if self.is_complex else length // 2 + 1
        self._example = example.real

    def __call__(self, signal: Tensor) -> Tensor:
        """The spectrum of the last axis, which zeros lengthen if need be."""
        length = None if signal.shape[-1] == self.length else self.length  # naming it costs a call
        return (torch.fft.fft if self.is_complex else torch.fft.rfft)(signal, length)

    def inverse(self, spectrum: Tensor) -> Tensor:
        """The signal, ``(..., length)``."""
        return (torch.fft.ifft if self.is_complex else torch.fft.irfft)(spectrum)

    def two_sided(self, power: Tensor) -> Tensor:
        """A power spectrum at every frequency. A state holds this, so that a real stream can go on as a complex one."""
        return power if self.is_complex else torch.cat([power, power[..., 1:-1].flip(-1)], -1)

    def mean_weights(self) -> Tensor:
        """``(num_bins, 1)``: a power spectrum times this is its mean over every frequency."""
        weights = self._example.new_full((self.num_bins, 1), 1 / self.length)
        if not self.is_complex:
            weights[1:-1] *= 2
        return weights

    def frequencies(self) -> Tensor:
        """``(num_bins,)``, in radians a sample. The Nyquist frequency, which has no sign, is given as 0."""
        index = torch.arange(self.num_bins, dtype=self._example.dtype, device=self._example.device)
        signed = index - self.length / 2 * (1 + (2 * index - self.length).sign())
        return 2 * torch.pi / self.length * signed
