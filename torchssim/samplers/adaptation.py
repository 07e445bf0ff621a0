"""Step sizes learned during warm-up, per problem."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.tensors import choose, divide, event_norm, probe, spread
from .kernel import Tuning

# The constants of Hoffman and Gelman (2014), "The No-U-Turn sampler", section 3.2.
_OFFSET, _SHRINKAGE, _FORGETTING = 10, 0.05, 0.75

_CURVATURE_SEARCH_STEPS = 40
_CURVATURE_DECAY = 0.95


def start_dual_averaging(step_size: Tensor) -> Tuning:
    """The tuning of a step that aims at an acceptance rate."""
    zero = torch.zeros_like(step_size)
    log_step = step_size.log()
    return {
        "step_size": step_size,
        "log_centre": log_step,
        "log_average": log_step,
        "shortfall": zero,
        "count": zero,
    }


def dual_averaging(tuning: Tuning, acceptance: Tensor, goal: float) -> Tuning:
    """Shrink the step in proportion to how far the chains' acceptance has fallen short of ``goal``."""
    count = tuning["count"] + 1
    shortfall = torch.lerp(tuning["shortfall"], goal - acceptance.mean(0), 1 / (count + _OFFSET))
    log_step = (tuning["log_centre"] - count.sqrt() / _SHRINKAGE * shortfall).clamp(-70, 70)
    log_average = torch.lerp(tuning["log_average"], log_step, count**-_FORGETTING)
    return tuning | {
        "step_size": log_step.exp(),
        "log_average": log_average,
        "shortfall": shortfall,
        "count": count,
    }


def settle_dual_averaging(tuning: Tuning) -> Tuning:
    """Use the average of the steps tried, which is far less noisy than the last."""
    return tuning | {"step_size": tuning["log_average"].exp()}


def start_curvature(gradient: Callable[[Tensor], Tensor], x: Tensor, ndim: int) -> Tuning:
    """The largest curvature near ``x``, for a density that does not state one."""
    direction = probe(x[(0,) * (x.ndim - ndim)])
    tuning = {
        "curvature": x.real.new_ones(x.shape[1 : x.ndim - ndim]),
        "direction": (direction / event_norm(direction, ndim)).expand_as(x),
    }
    for _ in range(_CURVATURE_SEARCH_STEPS):
        measured, direction = _measure(gradient, x, tuning)
        old = tuning["curvature"]
        tuning = {"curvature": old.sqrt() * measured.maximum(old / 16).sqrt(), "direction": direction}
    return tuning


def track_curvature(gradient: Callable[[Tensor], Tensor], x: Tensor, tuning: Tuning) -> Tuning:
    """Keep the largest curvature that the chains have met lately."""
    measured, direction = _measure(gradient, x, tuning)
    old = tuning["curvature"]
    return {"curvature": measured.clamp(_CURVATURE_DECAY * old, 4 * old), "direction": direction}


@torch.no_grad()
def _measure(gradient: Callable[[Tensor], Tensor], x: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """One power iteration on secants about a standard deviation long, which also see kinks."""
    curvature, direction = tuning["curvature"], tuning["direction"]
    ndim = x.ndim - 1 - curvature.ndim
    reach = spread(curvature.rsqrt(), ndim)
    response = (gradient(x - reach * direction) - gradient(x + reach * direction)) / (2 * reach)
    size = event_norm(response, ndim)
    usable = size.isfinite() & (size > 0)
    measured = torch.where(size.isfinite(), size, 4 * curvature)  # the secant left the domain: shorten it
    measured = torch.where(event_norm(x, ndim).isfinite(), measured, 0)  # a lost chain has no say
    return measured.amax(0), choose(usable, divide(response, spread(size, ndim)), direction)
