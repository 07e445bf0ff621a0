"""A step that aims at an acceptance rate, learned per problem.

Its logarithm follows the shortfall in acceptance, with a gain that falls only when that changes sign (Kesten,
1958, "Accelerated stochastic approximation"). So it crosses orders of magnitude in tens of iterations, and then
settles on the rate asked for. The chains of a problem share the step. One that accepts far less than the best is
braked, so that it can free itself, and meanwhile has no say.
"""

import torch
from torch import Tensor

from ..._base.moved import former_names
from ..._base.tensors import divide
from ..driver.kernel import Tuning

_DECAY = 0.75
_MIN_GAIN = 0.02
_MEMORY = 0.2
_LAGGING = 0.1
_MIN_BRAKE = 1e-8


def start_step(step_size: Tensor) -> Tuning:
    """The tuning of a step that nothing is known about yet."""
    zero = torch.zeros_like(step_size)
    return {"step_size": step_size, "log_average": step_size.log(), "turns": zero, "error": zero}


def restart_step(tuning: Tuning, where: Tensor, step_size: Tensor) -> Tuning:
    """Start again from ``step_size``, for some problems."""
    return tuning | {
        key: torch.where(where, value, tuning[key]) for key, value in start_step(step_size).items()
    }


def pooling_weights(tuning: Tuning, acceptance: Tensor) -> Tensor:
    """1 for the chains whose last transition counts towards what is pooled, and 0 for the braked ones."""
    return (tuning["brake"] == 1).to(acceptance.dtype) if "brake" in tuning else torch.ones_like(acceptance)


def adapt_step(tuning: Tuning, acceptance: Tensor, goal: float | Tensor) -> Tuning:
    """The tuning after a transition with these acceptance probabilities, ``(chains, *batch)``."""
    weights = pooling_weights(tuning, acceptance)
    error = divide((weights * (acceptance - goal)).sum(0), weights.sum(0)) / (goal * (1 - goal)) ** 0.5
    turns = tuning["turns"] + (error * tuning["error"] < 0)
    gain = ((1 + turns) ** -_DECAY).clamp_min(_MIN_GAIN)
    log_step = (tuning["step_size"].log() + gain * error).clamp(-60, 60)
    log_average = torch.lerp(tuning["log_average"], log_step, gain)
    tuning = tuning | {
        "step_size": log_step.exp(),
        "log_average": log_average,
        "turns": turns,
        "error": error,
    }
    if len(acceptance) == 1:
        return tuning
    recent = torch.lerp(tuning.get("recent", weights), acceptance, _MEMORY)
    factor = torch.where(recent < _LAGGING * recent.amax(0), 0.5, 2.0)
    return tuning | {"recent": recent, "brake": (tuning.get("brake", weights) * factor).clamp(_MIN_BRAKE, 1)}


def settle_step(tuning: Tuning) -> Tuning:
    """Use the average of the last steps tried, which is less noisy than any one, and release the brakes."""
    shared = {key: value for key, value in tuning.items() if key not in ("recent", "brake")}
    return shared | {"step_size": tuning["log_average"].exp()}


__getattr__ = former_names(__name__)
