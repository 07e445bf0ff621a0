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
from .kalman_update import Belief, Block, Update
from .segment import Memory, Segment
from .spectra import Transform

# Over about how many blocks of active input the gain from x to d is measured.
_GAIN_BLOCKS = 40
# The activity that a silence counts as, so that one loud burst does not rule the gain for good.
_LEAST_FORGETTING = 0.01
# Below this activity, about 25 dB under the usual level, the input counts as silent.
_AUDIBLE_ACTIVITY = 0.003
# A shorter block has too few frequencies for their mean to be taken at its word.
_RELIABLE_BLOCK = 256
# P of taps that were given, as a share of their energy.
_VARIANCE_OF_INIT = 0.01


class Kalman(AdaptiveFilter):
    """A Kalman filter for each frequency and partition of the taps: the echo canceller for real calls.

    It weighs its doubt about the taps against the error's power, so it slows down by itself while the near end talks.
    With Wₚ the spectrum of partition p, Pₚ its variance, Xₚ the spectrum of the two blocks of input under it, and E
    that of the block's error after a block of zeros, each block does

        Φ ← 0.6·Φ + 0.4·|E|²,    S = Σₚ Pₚ|Xₚ|² + Φ,
        Wₚ ← Wₚ + 2μ·Pₚ·Xₚ*·E / S, cut to the partition's length in time,
        Pₚ ← Pₚ / (1 + 0.8·μ·Pₚ|Xₚ|² / S) + q·(|Wₚ|² + 0.3·γₚ).

    X and E are pre-emphasised here. The rest is estimated as it runs, so the levels of x and d do not matter:

    - γₚ, the prior variance of a partition, from the gain between the signals and the energy of its taps.
    - A factor on Pₚ, which is above 1 while successive corrections agree. That follows a path that changes.
    - A change of volume, by which all taps are scaled at once.
    - The drift between the clocks of x and d, by which the taps are shifted.

    ``output`` is the taps' prediction times a share between 0 and 1. The share is 0 until subtracting has proved to
    help, and falls when it does harm, so a microphone that hears no echo passes unchanged. From the first sample up to
    any other, the error has no more energy than d, unless ``init`` was given. A block in which d is exactly zero counts
    as muted, and leaves the taps alone.

    There is no delay: a chunk may end within a block. A value for each sample is read at the last sample of each block.

    References: Kuech, Mabande and Enzner (2014), "State-space architecture of the partitioned-block-based acoustic echo
    controller", https://doi.org/10.1109/ICASSP.2014.6853806; for γ, MacKay (1992), "Bayesian interpolation",
    https://doi.org/10.1162/neco.1992.4.3.415.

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
        process_noise: Value = 3e-4,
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
        return (self._num_partitions + 1) * self.block_size - 1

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
            "gain_sums": ones.new_full((num_streams, 2), tiny(taps)),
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
        # Zeros stand for samples to come, which no output so far depends on.
        x = pad(segment.x[:, size - 1 - filled :], (0, -left_over % size))
        d = pad(torch.cat([memory["pending"][:, : filled + 1], segment.d], -1), (0, -left_over % size))
        spectra = transform(x.unfold(-1, 2 * size, size)).flip(1)
        inputs = self._under_partitions(spectra)

        frames = update.frames(memory["taps"])
        outputs = []
        changed: Memory = {}
        if num_whole:
            whole_spectra = spectra[:, 1:] if left_over else spectra
            blocks, gain_sums = self._blocks(segment, x, whole_spectra, d[:, : 1 + num_whole * size], memory)
            belief = _belief(memory, transform)
            for under_taps, block in zip(inputs, blocks, strict=False):
                means = transform(frames)
                outputs.append((under_taps * means).sum(1, keepdim=True))
                frames, belief = update(belief, means, outputs[-1], block)
            changed = _stored(belief, transform) | {"taps": update.taps(frames), "gain_sums": gain_sums}
        if left_over:
            outputs.append((inputs[-1] * transform(frames)).sum(1, keepdim=True))

        prediction = transform.inverse(torch.cat(outputs, 1))[..., size:]  # by overlap-save
        gate = Gate(*(memory[name] for name in Gate._fields))
        output, gate = apply_gate(gate, d[:, 1:].unflatten(-1, (-1, size)), prediction, num_whole)
        pending = d[:, num_whole * size :][:, : left_over + 1]
        changed |= gate._asdict() | {"pending": pad(pending, (0, size - 1 - left_over))}
        return segment.d - output[:, filled : filled + segment.length], changed

    def _under_partitions(self, frames: Tensor) -> tuple[Tensor, ...]:
        """For each block in turn, those of the ``frames`` that lie under the partitions. The newest is first."""
        return frames.unfold(1, self._num_partitions, 1).mT.unbind(1)[::-1]

    def _blocks(
        self, segment: Segment, x: Tensor, spectra: Tensor, d: Tensor, memory: Memory
    ) -> tuple[list[Block], Tensor]:
        """All that the updates need and that does not depend on the taps, and the new sums for the gain.

        ``spectra`` and ``d`` end with the last complete block, and ``d`` starts one sample before the first.
        """
        size = self.block_size
        update = segment.setup
        desired = pad(d, (size - 1, 0)).unfold(-1, 2 * size, size)
        d_energy = abs_square(desired[..., size:]).sum(-1)
        block_energies = abs_square(x).unflatten(-1, (-1, size)).sum(-1)
        x_energy = block_energies.unfold(-1, self._num_partitions + 1, 1).sum(-1)[:, : desired.shape[1]]
        unmuted = d_energy > 0  # a muted microphone says nothing about the path
        gain, activity, gain_sums = _gain(x_energy * unmuted, d_energy, memory["gain_sums"])
        gain_of_init = memory["gain_of_init"][:, 0]
        gain = torch.where(gain_of_init > 0, gain_of_init, gain) + tiny(x)
        block_ends = slice(size - 1 - segment.position % size, None, size)
        step_size = 2 * segment.per_sample("step_size")[:, block_ends] * unmuted
        process_noise = segment.per_sample("process_noise")[:, block_ends] * activity
        confidence = min(size / _RELIABLE_BLOCK, 1) ** 0.5 * activity / (activity + _AUDIBLE_ACTIVITY)
        scalars = (gain, step_size, step_size.detach().sign(), process_noise, activity, confidence)
        columns = (
            *map(self._under_partitions, update.input_terms(spectra)),
            update.block_spectrum(update.transform(desired)).split(1, 1),
            *(value[..., None, None].unbind(1) for value in scalars),
        )
        numbered = enumerate(zip(*columns, strict=True), segment.position // size)
        return [Block(number, *fields) for number, fields in numbered], gain_sums


def _gain(x_energy: Tensor, d_energy: Tensor, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The power gain from x to d, if all of d were echo: a running regression of one amplitude on the other.

    The loudest input rules it, and a silence hardly changes it or makes it forget.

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
        sums = torch.addcmul(
            sums + term, sums, activities[-1].clamp_min(_LEAST_FORGETTING), value=-2 / _GAIN_BLOCKS
        )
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
