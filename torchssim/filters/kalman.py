"""The partitioned frequency-domain Kalman filter, for the echo of a real room."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base import checks
from .._base.tensors import Value, abs_square, tiny
from .base import AdaptiveFilter
from .gate import Gate, apply_gate, start_gate
from .kalman_update import Belief, Block, Update, emphasised
from .segment import Memory, Segment
from .spectra import Transform

# Over about how many blocks of active input the gain from x to d is measured.
_GAIN_BLOCKS = 40
_VARIANCE_OF_INIT = 0.01


class Kalman(AdaptiveFilter):
    """A Kalman filter for each frequency and partition of the taps: the echo canceller for real calls.

    It weighs its doubt about the taps against the error's power, so it slows down by itself while the near end talks.
    With Wₚ the spectrum of partition p, Pₚ its variance, Xₚ the spectrum of the two blocks of input under it, and E
    that of the block's error after a block of zeros, each block does

        Φ ← 0.6·Φ + 0.4·|E|²,    S = Σₚ Pₚ|Xₚ|² + Φ,
        Wₚ ← Wₚ + μ·Pₚ·Xₚ*·E / S, cut to the partition's length in time,
        Pₚ ← Pₚ·(1 − 0.4·μ·Pₚ|Xₚ|² / S) + q·(|Wₚ|² + 0.3·γₚ).

    X and E are pre-emphasised here. The rest is estimated as it runs, so the levels of x and d do not matter:

    - γₚ, the prior variance of a partition, from the gain between the signals and the energy of its taps.
    - A factor on Pₚ, which is above 1 while successive corrections agree. That follows a path that changes.
    - The drift between the clocks of x and d, by which the taps are shifted.

    ``output`` is the taps' prediction times a share between 0 and 1. The share is 0 until subtracting has proved to
    help, and falls when it does harm, so a microphone that hears no echo passes unchanged. There is no delay: a chunk
    may end within a block. A value for each sample is read at the last sample of each block.

    References: Kuech, Mabande and Enzner (2014), "State-space architecture of the partitioned-block-based acoustic
    echo controller"; for γ, MacKay (1992), "Bayesian interpolation".

    Args:
        num_taps: The length of the impulse response, with the delay before it.
        step_size: μ. 1 is the Kalman gain, and 0 holds the taps.
        process_noise: q, the share of its power by which the response is expected to change in a block of active
            input. More follows a restless path more closely, and less cancels a still one more deeply.
        block_size: Longer blocks cost less, and follow a change later. The default is about a sixth of the taps, as
            a power of two between 16 and 512.
        learnable: Whether the step size and the process noise are parameters.
        progress: Whether to show a bar.

    Example:
        >>> far = torch.randn(32_000)
        >>> echo = 0.5 * torch.cat([torch.zeros(1500), far[:-1500]])
        >>> talker = torch.cat([torch.zeros(24_000), torch.randn(8000)])
        >>> cleaned = Kalman(num_taps=3200)(far, echo + talker).error
        >>> bool((cleaned - talker)[24_000:].std() < 0.1 * echo.std())
        True
    """

    def __init__(
        self,
        num_taps: int = 2048,
        step_size: Value = 1.0,
        *,
        process_noise: Value = 1e-3,
        block_size: int | None = None,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        default = min(max(2 ** self.num_taps.bit_length() // 8, 16), 512)
        self.block_size = default if block_size is None else checks.count("block_size", block_size)
        self._register(learnable, step_size=step_size, process_noise=process_noise)

    @property
    def _num_partitions(self) -> int:
        return -(-self.num_taps // self.block_size)

    def _num_past(self) -> int:
        return (self._num_partitions + 1) * self.block_size

    def _segment_length(self, num_streams: int, elements: int) -> int:
        return min(max(elements // (8 * self.block_size), self._num_partitions), 128) * self.block_size

    def _setup(self, zero: Tensor, values: Mapping[str, Tensor]) -> Update:
        return Update(self.num_taps, self.block_size, zero)

    def _start(self, taps: Tensor, batch: torch.Size, setup: Any) -> Memory:
        num_streams = len(taps)
        frame = 2 * self.block_size
        ones = taps.real.new_ones(num_streams, self._num_partitions, 1)
        gain_of_init = abs_square(taps).sum(-1)[:, None, None]
        prior = ones * torch.where(gain_of_init > 0, gain_of_init, 1)
        variance = torch.where(gain_of_init > 0, _VARIANCE_OF_INIT * prior, prior)
        return {
            "variance": variance.expand(-1, -1, frame),
            "noise": ones.new_zeros(num_streams, 1, frame),
            "prior": prior,
            "relevance": ones,
            "trend": taps.new_zeros(num_streams, self._num_partitions, frame),  # as a signal in time
            "drift": ones.new_zeros(num_streams, 1, 1),
            "gain_of_init": gain_of_init,
            "gain_sums": ones.new_zeros(num_streams, 2),
            # The last sample of d before the unfinished block, and then those of that block.
            "pending": taps.new_zeros(num_streams, self.block_size),
            **start_gate(taps)._asdict(),
        }

    def _advance(self, segment: Segment, memory: Memory) -> tuple[Tensor, Memory]:
        size = self.block_size
        update = segment.setup
        transform = update.transform
        filled = segment.position % size
        num_whole, left_over = divmod(filled + segment.length, size)
        # Both signals start one sample early, for the pre-emphasis. Zeros stand for samples to come, which no output
        # so far depends on.
        x = pad(segment.x[:, size - 1 - filled :], (0, -left_over % size))
        d = pad(torch.cat([memory["pending"][:, : filled + 1], segment.d], -1), (0, -left_over % size))
        spectra = self._under_partitions(self._frame_spectra(x[:, 1:], transform))
        desired = pad(d, (size - 1, 0)).unfold(-1, 2 * size, size)

        frames = update.frames(memory["taps"])
        predictions = []
        changed: Memory = {}
        if num_whole:
            blocks, gain_sums = self._blocks(segment, x, desired[:, :num_whole, size:], memory)
            belief = _belief(memory, transform)
            for inputs, wanted, block in zip(spectra, desired.split(1, 1), blocks, strict=False):
                means = transform(frames)
                predictions.append(_overlap_save(inputs, means, transform))
                frames, belief = update(belief, means, wanted - predictions[-1], block)
            changed = _stored(belief, transform) | {"taps": update.taps(frames), "gain_sums": gain_sums}
        if left_over:
            predictions.append(_overlap_save(spectra[-1], transform(frames), transform))

        gate = Gate(memory["log_odds"], memory["energies"])
        output, gate = apply_gate(gate, desired[..., size:], torch.cat(predictions, 1)[..., size:], num_whole)
        pending = d[:, num_whole * size :][:, : left_over + 1]
        changed |= gate._asdict() | {"pending": pad(pending, (0, size - 1 - left_over))}
        return segment.d - output.flatten(1)[:, filled : filled + segment.length], changed

    def _frame_spectra(self, x: Tensor, transform: Transform) -> Tensor:
        """``(streams, frames, bins)``: the spectra of each two successive blocks, newest first."""
        return transform(x.unfold(-1, 2 * self.block_size, self.block_size)).flip(1)

    def _under_partitions(self, frames: Tensor) -> tuple[Tensor, ...]:
        """For each block in turn, those of the ``frames`` that lie under the partitions."""
        return frames.unfold(1, self._num_partitions, 1).mT.unbind(1)[::-1]

    def _blocks(self, segment: Segment, x: Tensor, d: Tensor, memory: Memory) -> tuple[list[Block], Tensor]:
        """All that the updates need and that does not depend on the taps, and the new sums for the gain.

        ``d`` is ``(streams, blocks, block_size)``, and holds the complete blocks.
        """
        size = self.block_size
        num_blocks = d.shape[1]
        x = x[:, : 1 + (self._num_partitions + num_blocks) * size]
        spectra = self._frame_spectra(emphasised(x)[:, 1:], segment.setup.transform)
        block_energies = abs_square(x[:, 1:]).unflatten(-1, (-1, size)).sum(-1)
        x_energy = block_energies.unfold(-1, self._num_partitions + 1, 1).sum(-1)
        gain, activity, gain_sums = _gain(x_energy, abs_square(d).sum(-1), memory["gain_sums"])
        gain_of_init = memory["gain_of_init"][:, 0]
        gain = torch.where(gain_of_init > 0, gain_of_init, gain) + tiny(x)
        block_ends = slice(size - 1 - segment.position % size, None, size)
        step_size = 2 * segment.per_sample("step_size")[:, block_ends]
        process_noise = segment.per_sample("process_noise")[:, block_ends] * activity
        first = segment.position // size
        columns = (
            self._under_partitions(spectra.conj().resolve_conj()),
            self._under_partitions(abs_square(spectra)),
            *(value[..., None, None].unbind(1) for value in (gain, step_size, process_noise, activity)),
        )
        return [Block(first + offset, *fields) for offset, fields in enumerate(zip(*columns, strict=True))], gain_sums


def _overlap_save(inputs: Tensor, means: Tensor, transform: Transform) -> Tensor:
    """``(streams, 1, 2·block_size)``, which ends with the prediction of a block and of the sample before it."""
    return transform.inverse((inputs * means).sum(1, keepdim=True))


def _gain(x_energy: Tensor, d_energy: Tensor, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The power gain from x to d, if all of d were echo: a running regression of one amplitude on the other.

    The loudest input rules it, and a silence neither changes it nor makes it forget.

    Args:
        x_energy: ``(streams, blocks)``: under all the taps.
        d_energy: ``(streams, blocks)``: of each block.
        sums: ``(streams, 2)``: the regression's numerator and denominator so far.

    Returns:
        The gain and the input's activity, both ``(streams, blocks)``, and the new sums.
    """
    x_energy = x_energy + tiny(x_energy)
    terms = torch.stack([x_energy.sqrt() * (d_energy + tiny(d_energy)).sqrt(), x_energy], -1)
    history = []
    activities = []
    for term, energy in zip(terms.unbind(1), x_energy[..., None].unbind(1), strict=True):
        activities.append(energy / energy.add(sums[:, 1:], alpha=1 / _GAIN_BLOCKS))
        sums = torch.addcmul(sums + term, sums, activities[-1], value=-2 / _GAIN_BLOCKS)
        history.append(sums)
    numerator, denominator = torch.stack(history, 1).unbind(-1)
    return (numerator / denominator).square(), torch.cat(activities, -1), sums


def _belief(memory: Memory, transform: Transform) -> Belief:
    """The belief that :func:`_stored` put in ``memory``."""
    return Belief(
        memory["variance"][..., : transform.num_bins],
        memory["noise"][..., : transform.num_bins],
        memory["prior"],
        memory["relevance"],
        transform(memory["trend"]),
        memory["drift"],
    )


def _stored(belief: Belief, transform: Transform) -> Memory:
    """``belief`` in shapes that are the same for real and complex signals."""
    return belief._asdict() | {
        "variance": transform.two_sided(belief.variance),
        "noise": transform.two_sided(belief.noise),
        "trend": transform.inverse(belief.trend),
    }
