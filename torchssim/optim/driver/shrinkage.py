"""The prox of ℓ1 and ridge penalties on many tensors at once, in place."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...priors import L1, ElasticNet, Gaussian


def shrinkage_weights(prior: Any, points: Sequence[Tensor]) -> tuple[float, float] | None:
    """The weights of Σ|x| and of Σx²/2, if ``prior`` is no more than that and reading them stalls no device."""
    if type(prior) not in (L1, ElasticNet, Gaussian) or any(point.is_complex() for point in points):
        return None
    if not all(value.ndim == 0 and value.is_cpu for value in prior.named_values().values()):
        return None
    if type(prior) is Gaussian:
        return (0.0, prior.precision.item()) if prior.mean.item() == 0 else None
    weight = prior.weight.item()
    ratio = prior.l1_ratio.item() if type(prior) is ElasticNet else 1.0
    return weight * ratio, weight * (1 - ratio)


def shrink(points: list[Tensor], steps: list[float], l1: float, l2: float) -> None:
    """With one step for each tensor."""
    if l1 and points[0].is_cpu:  # foreach operations do not fuse there, and this is one pass instead of three
        for point, step in zip(points, steps, strict=True):
            torch.ops.aten.softshrink.out(point, min(step * l1, torch.finfo(point.dtype).max), out=point)
    elif l1:
        removed = torch._foreach_clamp_max(points, [step * l1 for step in steps])
        torch._foreach_clamp_min_(removed, [-step * l1 for step in steps])
        torch._foreach_sub_(points, removed)
    if l2:
        torch._foreach_div_(points, [1 + step * l2 for step in steps])


def shrink_entrywise(points: list[Tensor], steps: list[Tensor], l1: float, l2: float) -> None:
    """With one step for each entry."""
    if l1:
        thresholds = torch._foreach_mul(steps, l1)
        removed = torch._foreach_minimum(points, thresholds)
        torch._foreach_neg_(thresholds)
        torch._foreach_maximum_(removed, thresholds)
        torch._foreach_sub_(points, removed)
    if l2:
        divisors = torch._foreach_mul(steps, l2)
        torch._foreach_add_(divisors, 1)
        torch._foreach_div_(points, divisors)
