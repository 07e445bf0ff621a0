"""Where chains start without ``init``: far apart, so that their disagreement can reveal a second mode.

The starts are fixed pseudo-random points. They take nothing from the run's random stream, and are the same for a
problem alone and in a batch.
"""

import math
import warnings
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint, real

from ..._base import checks
from ..._base.bijections import bijection
from ..._base.distributions import drawing_from
from ..._base.tensors import Value, choose, coarse, like, spread
from ...likelihoods.base import WithMoments
from ...model.objective import Objective
from ...priors import TotalVariation
from ...priors.base import ClosedForm
from .coordinates import Variables
from .target import DOMAIN_ERRORS

WIDTH = 2.0
"""How far chains start from the centre: in standard deviations if those are known, else in unconstrained units."""

_MAX_WIDENING = 100.0
_SHRINKAGE = 0.25
_MAX_SHRINKS = 6
# A chain may never climb from so far below the log-density at the centre.
_MAX_DROP = 1e6
_NUM_CANDIDATES = 64
_CANDIDATE_BUDGET = 2**22


def scattered(
    centres: Variables,
    widths: Mapping[str, Value],
    supports: Mapping[str, Constraint],
    log_density: Callable[[Variables], Tensor] | None,
    lead_ndim: int,
    restrict: Callable[[Variables], Variables] = dict,
) -> Variables:
    """Pairs of chains on opposite sides of ``centres``, at a half to all of ``widths`` in each unconstrained entry.

    Args:
        centres: ``(chains, *batch, *event)``. A single chain stays there, and so does a variable without a width.
        widths, supports: By variable.
        log_density: A chain that would start where this vanishes is drawn back towards its centre.
        lead_ndim: How many axes are chains and batch.
        restrict: Moves a start into the support, as far as ``supports`` does not describe that.
    """
    example = next(iter(centres.values()))
    if len(example) == 1 or not widths:
        return centres
    generator = torch.Generator().manual_seed(0)
    transforms = {name: bijection(supports.get(name, real)) for name in widths}
    free = {name: transform.inv(centres[name]) for name, transform in transforms.items()}
    offsets = {name: widths[name] * _directions(value, lead_ndim, generator) for name, value in free.items()}

    def moved(shares: Tensor) -> Variables:
        starts = {
            name: transforms[name](value + spread(shares, value.ndim - lead_ndim) * offsets[name])
            for name, value in free.items()
        }
        return restrict(centres | starts)

    shares = example.real.new_ones(example.shape[:lead_ndim])
    if log_density is None or not checks.readable(example):
        return moved(shares)
    with torch.no_grad():
        centre = _or_nothing(log_density, centres, shares)
        floor = centre - _MAX_DROP * (1 + 1e-3 * centre.abs())
        for _ in range(_MAX_SHRINKS):
            possible = _or_nothing(log_density, moved(shares), shares) > floor
            if possible.all():
                break
            shares = torch.where(possible, shares, _SHRINKAGE * shares)
    return {name: choose(possible, value, centres[name]) for name, value in moved(shares).items()}


def _or_nothing(log_density: Callable[[Variables], Tensor], variables: Variables, example: Tensor) -> Tensor:
    try:
        return log_density(variables).nan_to_num(-math.inf, -math.inf, -math.inf)
    except DOMAIN_ERRORS:
        return torch.full_like(example, -math.inf)


def _directions(example: Tensor, lead_ndim: int, generator: torch.Generator) -> Tensor:
    """Entries of size ½ to 1. Each odd chain mirrors the one before it."""
    event_shape = example.shape[lead_ndim:]
    shape = (
        math.ceil(len(example) / 2),
        *(1,) * (lead_ndim - 1),
        *event_shape,
        2 if example.is_complex() else 1,
    )
    uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") - 0.5
    values = uniform + uniform.sign() / 2
    values = torch.view_as_complex(values) if example.is_complex() else values[..., 0]
    return like(torch.stack([values, -values], 1).flatten(0, 1)[: len(example)], example)


def posterior_width(objective: Objective) -> Tensor:
    """The width for a model's x. Where there may be several modes, it spans what the data alone allow."""
    data, prior = (stiffness.detach() for stiffness in objective.stiffness)
    stiffness = torch.where(data + prior > 0, data + prior, 1)
    is_convex = isinstance(objective.data.function, WithMoments) and all(
        isinstance(term.function, ClosedForm | TotalVariation) for term in objective.priors
    )
    if not is_convex:
        stiffness = torch.where(data > 0, data.maximum(stiffness / _MAX_WIDENING**2), stiffness.clamp_max(1))
    return spread(WIDTH * coarse(stiffness).rsqrt(), objective.ndim)


def inside_priors(objective: Objective, centre: Tensor, x: Tensor) -> Tensor:
    """``x``, moved within the prior's constraints: halfway from the interior point ``centre`` to its projection."""
    for term in objective.priors:
        if term.is_constraint and term.direct and term.has_prox:
            x = (centre + term.direct_prox(x, like(1.0, x))) / 2
    return x


@torch.no_grad()
def spanning_draws(distribution: Distribution, support: Constraint, example: Tensor) -> Tensor | None:
    """Draws like ``example`` that span a larger sample from end to end; ``None`` if there are none to be had."""
    if not checks.readable(example):
        return None
    num_chains = len(example)
    count = max(num_chains, min(_NUM_CANDIDATES, _CANDIDATE_BUDGET // example[0].numel()))
    generator = torch.Generator(example.device).manual_seed(0)
    try:
        # A Wishart warns of singular draws even where it has none. Ours are checked below.
        with drawing_from(generator), warnings.catch_warnings(action="ignore", category=UserWarning):
            draws = distribution.sample((count,)).to(example)
    except NotImplementedError:
        return None
    free = bijection(support).inv(draws)
    if not (support.check(draws).all() and free.isfinite().all()):
        return None
    free = free.reshape(count, *distribution.batch_shape, -1)
    free = free - free.mean(0)
    farthest = free.take_along_dim(free.norm(dim=-1, keepdim=True).argmax(0, keepdim=True), 0)
    order = (free * farthest).sum(-1).argsort(0)
    places = (
        [round(k * (count - 1) / (num_chains - 1)) for k in range(num_chains)]
        if num_chains > 1
        else [count // 2]
    )
    return draws.take_along_dim(spread(order[places], len(distribution.event_shape)), 0)
