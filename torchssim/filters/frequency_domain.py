"""The partitioned frequency-domain filter, for long responses."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import checks
from .._base.tensors import Value, abs_square
from .base import AdaptiveFilter
from .segment import Memory, Segment
from .spectra import Transform

_SMOOTHING = 0.8
_SPECTRAL_FLOOR = 0.01


class FrequencyDomain(AdaptiveFilter):
    """Block NLMS with a step for each frequency, by FFTs: the filter for thousands of taps.

    The taps are cut into partitions of ``block_size``, and change once a block. With Xₚ the spectrum of the two blocks
    of input under partition p, and E that of the block's μ·e after a block of zeros,

        wₚ ← wₚ + the first half of the inverse FFT of Xₚ*·E / (δ + S + 0.01·mean of S),

    where S is the larger of Q and 0.8·(last S) + 0.2·Q, and Q = ½ Σₚ|Xₚ|² + robustness·partitions·|spectrum of e|².
    For white input Q is about ‖x‖², so μ means what it does in :class:`NLMS`.

    The output has no delay: a chunk may end within a block, and the update then waits for the rest.

    Reference: Soo and Pang (1990), "Multidelay block frequency domain adaptive filter",
    https://doi.org/10.1109/29.103078.

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, up to about 1.
        block_size: Longer blocks cost less, and follow a change later. The default is an eighth of the taps, as a
            power of two between 16 and 256.
        robustness: Slows the frequencies at which the error is loud beside the input, as when the near end talks.
            Try the inverse of the response's energy ‖w‖².
        regularization: δ.
        learnable: Whether the step size is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(40_000)
        >>> echo = 0.5 * torch.cat([torch.zeros(1500), x[:-1500]])
        >>> taps = FrequencyDomain(num_taps=2048)(x, echo).taps
        >>> taps.argmax().item(), round(taps.max().item(), 2)
        (1500, 0.5)
    """

    def __init__(
        self,
        num_taps: int = 2048,
        step_size: Value = 0.5,
        *,
        block_size: int | None = None,
        robustness: Value = 0.0,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        default = min(max(2 ** self.num_taps.bit_length() // 16, 16), 256)
        self.block_size = default if block_size is None else checks.count("block_size", block_size)
        self._register(learnable, step_size=step_size)
        self._register(robustness=robustness, regularization=regularization)

    @property
    def _num_partitions(self) -> int:
        return -(-self.num_taps // self.block_size)

    def _num_past(self) -> int:
        return (self._num_partitions + 1) * self.block_size - 1

    def _segment_length(self, num_streams: int, elements: int) -> int:
        return min(max(elements // (8 * self.block_size), self._num_partitions), 64) * self.block_size

    def _start(self, taps: Tensor, batch: torch.Size, setup: Any) -> Memory:
        # Every frequency is kept, so that a real stream can go on as a complex one.
        return {
            "power": taps.real.new_zeros(len(taps), 2 * self.block_size),
            "pending": taps.new_zeros(len(taps), 2, self.block_size),  # μ·e and e of the unfinished block
        }

    def _advance(self, segment: Segment, memory: Memory) -> tuple[Tensor, Memory]:
        size = self.block_size
        num_partitions = self._num_partitions
        taps = memory["taps"]
        fft = Transform(2 * size, taps)
        filled = segment.position % size
        # Frames of two blocks, newest first. Zeros stand for samples to come, which no output so far depends on.
        x = pad(segment.x[:, size - 1 - filled :], (0, -(filled + segment.length) % size))
        spectra = fft(x.unfold(-1, 2 * size, size)).flip(1)
        powers = abs_square(spectra) / 2
        num_blocks = spectra.shape[1] - num_partitions + 1
        power = memory["power"][:, : fft.num_bins]
        pending = memory["pending"][..., :filled]
        errors = []
        done = 0
        for newest in reversed(range(num_blocks)):
            frames = slice(newest, newest + num_partitions)
            count = min(size - filled, segment.length - done)
            partitions = pad(taps, (0, -self.num_taps % size)).unflatten(-1, (num_partitions, size))
            output = fft.inverse((spectra[:, frames] * fft(partitions)).sum(1))
            times = slice(done, done + count)
            error = segment.d[:, times] - output[:, size + filled : size + filled + count]
            errors.append(error)
            pending = torch.cat(
                [pending, torch.stack([segment.per_sample("step_size")[:, times] * error, error], 1)], -1
            )
            filled = (filled + count) % size
            done += count
            if filled:
                break
            robustness, regularization = (
                segment.per_sample(key)[:, done - 1 : done] for key in ("robustness", "regularization")
            )
            weighted, plain = fft(pad(pending, (size, 0))).unbind(1)
            present = powers[:, frames].sum(1) + num_partitions * robustness * abs_square(plain)
            power = torch.maximum(present, torch.lerp(present, power, _SMOOTHING))
            floor = regularization + _SPECTRAL_FLOOR * fft.two_sided(power).mean(-1, keepdim=True)
            moves = fft.inverse(spectra[:, frames].conj() * (weighted / (power + floor)).unsqueeze(1))
            taps = taps + moves[..., :size].flatten(1)[:, : self.num_taps]
            pending = pending[..., :0]
        changed = {
            "taps": taps,
            "power": fft.two_sided(power),
            "pending": pad(pending, (0, size - filled)),
        }
        return torch.cat(errors, -1), changed
