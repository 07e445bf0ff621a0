"""Decides how much of a predicted echo to subtract, so that a wrong prediction does no harm."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardsigmoid, pad

from .._base.tensors import abs_square, tiny
from .spectra import Transform

# The bounds of the log-odds. The gate is shut below −3 and wide open above 3; the rest outlasts a few odd blocks.
_CLOSED = -12.0
_OPEN = 40.0
_EVIDENCE_PER_SAMPLE = 0.25
_BROADBAND_WEIGHT = 0.25
_EMPTY_BAND = 1e-3  # as a share of the mean power
# The limiter acts once the error has this many times the power of d, and passes nothing at twice that ratio.
_LIMITER_RATIO = 1.5
_LIMITER_SAMPLES = 32


class Gate(NamedTuple):
    """What the gate remembers after a whole block.

    Attributes:
        log_odds: ``(streams,)``: that subtracting the prediction helps.
        energies: ``(streams, 2)``: of d and of the error, over the block's last few milliseconds.
        saved: ``(streams,)``: how much less energy the error has had than d, since the stream began.
    """

    log_odds: Tensor
    energies: Tensor
    saved: Tensor


def start_gate(taps: Tensor) -> Gate:
    """A gate that is closed for the streams whose ``taps`` start at zero, and trusts those that were given."""
    zero = taps.real.new_zeros(len(taps))
    given = (taps != 0).any(-1)
    log_odds = torch.where(given, zero + _OPEN, _CLOSED)
    return Gate(log_odds, taps.real.new_zeros(len(taps), 2), torch.where(given, torch.inf, zero))


def apply_gate(gate: Gate, d: Tensor, prediction: Tensor, num_whole: int) -> tuple[Tensor, Gate]:
    """Scale each sample of the prediction by a share between 0 and 1, which depends on no later sample.

    The share has three factors. A sequential test, one step a block, opens when subtracting has lowered the power, and
    closes when it has raised it. A limiter acts within a few dozen samples when the error is far louder than d. The
    last lets the error spend only the energy that it has saved before, so that it never has more in all than d.

    Args:
        gate: Its memory before these blocks.
        d: ``(streams, blocks, block_size)``.
        prediction: Of d, in the same shape.
        num_whole: How many of the blocks are complete: all, or all but the last.

    Returns:
        The scaled prediction, ``(streams, blocks·block_size)``, and the gate after the complete blocks.
    """
    signals = torch.stack([d, d - prediction], 1)
    log_odds = [gate.log_odds]
    if num_whole:
        for evidence in _evidence(signals[:, :, :num_whole]).unbind(1):
            log_odds.append((log_odds[-1] + evidence).clamp(_CLOSED, _OPEN))
    probability = hardsigmoid(torch.stack(log_odds[: d.shape[1]], 1))
    limit, energies = _limit(signals, gate.energies, num_whole)
    scaled = (probability[..., None] * limit * prediction).flatten(1)
    affordable, saved = _affordable_share(d.flatten(1), scaled, gate.saved)
    return affordable * scaled, Gate(log_odds[-1], energies, saved[:, num_whole * d.shape[-1]])


def _affordable_share(d: Tensor, prediction: Tensor, saved: Tensor) -> tuple[Tensor, Tensor]:
    """The share of each sample that keeps the saved energy from falling below zero, and that energy before each.

    This is Lindley's recursion: what must be withheld up to a sample is the deepest deficit so far. The error's energy
    is convex in the share, so a share of s costs at most s times what the whole would.
    """
    cost = abs_square(d - prediction) - abs_square(d)
    balance = saved[:, None] - pad(cost, (1, 0)).cumsum(-1)
    withheld = (-balance).relu().cummax(-1).values
    excess = withheld.diff()
    is_short = excess > 0
    cut = torch.where(is_short, excess, 0) / torch.where(is_short, cost.maximum(excess), 1)
    return 1 - cut, balance + withheld


def _evidence(signals: Tensor) -> Tensor:
    """``(streams, blocks)``: how much subtracting saved, from d and the error as ``(streams, 2, blocks, size)``.

    Every frequency has an equal vote, so an echo is noticed between the harmonics of a louder talker. An empty band,
    as above a codec's cut-off, has none: there, any prediction can only do harm.
    """
    size = signals.shape[-1]
    transform = Transform(2 * size, signals)
    window = torch.hann_window(size + 2, periodic=False, dtype=signals.real.dtype, device=signals.device)
    powers = abs_square(transform(window[1:-1] * signals))
    mean = transform.mean_weights()
    floor = _EMPTY_BAND * (powers[:, :1] @ mean)
    by_frequency = (_saving(powers + floor) @ mean).squeeze(-1)
    broadband = _saving(abs_square(signals).sum(-1))
    return _EVIDENCE_PER_SAMPLE * size * (by_frequency + _BROADBAND_WEIGHT * broadband)


def _saving(powers: Tensor) -> Tensor:
    """Half the log-ratio of the power of d to the error's where they are close, and at most ±1."""
    before, after = powers.unbind(1)
    return (before - after) / (before + after + tiny(powers))


def _limit(signals: Tensor, last_energies: Tensor, num_whole: int) -> tuple[Tensor, Tensor]:
    """The limiter's factor for each sample, and the energies of the last piece of the complete blocks.

    A block is cut into equal pieces. Each sample is judged by the piece before its own, and its own up to there.
    """
    num_streams, _, num_blocks, size = signals.shape
    num_pieces = max(n for n in range(1, max(size // _LIMITER_SAMPLES, 1) + 1) if size % n == 0)
    running = abs_square(signals).reshape(num_streams, 2, num_blocks * num_pieces, -1).cumsum(-1)
    totals = torch.cat([last_energies[..., None], running[..., -1]], -1)
    before, after = (totals[..., :-1, None] + pad(running[..., :-1], (1, 0))).unbind(1)
    threshold = _LIMITER_RATIO * before + tiny(signals)
    limit = (2 * threshold - after).clamp_min(0).minimum(threshold) / threshold
    return limit.reshape(num_streams, num_blocks, size), totals[..., num_whole * num_pieces]
