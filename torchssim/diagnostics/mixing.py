"""Whether chains agree with each other, and with their own past."""

import torch
from torch import Tensor

from ._series import per_quantity, quantiles, rank_normalize, split_chains


def rhat(samples: Tensor) -> Tensor:
    """The rank-normalised split R-hat: the worse of that of the draws and of their distance to the median.

    It nears 1 as the chains mix. A single chain is judged by its two halves, where ArviZ gives NaN.
    It is NaN for a quantity that never changes.

    Example:
        >>> samples = torch.randn(4, 500, generator=torch.Generator().manual_seed(0))
        >>> samples[0] += 3
        >>> rhat(samples).item() > 1.1
        True
    """
    return per_quantity(_rank_rhat, samples)


def plain_rhat(samples: Tensor) -> Tensor:
    """The split R-hat of the draws as they are: quick, but blind to tails and to differences in spread."""
    return per_quantity(lambda series: _rhat(split_chains(series)), samples)


def _rank_rhat(series: Tensor) -> Tensor:
    split = split_chains(series)
    (median,) = quantiles(split, 0.5)
    folded = (split - median[:, None, None]).abs()
    return torch.fmax(_rhat(rank_normalize(split)), _rhat(rank_normalize(folded)))


def _rhat(series: Tensor) -> Tensor:
    length = series.shape[-1]
    return (series.mean(-1).var(1) / series.var(-1).mean(1) + (length - 1) / length).sqrt()
