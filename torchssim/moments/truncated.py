"""A Gaussian, cut off on one side or on two. It works in float64, and stays accurate far into the tails."""

import math

import numpy as np
import torch
from torch import Tensor

from .base import Moments

_FAR = 20.0  # beyond this, the variance is a small difference of large terms, and a continued fraction takes over
_REACH = 40.0  # the mass beyond this many standard deviations underflows
_NARROW = 0.5
_NODES, _WEIGHTS = (part.tolist() for part in np.polynomial.legendre.leggauss(6))


def above(mean: Tensor, variance: Tensor, edge: Tensor | float = 0.0) -> Moments:
    """The moments of N(mean, variance) above ``edge``, and the log of its mass there."""
    mean = mean.double()
    variance = variance.double()
    std = variance.sqrt()
    t = (edge - mean) / std
    hazard, excess, var, log_mass = _tail(t)
    return Moments(torch.where(t > 0, edge + std * excess, mean + std * hazard), variance * var, log_mass)


def between(mean: Tensor, variance: Tensor, lower: Tensor, upper: Tensor) -> Moments:
    """The moments of N(mean, variance) between bounds that may be infinite, and the log of its mass there."""
    mean = mean.double()
    variance = variance.double()
    lower = lower.double()
    upper = upper.double()
    std = variance.sqrt()
    nearest = mean.clamp(lower, upper).detach()
    reach = _REACH * std.detach()
    lower = torch.where(lower < nearest - reach, nearest - reach, lower)
    upper = torch.where(upper > nearest + reach, nearest + reach, upper)
    # Mirrored so that the interval leans to the right, it is one upper tail less a smaller one.
    mirrored = lower + upper < 2 * mean
    sign = 1 - 2 * mirrored.double()
    edge = torch.where(mirrored, upper, lower)
    start = sign * (edge - mean) / std
    width = ((upper - lower) / std).clamp_min(1e-150)
    narrow = width * (1 + start.abs()) < _NARROW
    near = _narrow(start, torch.where(narrow, width, _NARROW / (1 + start.abs())))
    far = _wide(start, torch.where(narrow, 1, width))
    excess, var, log_mass = (torch.where(narrow, a, b) for a, b in zip(near, far, strict=True))
    return Moments(edge + sign * std * excess, variance * var, log_mass)


def _tail(t: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For a standard normal above t: its mean, that less t, its variance, and the log of its mass."""
    positive = t > 0
    is_far = t > _FAR
    size = torch.where(positive, t, -t)
    scaled = torch.special.erfcx(size / math.sqrt(2)) / 2
    bell = torch.exp(-size.square() / 2)
    hazard = torch.where(positive, 1 / scaled, bell / (1 - bell * scaled)) / math.sqrt(2 * math.pi)
    log_mass = torch.where(positive, scaled.log() - size.square() / 2, torch.log1p(-bell * scaled))
    far = t.clamp_min(_FAR)
    second = 2 / (far + 3 / (far + 4 / (far + 5 / (far + 6 / (far + 7 / (far + 8 / far))))))
    first = 1 / (far + second)
    excess = torch.where(is_far, first, hazard - t)
    return hazard, excess, torch.where(is_far, first * (second - first), 1 - hazard * excess), log_mass


def _wide(start: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    _, excess, var, log_mass = _tail(start)
    _, outer_excess, outer_var, outer_log_mass = _tail(start + width)
    gap = (outer_log_mass - log_mass).clamp_max(-0.01)
    odds = -gap.exp() / gap.expm1()
    distance = width + outer_excess - excess
    var = var + odds * (var - outer_var) - odds * (1 + odds) * distance.square()
    return excess - odds * distance, var, log_mass - odds.log1p()


def _narrow(start: Tensor, width: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The density barely varies, so a few nodes are exact, where the two tails would cancel."""
    places = [(node + 1) / 2 for node in _NODES]
    masses = [
        weight / 2 * torch.exp(-place * width * (start + place * width / 2))
        for place, weight in zip(places, _WEIGHTS, strict=True)
    ]
    mass, first, second = (
        torch.stack([m * place**order for m, place in zip(masses, places, strict=True)]).sum(0)
        for order in range(3)
    )
    log_mass = (width * mass).log() - (start.square() + math.log(2 * math.pi)) / 2
    return width * first / mass, width.square() * (second / mass - (first / mass).square()), log_mass
