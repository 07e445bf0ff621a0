"""Credible intervals."""

import torch
from torch import Tensor

from .._base import checks
from ._series import blocks, check_samples, quantiles


def credible_interval(samples: Tensor, level: float = 0.9) -> tuple[Tensor, Tensor]:
    """Find the equal-tailed interval that holds a share ``level`` of the pooled draws, ``(chains, draws, *rest)``.

    Returns:
        ``(lower, upper)``, each of shape ``rest``.

    Example:
        >>> credible_interval(torch.arange(101.0)[None], 0.9)
        (tensor(5.), tensor(95.))
    """
    check_samples(samples)
    tail = (1 - checks.fraction("level", level)) / 2
    bounds = [quantiles(block, tail, 1 - tail) for block in blocks(checks.as_floating("samples", samples))]
    lower, upper = (torch.cat(parts).reshape(samples.shape[2:]) for parts in zip(*bounds, strict=True))
    return lower, upper
