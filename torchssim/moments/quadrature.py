"""Moments of any scalar density under a Gaussian message, by Gauss-Legendre panels in float64.

Panels crowd around the three places where the product can have mass: the message, the density's own centre, and the
product's mode, which lies between the two when they disagree. A density that may have several peaks gets panels around
each of the product's. Nodes lie along the first axis, and carry no gradient.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base import checks
from .base import Channel, Moments, Outline, log_normal, mix
from .peaks import LogDensity, find_peaks

_RULES = {order: [part.tolist() for part in np.polynomial.legendre.leggauss(order)] for order in (6, 8)}
AROUND_MESSAGE = (-8.0, -5.0, -3.0, -1.5, 0.0, 1.5, 3.0, 5.0, 8.0)
_FROM_MODE = (1.0, 2.0, 3.5, 6.0, 11.0, 22.0, 44.0)
_NUM_SCALES = 12
_NUM_ZOOMS = 6
_GRID = [i / 4 for i in range(-32, 33)]
_NUM_TAIL_PANELS = 6


def column(values: Sequence[float], x: Tensor) -> Tensor:
    """``values`` along a new first axis in front of those of ``x``."""
    return torch.tensor(values, dtype=torch.float64, device=x.device).reshape(-1, *(1,) * x.ndim)


def panels(edges: Tensor, order: int = 6) -> tuple[Tensor, Tensor]:
    """The nodes and weights of a rule on the intervals between ``edges``, which need not be sorted."""
    edges = edges.sort(0).values
    half = (edges[1:] - edges[:-1]) / 2
    middle = (edges[1:] + edges[:-1]) / 2
    nodes, weights = (column(part, half) for part in _RULES[order])
    return (middle + half * nodes).flatten(0, 1), (half * weights).flatten(0, 1)


def integrate(log_product: LogDensity, edges: Tensor) -> tuple[Tensor, Tensor]:
    """The nodes between ``edges``, and the log of each one's mass."""
    nodes, weights = panels(edges)
    # An empty panel on the edge of the support would evaluate the density where it has no gradient.
    nodes = torch.where(weights > 0, nodes, nodes.gather(0, weights.argmax(0, keepdim=True)))
    return nodes, log_product(nodes) + weights.log()


def moments_between(log_density: LogDensity, mean: Tensor, variance: Tensor, edges: Tensor) -> Moments:
    """The moments, from panels between the given ``edges``."""
    wide = mean.double()
    spread = variance.double()
    nodes, masses = integrate(lambda x: log_density(x) + log_normal(x - wide, spread), edges)
    return mix(Moments(nodes, torch.zeros_like(wide), masses), 0).like(mean)


@torch.no_grad()
def find_edges(log_density: LogDensity, mean: Tensor, variance: Tensor, outline: Outline) -> Tensor:
    """Edges of panels that resolve the product of the density and the message."""
    mean, variance, center, scale = (
        part.double() for part in torch.broadcast_tensors(mean, variance, outline.center, outline.scale)
    )
    # The density may have axes of its own.
    mean, variance, center, scale, _ = torch.broadcast_tensors(
        mean, variance, center, scale, log_density(center)
    )
    std = variance.sqrt()

    def inside(x: Tensor) -> Tensor:
        x = x if outline.lower is None else x.maximum(outline.lower.double())
        return x if outline.upper is None else x.minimum(outline.upper.double())

    def log_product(x: Tensor) -> Tensor:
        value = log_density(x) - (x - mean).square() / (2 * variance)
        return value.nan_to_num(-math.inf, -math.inf, -math.inf)

    reach = ((mean - center).abs() + 8 * std) / scale
    ladder = scale * reach.clamp_min(2) ** column([i / (_NUM_SCALES - 1) for i in range(_NUM_SCALES)], mean)
    known = torch.cat(
        [mean + std * column(AROUND_MESSAGE, mean), center - ladder, center[None], center + ladder]
    )
    distant = mean + std * column([-1e4, -300.0, -30.0, 30.0, 300.0, 1e4], mean)
    if outline.several_peaks and not mean.is_meta:
        # The mirror image of the centre is where the likelihood of a magnitude has its other peak.
        points = [known, distant, mean + std * column(_GRID, mean), -center[None]]
        if outline.hints is not None:
            points.append(outline.hints.double().expand(*mean.shape, -1).movedim(-1, 0))

        def on_support(x: Tensor) -> Tensor:
            return log_product(inside(x)).masked_fill(inside(x) != x, -math.inf)

        places, widths = find_peaks(on_support, inside(torch.cat(points)), mean, std)
        return inside(torch.cat([known, _around_peaks(places, widths, std)]))
    mode = _find_mode(log_product, inside(torch.cat([known, distant])).sort(0).values)
    peak = log_product(mode)
    edges = [known, mode]
    for side in (-1, 1):
        steps = side * std * column([2.0 * 0.4**i for i in range(20)], mean)
        is_near = (peak - log_product(inside(mode + steps)) < 1) & (inside(mode + steps) == mode + steps)
        width = torch.where(is_near, steps.abs(), steps[-1].abs()).amax(0)
        edges.append(mode + side * width * column(_FROM_MODE, mean))
    return inside(torch.cat(edges))


def _around_peaks(places: Tensor, widths: Tensor, std: Tensor) -> Tensor:
    """Edges on both sides of each peak. The last grow geometrically to the message's width, for heavy tails."""
    near = widths * column(_FROM_MODE, widths)
    growth = (4 * std / near[-1]).clamp_min(1)
    far = near[-1] * growth ** column([(i + 1) / _NUM_TAIL_PANELS for i in range(_NUM_TAIL_PANELS)], widths)
    left, right = torch.cat([near, far]).unbind(1)
    return torch.cat([places - left, places[None], places + right]).flatten(0, 1)


def _find_mode(log_product: LogDensity, points: Tensor) -> Tensor:
    """Zooms in on the best of ``points``."""
    shares = column([i / 8 for i in range(9)], points[0])
    for _ in range(_NUM_ZOOMS):
        best = points.gather(0, log_product(points).argmax(0, keepdim=True))
        below = torch.where(points < best, points, points[:1]).amax(0)
        beyond = torch.where(points > best, points, points[-1:]).amin(0)
        points = below + (beyond - below) * shares
    return points.gather(0, log_product(points).argmax(0, keepdim=True))


class Continuous(Channel):
    """A factor with a density on the real line, whose moments need no formula."""

    @abstractmethod
    def log_density(self, x: Tensor) -> Tensor:
        """log f(x), entry by entry."""

    @abstractmethod
    def outline(self) -> Outline:
        """Where to look for detail."""

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        if mean.is_complex():
            raise ValueError("moments by quadrature need real values, but these are complex")
        edges = find_edges(self.log_density, mean, variance, self.outline())
        return moments_between(self.log_density, mean, variance, edges)

    def raised(self, power: float) -> Channel:
        return self if power == 1 else Raised(self, power)

    def landmarks(self) -> Tensor | None:
        outline = self.outline()
        points = [
            part.flatten() for part in (outline.center, outline.lower, outline.upper) if part is not None
        ]
        return functools.reduce(lambda a, b: torch.cat([a, b.to(a)]), points).nan_to_num(0, 0, 0)


@dataclass(frozen=True)
class Numeric(Continuous):
    """A density that is given as a function."""

    function: LogDensity
    shape: Outline

    @classmethod
    def product(cls, factors: Sequence[Continuous], lower: Tensor, upper: Tensor) -> "Numeric":
        """The product of ``factors`` on an interval, normalised."""
        outlines = [factor.outline() for factor in factors]
        center = outlines[0].center
        scale = outlines[0].scale
        for other in outlines:
            center = torch.where(other.scale < scale, other.center, center)
            scale = scale.minimum(other.scale)
            lower = lower if other.lower is None else lower.maximum(other.lower)
            upper = upper if other.upper is None else upper.minimum(other.upper)
        several_peaks = any(outline.several_peaks for outline in outlines)
        shape = Outline(center.clamp(lower, upper), scale, lower, upper, several_peaks, _all_hints(outlines))

        def joint(x: Tensor) -> Tensor:
            return functools.reduce(torch.add, [factor.log_density(x) for factor in factors])

        edges = find_edges(joint, shape.center, 1e8 * scale.square(), shape)
        log_mass = integrate(joint, edges)[1].logsumexp(0)
        return cls(lambda x: joint(x) - log_mass, shape)

    def log_density(self, x: Tensor) -> Tensor:
        return entrywise(self.function(x), x)

    @property
    def compilable(self) -> bool:
        return not self.shape.several_peaks

    def outline(self) -> Outline:
        return self.shape


@dataclass(frozen=True)
class Raised(Continuous):
    """A density to a power."""

    base: Continuous
    power: float

    def log_density(self, x: Tensor) -> Tensor:
        return self.power * self.base.log_density(x)

    def outline(self) -> Outline:
        return self.base.outline()

    @property
    def compilable(self) -> bool:
        return not self.outline().several_peaks


def entrywise(value: Tensor, x: Tensor) -> Tensor:
    """``value``, if it holds a number for each entry of ``x``."""
    if not checks.broadcasts_to(x.shape, value.shape):
        raise ValueError(
            "this engine needs the energy or log-density of each entry, but it is summed or averaged: for values of "
            f"shape {tuple(x.shape)} it has shape {tuple(value.shape)}. Return it without sum() or mean()"
        )
    return value


def _all_hints(outlines: Sequence[Outline]) -> Tensor | None:
    hints = [outline.hints.double() for outline in outlines if outline.hints is not None]
    shape = torch.broadcast_shapes(*(own.shape[:-1] for own in hints))
    return torch.cat([own.expand(*shape, -1) for own in hints], -1) if hints else None
