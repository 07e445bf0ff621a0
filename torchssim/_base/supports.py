"""Where a distribution lives, and points inside that set."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    Independent,
    MixtureSameFamily,
    SigmoidTransform,
    Transform,
    TransformedDistribution,
    VonMises,
    constraints,
)
from torch.distributions.constraints import Constraint

from . import checks
from .bijections import bijection
from .distributions import convert, tensors_of
from .tensors import spread


def density_and_support(distribution: Distribution) -> tuple[Callable[[Tensor], Tensor], Constraint | None]:
    """The log-density, and the set over which it integrates to 1 if that is known."""
    try:
        return log_density_of(distribution), support_of(distribution)
    except NotImplementedError:
        return distribution.log_prob, None


def log_density_of(distribution: Any) -> Callable[[Tensor], Tensor]:
    """Its ``log_prob``, made right throughout :func:`support_of`."""
    if not _is_bounded_mixture(distribution):
        return distribution.log_prob
    components = convert(distribution.component_distribution, lambda tensor: tensor)
    logits = distribution.mixture_distribution.logits
    return functools.partial(_mixture_log_prob, logits, components, typical(components))


def support_of(distribution: Any) -> Any:
    """The set on which it lives. Torch declares too much for some distributions, and too little for mixtures."""
    if isinstance(distribution, VonMises):  # its declared support is every turn of the circle
        return constraints.interval(-math.pi, math.pi)
    if isinstance(distribution, Independent):
        inner = support_of(distribution.base_dist)
        return constraints.independent(inner, distribution.reinterpreted_batch_ndims)
    if isinstance(distribution, MixtureSameFamily):
        return _union(distribution) if _is_bounded_mixture(distribution) else distribution.support
    if type(distribution).support is TransformedDistribution.support:
        return _image(support_of(distribution.base_dist), distribution) or distribution.support
    return distribution.support


def _bounds(constraint: Any) -> tuple[Any, Any] | None:
    """The ends of the range of each entry, if the constraint is no more than that."""
    while isinstance(constraint, constraints.independent | constraints.MixtureSameFamilyConstraint):
        constraint = constraint.base_constraint
    has_end = hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound")
    if constraint.is_discrete or not (has_end or constraint is constraints.real):
        return None
    return getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)


def _box(lower: Tensor, upper: Tensor, event_shape: torch.Size) -> Constraint:
    interval = constraints.interval(lower, upper)
    return constraints.independent(interval, len(event_shape)) if event_shape else interval


def _image(support: Any, distribution: TransformedDistribution) -> Constraint | None:
    """Where monotone transforms take a range, if that is less than the last one's codomain, which torch declares."""
    bounds = _bounds(support)
    declared = _bounds(distribution.support)
    steps = _elementary(distribution.transforms)
    example = next(tensors_of(distribution), None)
    if bounds is None or declared is None or example is None or example.is_meta:
        return None
    if any(step.domain.event_dim or not step.bijective for step in steps):
        return None
    ends = [example.new_zeros(()) + bound for bound in bounds]
    for step in steps:
        ends = [_limit(step, end) for end in ends]
    lower = torch.minimum(*ends)
    upper = torch.maximum(*ends)
    is_narrower = ((lower > declared[0]) | (upper < declared[1])).any() & (lower < upper).all()
    if checks.readable(is_narrower) and not is_narrower:
        return None
    return _box(lower, upper, distribution.event_shape)


def _elementary(transforms: list[Transform]) -> list[Transform]:
    nested = (
        _elementary(each.parts) if isinstance(each, ComposeTransform) else [each] for each in transforms
    )
    return [step for steps in nested for step in steps]


def _limit(transform: Transform, end: Tensor) -> Tensor:
    """``transform(end)``. An infinite end passes no gradient, and a sigmoid's does not stop short of 0 and 1."""
    is_finite = end.isfinite()
    far = transform(end).detach()
    far = far.round() if isinstance(transform, SigmoidTransform) else far
    return torch.where(is_finite, transform(end.where(is_finite, 1)), far)


def _is_bounded_mixture(distribution: Distribution) -> bool:
    """Whether it is a mixture of components that each have a range of their own."""
    if not isinstance(distribution, MixtureSameFamily):
        return False
    support = support_of(distribution.component_distribution)
    return _bounds(support) is not None and next(tensors_of(support), None) is not None


def _union(mixture: MixtureSameFamily) -> Constraint:
    """Torch takes the intersection of the components' supports, but the mixture lives on their union."""
    inside = typical(mixture.component_distribution)
    bounds = _bounds(support_of(mixture.component_distribution))
    assert bounds is not None
    lower, upper = (bound + torch.zeros_like(inside) for bound in bounds)
    axis = -1 - len(mixture.event_shape)
    return _box(lower.amin(axis), upper.amax(axis), mixture.event_shape)


def _mixture_log_prob(logits: Tensor, components: Distribution, inside: Tensor, x: Tensor) -> Tensor:
    """Each component adds only within its own support. ``inside`` is a point of each."""
    ndim = len(components.event_shape)
    x = x.unsqueeze(-1 - ndim)
    covered = support_of(components).check(x)
    terms = components.log_prob(torch.where(spread(covered, ndim), x, inside))
    return torch.where(covered, terms + logits, -math.inf).logsumexp(-1)


def centre(constraint: Any, shape: torch.Size, example: Tensor) -> Tensor:
    """A point well inside ``constraint``, which takes no random numbers."""
    transform = bijection(constraint)
    return transform(example.new_zeros(transform.inverse_shape(shape))).detach()


def typical(distribution: Distribution) -> Tensor:
    """The mean where there is one, else the centre of the support."""
    shape = distribution.batch_shape + distribution.event_shape
    middle = centre(support_of(distribution), shape, next(tensors_of(distribution), torch.zeros(())))
    try:
        return torch.where(distribution.mean.isfinite(), distribution.mean.detach(), middle)
    except NotImplementedError:
        return middle
