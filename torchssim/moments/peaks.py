"""Finds all peaks of a function of one variable, entry by entry. Points lie along the first axis.

However narrow a peak is, its logarithm falls off over a long way, so a coarse grid shows it as a local maximum. Two
peaks that share a cell of the grid are told apart by a geometric ladder of points around the one that is found first.
The number of rounds depends on the values, so this cannot be compiled.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]

MAX_PEAKS = 32
_PROMINENCE = 0.5  # a local maximum that rises less is resolved by the panels around it
_NEGLIGIBLE = 40.0
_MAX_ROUNDS = 12
_MAX_ZOOMS = 22
_NUM_RUNGS = 96  # a peak ten times narrower than its neighbour shows only within a tenth of their distance
_NUM_HALVINGS = 35
_NUM_BISECTIONS = 13
_NUM_SCANNED = 2**17
_FINEST = 1e-7  # the scan is geometric from this many scales
_SCAN_REACH = 32.0  # as an argument of sinh, so to 4 million scales


def find_peaks(function: LogDensity, points: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The peaks that matter, starting from ``points``, for a ``function`` that a message N(mean, std²) confines.

    Returns:
        Their places, ``(peaks, *entries)``, repeated where an entry has fewer; and the distances over which each
        falls by 1, to the left and to the right, ``(2, peaks, *entries)``.

    Raises:
        ValueError: An entry has more than ``MAX_PEAKS``.
    """
    values = function(points)
    tried = points[:0]
    heights = points[:0]
    widths = points.new_empty(2, 0, *points.shape[1:])
    for _ in range(_MAX_ROUNDS):
        points, values = _distinct(points, values)
        offsets = points[:, None] - tried
        is_known = ((offsets > -widths[0]) & (offsets < widths[1])).any(1)
        is_new = _is_peak(values, is_known) & ~(offsets == 0).any(1)
        if not len(tried):
            is_new.scatter_(0, values.argmax(0, keepdim=True), True)
        if not is_new.any():
            break
        index, is_real = _highest(values, is_new)
        places, height = _zoom(function, points, index)
        height = height.masked_fill(~is_real, -math.inf)
        heights = torch.cat([heights, height])
        tried = torch.cat([tried, places])
        matters = heights > heights.amax(0) - _NEGLIGIBLE
        if (matters.sum(0) > MAX_PEAKS).any():
            raise _too_many()
        reach = 2 * (places - mean).abs() + 16 * std
        own = _widths(function, places, height, reach)
        widths = torch.cat([widths, own], 1)
        around = places + _sides(places) * _ladder(own, reach, _NUM_RUNGS)
        levels = function(around.flatten(0, 2)).view_as(around)
        # A peak that does not matter stays as a point, so that it is not tried again, but brings no neighbours.
        around = around.masked_fill(~matters[-len(places) :], math.inf)
        points = torch.cat([points, places.masked_fill(~is_real, math.inf), around.flatten(0, 2)])
        values = torch.cat([values, height, levels.flatten(0, 2)])
    else:
        raise _too_many()
    index, _ = _highest(heights, matters)
    return tried.gather(0, index), widths.gather(1, index.expand(2, *index.shape))


def scan(log_density: LogDensity, center: Tensor, scale: Tensor) -> Tensor | None:
    """Points ``(*entries, points)`` that mark the peaks of a density which many entries share, by one dense scan.

    It also sees a spike on a broad background, which leaves no trace on a coarse grid.
    """
    center, scale, _ = torch.broadcast_tensors(center, scale, log_density(center))
    count = _NUM_SCANNED // max(center.numel(), 1)
    if count < 256 or center.is_meta:
        return None
    steps = torch.linspace(-_SCAN_REACH, _SCAN_REACH, count, dtype=center.dtype, device=center.device)
    points = center + _FINEST * scale * steps.sinh().reshape(-1, *(1,) * center.ndim)
    values = log_density(points).nan_to_num(-math.inf, -math.inf, -math.inf)
    # Rounding makes a flat top ragged, so a peak must also stand above the points a little further off.
    inner = values[2:-2]
    rise = inner - torch.maximum(values[:-4], values[4:])
    is_peak = (inner > values[1:-3]) & (inner >= values[3:-1]) & (rise > 1e-5 * (1 + inner.abs()))
    index, _ = _highest(inner, is_peak)
    return torch.cat([points.gather(0, index + 2 + offset) for offset in (0, -1, 1)]).movedim(0, -1)


def _too_many() -> ValueError:
    return ValueError(
        f"the density has more than {MAX_PEAKS} narrow peaks within reach of a message, which quadrature cannot "
        "resolve. Give the prior as a GaussianMixture or a FiniteAlphabet, or the likelihood a method `moments`"
    )


def _distinct(points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """In rising order. Repeats go to the end, as infinities of no value."""
    points, order = points.sort(0)
    values = values.gather(0, order)
    is_repeat = points.diff(dim=0, prepend=points[:1] - math.inf) == 0
    points, order = points.masked_fill(is_repeat, math.inf).sort(0)
    length = int(points.isfinite().sum(0).max().clamp_min(1))
    return points[:length], values.gather(0, order).masked_fill(points.isinf(), -math.inf)[:length]


def _is_peak(values: Tensor, is_known: Tensor) -> Tensor:
    """The local maxima that stand out: from the foot of their slopes, or on a known peak from their neighbours."""
    left = torch.cat([values[:1], values[:-1]])
    right = torch.cat([values[1:], values[-1:]])
    feet = torch.minimum(_foot(values), _foot(values.flip(0)).flip(0))
    rise = values - torch.where(is_known, torch.minimum(left, right), feet)
    return (values > left) & (values >= right) & (rise > _PROMINENCE + 1e-6 * values.abs())


def _foot(values: Tensor) -> Tensor:
    """For each point, the value at which the slope that rises to it begins."""
    falls = torch.cat([values[:1], values[:-1]]) > values
    index = torch.arange(len(values), device=values.device).reshape(-1, *(1,) * (values.ndim - 1))
    return values.gather(0, (index * falls).cummax(0).values)


def _highest(values: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The indices of the highest ``values`` under ``mask``, padded with the first; and which are no padding."""
    count = int(mask.sum(0).max().clamp(1, MAX_PEAKS + 1))
    floor = torch.finfo(values.dtype).min
    index = values.clamp_min(floor).masked_fill(~mask, -math.inf).topk(count, 0).indices
    is_real = mask.gather(0, index)
    return torch.where(is_real, index, index[:1]), is_real


def _zoom(function: LogDensity, points: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """The place and the height of the maximum between the neighbours of each of ``points[index]``."""
    best = points.gather(0, index)
    below = points.gather(0, (index - 1).clamp_min(0))
    beyond = points.gather(0, (index + 1).clamp_max(len(points) - 1))
    beyond = torch.where(beyond.isinf(), best, beyond)
    shares = torch.arange(4, dtype=points.dtype, device=points.device).reshape(-1, *(1,) * best.ndim) / 4
    is_open = torch.ones_like(best, dtype=torch.bool)
    for _ in range(_MAX_ZOOMS):
        grid = torch.cat([below.lerp(best, shares), best.lerp(beyond, shares), beyond[None]])
        values = function(grid.flatten(0, 1)).view_as(grid)
        top = torch.where(is_open & (values.amax(0) > values[4]), values.argmax(0), 4)[None]
        three = torch.cat([(top - 1).clamp_min(0), top, (top + 1).clamp_max(8)])
        below, best, beyond = grid.gather(0, three)
        left, height, right = values.gather(0, three)
        is_open &= height - torch.minimum(left, right) > 0.01 + 1e-14 * height.abs()
        if not is_open.any():
            break
    return best, height


def _sides(places: Tensor) -> Tensor:
    """−1 and 1, along a new first axis."""
    return places.new_tensor([-1, 1]).reshape(2, *(1,) * places.ndim)


def _ladder(first: Tensor, last: Tensor, count: int) -> Tensor:
    """Distances that grow geometrically from ``first`` to ``last``, along a new first axis."""
    shares = torch.linspace(0, 1, count, dtype=first.dtype, device=first.device)
    return first * (last / first) ** shares.reshape(-1, *(1,) * first.ndim)


def _widths(function: LogDensity, places: Tensor, heights: Tensor, reach: Tensor) -> Tensor:
    """Where each side first falls by 1. That is found closely, as it is the edge if the density has a jump there."""
    sides = _sides(places)
    rungs = _ladder(reach[None] / 2**_NUM_HALVINGS, reach, _NUM_HALVINGS + 1)
    around = places + sides * rungs
    has_fallen = function(around.flatten(0, 2)).view_as(around) < heights - 1
    far = rungs.expand_as(around).gather(0, has_fallen.int().argmax(0, keepdim=True))[0]
    near = far / 2
    for _ in range(_NUM_BISECTIONS):
        middle = (near + far) / 2
        has_fallen = function((places + sides * middle).flatten(0, 1)).view_as(middle) < heights - 1
        near = torch.where(has_fallen, near, middle)
        far = torch.where(has_fallen, middle, far)
    return near
