"""The duration of Hamiltonian trajectories, learned across chains.

It ascends the ChEES criterion, E[(‖z′‖² − ‖z‖²)²] for the centred and whitened position z, over a small power of the
duration. Without that cost, nothing would shorten a duration that is far too long.

Reference: Hoffman, Radul and Sountsov (2021), "An adaptive MCMC scheme for setting trajectory lengths in
Hamiltonian Monte Carlo".
"""

import torch
from torch import Tensor

from ..._base.tensors import choose, divide
from ..driver.kernel import Info, Tuning
from ..metropolis.geometry import whiten

START = 2.5
"""About the best duration for a standard normal target, in which each trajectory takes a uniform share."""

_COST_POWER = 0.15
_GOLDEN = (5**0.5 - 1) / 2
_RATE = 0.1
_MEMORY = 0.1
_CENTRE_MEMORY = 0.05
# The slope does not see trajectories that were lost at a boundary, so each of those shortens the duration.
_LOSS_WEIGHT = 1.5


def start_duration(duration: Tensor, position: Tensor) -> Tuning:
    """The tuning before warm-up, for flat positions ``(chains, *batch, dimension)``."""
    return {
        "duration": duration,
        "mean_duration": duration,
        "slope_square": torch.zeros_like(duration),
        "centre": position.mean(0),
        "share": duration.new_zeros(()),
    }


def adapt_duration(tuning: Tuning, info: Info, weights: Tensor, max_steps: int | Tensor) -> Tuning:
    """One step of ascent on the log of the duration, scaled by the slope's recent size."""
    before, after = (whiten(tuning, info[key] - tuning["centre"]) for key in ("origin", "end"))
    change = after.square().sum(-1) - before.square().sum(-1)
    growth = 4 * info["time"] * change * (after * info["momentum"]).sum(-1)
    slope = (
        (weights * info["acceptance"] * (growth - _COST_POWER * change.square())).nan_to_num(0, 0, 0).mean(0)
    )
    old = tuning["slope_square"]
    # One huge slope would stall the ascent for long, so its effect is capped.
    square = torch.where(old > 0, torch.lerp(old, slope.square().minimum(100 * old), _MEMORY), slope.square())
    lost = divide((weights * info["divergence"]).sum(0), weights.sum(0))
    move = _RATE * (divide(slope, square.sqrt()).nan_to_num(0).clamp(-3, 3) - _LOSS_WEIGHT * lost)
    step_size = tuning["step_size"]
    duration = (tuning["duration"] * move.exp()).clamp(step_size, max_steps * step_size)
    position = divide((weights[..., None] * info["origin"]).sum(0), weights.sum(0)[..., None])
    return tuning | {
        "duration": duration,
        "mean_duration": torch.lerp(tuning["mean_duration"].log(), duration.log(), _CENTRE_MEMORY).exp(),
        "slope_square": square.nan_to_num(0, 0, 0),
        "centre": torch.lerp(tuning["centre"], position, _CENTRE_MEMORY * weights.amax(0)[..., None]),
        # In warm-up, the trajectories' shares of the duration are spread evenly, which cancels much of the noise.
        "share": (tuning["share"] + _GOLDEN) % 1,
    }


def settle_duration(tuning: Tuning) -> Tuning:
    """Use the recent average, and leave each trajectory's share to chance."""
    return tuning | {"duration": tuning["mean_duration"], "share": torch.zeros_like(tuning["share"])}


def restart_duration(tuning: Tuning, changed: Tensor, position: Tensor) -> Tuning:
    """Start again where the geometry, and with it the unit of time, has changed."""
    fresh = start_duration(torch.full_like(tuning["duration"], START), position)
    return tuning | {
        key: choose(changed, value, tuning[key]) for key, value in fresh.items() if key != "share"
    }
