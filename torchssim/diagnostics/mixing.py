"""Whether chains agree with each other, and with their own past."""

import torch
from torch import Tensor

from ._series import normal_scores, per_quantity, split_chains
from .efficiency import split_ess


def rhat(samples: Tensor) -> Tensor:
    """Compute the rank-normalised split R-hat of the draws and of their distance to the median, and take the worse.

    It nears 1 as the chains mix. A single chain is judged by its two halves, where ArviZ gives NaN.
    It is NaN for a quantity that never changes.

    Returns:
        One value for each quantity: a tensor of shape ``rest``.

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


def meets_limits(samples: Tensor, max_rhat: float, min_ess: float) -> Tensor:
    """Whether :func:`rhat` and the bulk ESS are both within their limits. The draws are ranked once for both."""

    def statistic(series: Tensor) -> Tensor:
        bulk, folded = _bulk_and_folded(series)
        passes = (torch.fmax(_rhat(bulk), _rhat(folded)) <= max_rhat) & (split_ess(bulk) >= min_ess)
        return passes.to(series.dtype)

    return per_quantity(statistic, samples) == 1


def _rank_rhat(series: Tensor) -> Tensor:
    return torch.fmax(*map(_rhat, _bulk_and_folded(series)))


def _bulk_and_folded(series: Tensor) -> tuple[Tensor, Tensor]:
    """The normal scores of the split chains, and those of their distances to the median."""
    split = split_chains(series)
    ordered, places = split.flatten(1).sort(-1)
    middle = ordered.shape[-1] // 2  # split chains hold an even number of draws
    median = torch.lerp(ordered[:, middle - 1], ordered[:, middle], 0.5)
    distances, order = (ordered - median[:, None]).abs().sort(-1)  # quick, as both halves are in order
    bulk = normal_scores(ordered, places)
    folded = normal_scores(distances, places.gather(-1, order))
    return bulk.reshape(split.shape), folded.reshape(split.shape)


def _rhat(series: Tensor) -> Tensor:
    length = series.shape[-1]
    return (series.mean(-1).var(1) / series.var(-1).mean(1) + (length - 1) / length).sqrt()
