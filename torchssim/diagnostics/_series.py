"""Transforms of chains laid out as ``(quantities, chains, draws)``, which the estimators share."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.devices import in_float64_anywhere

MIN_DRAWS = 4
_BLOCK_ENTRIES = 2**21


def check_samples(samples: Tensor) -> None:
    """Raise unless ``samples`` is a real tensor with a chain axis and a draw axis."""
    if not isinstance(samples, Tensor):
        raise ValueError(f"samples must be a tensor, got {type(samples).__name__}")
    if samples.ndim < 2 or 0 in samples.shape[:2]:
        raise ValueError(f"samples must have shape (chains, draws, ...), got {tuple(samples.shape)}")
    if samples.is_complex():
        raise ValueError("samples must be real; pass torch.view_as_real(samples)")


def blocks(samples: Tensor) -> tuple[Tensor, ...]:
    """``samples`` as series, a few quantities at a time, which bounds the memory of what follows."""
    chains, draws = samples.shape[:2]
    series = samples.reshape(chains, draws, -1).permute(2, 0, 1)
    return series.split(max(1, _BLOCK_ENTRIES // (chains * draws)))


def per_quantity(statistic: Callable[[Tensor], Tensor], samples: Tensor) -> Tensor:
    """``statistic`` of each quantity, in float64; NaN for too few draws, or draws that are not finite."""
    check_samples(samples)
    dtype = samples.dtype if samples.is_floating_point() else torch.get_default_dtype()
    if samples.shape[1] < MIN_DRAWS:
        return torch.full(samples.shape[2:], math.nan, dtype=dtype, device=samples.device)
    results = []
    for block in blocks(samples.detach()):
        series = in_float64_anywhere(block).contiguous()
        valid = series.isfinite().flatten(1).all(1)
        results.append(torch.where(valid, statistic(series.nan_to_num(0, 0, 0)), math.nan))
    return torch.cat(results).reshape(samples.shape[2:]).to(samples.device, dtype)


def split_chains(series: Tensor) -> Tensor:
    """Each chain's halves as two chains; the middle draw of an odd length is dropped."""
    half = series.shape[-1] // 2
    return torch.cat([series[..., :half], series[..., -half:]], 1)


def rank_normalize(series: Tensor) -> Tensor:
    """The normal scores of the pooled draws; ties share their mean rank."""
    return normal_scores(*series.flatten(1).sort(-1)).reshape(series.shape)


def normal_scores(ordered: Tensor, places: Tensor) -> Tensor:
    """The normal scores of sorted values ``(quantities, size)``, each put at its index in ``places``."""
    size = ordered.shape[-1]
    index = torch.arange(size, device=ordered.device)
    # A run of equal values has the mean of its first and its last rank, so ranks are multiples of one half.
    differs = ordered[:, 1:] != ordered[:, :-1]
    first = (pad(differs, (1, 0)) * index).cummax(-1).values
    last = size - 1 - (pad(differs.flip(-1), (1, 0)) * index).cummax(-1).values.flip(-1)
    ranks = 1 + torch.arange(2 * size - 1, dtype=ordered.dtype, device=ordered.device) / 2
    scores = torch.special.ndtri((ranks - 3 / 8) / (size + 1 / 4))
    return torch.empty_like(ordered).scatter_(-1, places, scores.take(first + last))


def quantiles(series: Tensor, *levels: float) -> list[Tensor]:
    """Linearly interpolated quantiles of the pooled draws. ``torch.quantile`` refuses large inputs."""
    pooled = series.flatten(1).contiguous()
    size = pooled.shape[-1]
    invalid = pooled.isnan().any(-1)
    results = []
    for level in levels:
        depth = min(level, 1 - level) * (size - 1)  # selecting one tail is much faster than sorting
        whole = math.floor(depth)
        tail = pooled.topk(min(whole + 2, size), largest=level > 0.5).values
        results.append(torch.where(invalid, math.nan, torch.lerp(tail[:, whole], tail[:, -1], depth - whole)))
    return results
