"""Cuts a large picture into overlapping tiles, and blends their results."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.progress import Reporter
from .degradations import Window
from .method import Maps
from .problem import Problem

__all__ = ["typical"]

SIDE = 768
"""The longest side of a tile's scene, unless the PSF needs more."""
_MAX_VOXELS = 2**23
_MIN_DISCARDED = 16  # along a tile's inner edges, where it knows less
_BLENDED = 16


def windows(problem: Problem) -> list[Window]:
    """The tiles, row by row. A stack is cut only across its planes."""
    shape = problem.image.shape
    overlap = _overlap(problem)
    depth = math.prod(shape[1:-2])
    longest = max(min(SIDE, math.isqrt(_MAX_VOXELS // depth)) // problem.degradation.factor, 3 * overlap)
    kernel = problem.degradation.kernel
    margins = (0, 0) if kernel is None else (kernel.shape[-2] - 1, kernel.shape[-1] - 1)
    cuts = [_cuts(side, longest, overlap, margin) for side, margin in zip(shape[-2:], margins, strict=True)]
    return [(*(slice(None),) * (len(shape) - 2), *pair) for pair in itertools.product(*cuts)]


def typical(problem: Problem) -> Problem:
    """Choose the tile on which to estimate what all tiles share.

    Returns:
        The problem of the tile whose contrast is nearest to the mean of all.
    """
    tiles = [problem.tile(window) for window in windows(problem)]
    contrasts = torch.stack(
        [(tile.image[..., 4:, 4:] - tile.image[..., :-4, :-4]).abs().mean() for tile in tiles]
    )
    return tiles[int((contrasts - contrasts.mean()).abs().argmin())]


def stitch(problem: Problem, solve: Callable[[int, Problem], Maps], progress: bool | None) -> Maps:
    """What ``solve(index, tile)`` makes of all tiles, joined by weights that rise smoothly and sum to 1."""
    tiles = windows(problem)
    if len(tiles) == 1:
        return solve(0, problem)
    factor = problem.degradation.factor
    *leading, height, width = problem.image.shape
    sums: Maps = {}
    total = problem.image.new_zeros(factor * height, factor * width)
    with Reporter("Tiles", len(tiles), progress, ()) as reporter:
        for index, window in enumerate(tiles):
            rows, columns = (slice(factor * cut.start, factor * cut.stop) for cut in window[-2:])
            weight = torch.outer(_ramp(problem, window[-2], height), _ramp(problem, window[-1], width))
            total[rows, columns] += weight
            for name, part in solve(index, problem.tile(window)).items():
                if name not in sums:
                    sums[name] = part.new_zeros(*leading, *total.shape)
                sums[name][..., rows, columns] += weight * part
            reporter.advance(index + 1)
    extra_rows, extra_columns = problem.degradation.remainder
    for name in sums:
        sums[name] = sums[name] / total
        if extra_rows or extra_columns:
            sums[name] = torch.nn.functional.pad(
                sums[name], (0, extra_columns, 0, extra_rows), mode="replicate"
            )
    return sums


def _discarded(problem: Problem) -> int:
    kernel = problem.degradation.kernel
    return max(_MIN_DISCARDED, 0 if kernel is None else max(kernel.shape[-2:]))


def _overlap(problem: Problem) -> int:
    return 2 * _discarded(problem) + _BLENDED


def _cuts(side: int, longest: int, overlap: int, margin: int) -> list[slice]:
    """Equal ones, whose length with the PSF's ``margin`` suits the FFT."""
    if side <= longest:
        return [slice(0, side)]
    from scipy.fft import next_fast_len

    count = math.ceil((side - overlap) / (longest - overlap))
    needed = math.ceil((side + (count - 1) * overlap) / count)
    length = min(side, 8 * next_fast_len(math.ceil((needed + margin) / 8), real=True) - margin)
    starts = (round(index * (side - length) / (count - 1)) for index in range(count))
    return [slice(start, start + length) for start in starts]


def _ramp(problem: Problem, cut: slice, side: int) -> Tensor:
    factor = problem.degradation.factor
    places = (torch.arange(factor * cut.start, factor * cut.stop).to(problem.image) + 0.5) / factor
    depth = torch.full_like(places, math.inf)
    if cut.start > 0:
        depth = depth.minimum(places - cut.start)
    if cut.stop < side:
        depth = depth.minimum(cut.stop - places)
    return ((depth - _discarded(problem)) / _BLENDED).clamp(0, 1)
