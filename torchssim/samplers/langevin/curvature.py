"""The largest curvature of a log-density, which sets the step of a chain without an accept step."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._base.tensors import choose, divide, event_norm, probe, spread
from ..driver.kernel import Tuning

_CURVATURE_SEARCH_STEPS = 40
_CURVATURE_DECAY = 0.95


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
    curvature = tuning["curvature"]
    direction = tuning["direction"]
    ndim = x.ndim - 1 - curvature.ndim
    reach = spread(curvature.rsqrt(), ndim)
    response = (gradient(x - reach * direction) - gradient(x + reach * direction)) / (2 * reach)
    size = event_norm(response, ndim)
    usable = size.isfinite() & (size > 0)
    measured = torch.where(size.isfinite(), size, 4 * curvature)  # the secant left the domain: shorten it
    measured = torch.where(event_norm(x, ndim).isfinite(), measured, 0)  # a lost chain has no say
    return measured.amax(0), choose(usable, divide(response, spread(size, ndim)), direction)
