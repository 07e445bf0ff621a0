"""Expectation propagation as a double loop."""

from collections.abc import Sequence
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import abs_square, like
from ...model.objective import Objective, total
from ..base import Settings, State
from ..messages.approximation import PosteriorLayer, relative_change
from ..messages.gaussian import size_objection
from .factors import moments_objection
from .full import EPIteration, sites_in, with_sites
from .sites import Site, cavity_of

_LARGEST_STEP = 0.5  # Newton's, if the sites are independent
_SETTLED = 0.3


class DoubleLoopEP(PosteriorLayer):
    """Finds EP's fixed points by descending its free energy, for problems on which EP oscillates.

    The outer loop fixes the product of each site and its cavity. The inner loop divides that product between the two,
    so that the Gaussian and the tilted distributions agree. That is a convex problem, solved by natural gradient steps
    that are halved until they descend. The outer loop moves on only for problems whose inner loop has settled.

    Reference: Heskes and Zoeter (2002), "Expectation propagation for approximate inference in dynamic Bayesian
    networks"; Opper and Winther (2005), "Expectation consistent approximate inference".

    Args:
        num_layers: How many outer iterations run.
        inner_iterations: Steps of the inner loop in each.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.
    """

    remedy = "Check that the posterior is proper"

    def __init__(
        self, num_layers: int = 50, *, inner_iterations: int = 4, **settings: Unpack[Settings]
    ) -> None:
        super().__init__(num_layers, **settings)
        self.inner_iterations = checks.count("inner_iterations", inner_iterations)

    def _objection(self, objective: Objective) -> str | None:
        return moments_objection(objective, 1.0) or size_objection(objective)

    def _approximator(self, objective: Objective) -> "_DoubleLoop":
        return _DoubleLoop(objective, self.inner_iterations)


class _Point(NamedTuple):
    """A division into sites and cavities, the two sets of moments that it gives, and the inner loop's objective."""

    sites: list[Site]
    cavities: list[Site]
    marginals: list[Site]
    tilted: list[Site]
    value: Tensor
    size: Tensor


def _distance(first: Sequence[Site], second: Sequence[Site]) -> Tensor:
    """The root mean square difference of two sets of Gaussians, in standard deviations."""
    squares = []
    for (mean, var), (other, other_var) in (
        (a.moments(), b.moments()) for a, b in zip(first, second, strict=True)
    ):
        squares.append(
            (abs_square(mean - other) + (var.sqrt() - other_var.sqrt()).square()) / (var + other_var)
        )
    return torch.cat(squares, -1).mean(-1, keepdim=True).sqrt()


def _keeping(cavity: Site, change: Site) -> Tensor:
    """The share of ``change`` that leaves a cavity half of its precision."""
    return cavity.precision / (-2 * change.precision).maximum(cavity.precision)


class _DoubleLoop(EPIteration):
    """Each layer solves an inner problem in the sites, with the marginals' natural parameters held fixed.

    State:
        The sites, as in :class:`EPIteration`, and their cavities, under keys that start with ``_cavity_``.
        _step: The inner loop's step, ``(*batch, 1)``.
    """

    compilable = False

    def __init__(self, objective: Objective, inner_iterations: int) -> None:
        super().__init__(objective, "DoubleLoopEP", 0.0, 1.0, "allow")
        self.inner_iterations = inner_iterations

    def start(self, init: Tensor | None) -> State:
        state = super().start(init)
        sites = sites_in(state, len(self.groups))
        marginals = self.marginals(self.gaussian(sites))
        # Starting with the whole marginal as the cavity keeps it proper, however little the other sites say.
        state |= with_sites([marginal for marginal, _ in marginals], "_cavity_")
        return state | {"_step": torch.full_like(self.zero.real[..., :1], _LARGEST_STEP)}

    def _evaluate(self, sites: list[Site], cavities: list[Site]) -> _Point:
        gaussian = self.gaussian(sites)
        marginals = []
        tilted = []
        terms = [gaussian.log_integral[..., None]]
        for group, cavity, (marginal, counts) in zip(
            self.groups, cavities, self.marginals(gaussian), strict=True
        ):
            moments = group.tilted(cavity)
            marginals.append(marginal)
            tilted.append(Site.of(moments.mean, moments.var).where(counts, marginal))
            terms.append(torch.where(counts, moments.log_evidence + cavity.log_integral(), 0))
        value, size = (
            total([f(term).sum(-1, keepdim=True) for term in terms]) for f in (torch.positive, torch.abs)
        )
        return _Point(sites, cavities, marginals, tilted, value, size)

    def _moved(self, point: _Point, step: Tensor) -> _Point:
        sites = []
        cavities = []
        for site, cavity, marginal, tilted in zip(*point[:4], strict=True):
            change = Site(*(step * part for part in marginal.plus(tilted, -1.0)))
            share = _keeping(cavity, change)
            sites.append(site.plus(change, -share))
            cavities.append(cavity.plus(change, share))
        return self._evaluate(sites, cavities)

    def step(self, state: State) -> State:
        count = len(self.groups)
        step = state["_step"]
        if not count:
            return state
        point = self._evaluate(sites_in(state, count), sites_in(state, count, "_cavity_"))
        for _ in range(self.inner_iterations):
            with torch.no_grad():  # a trial may not be proper, and would then spoil the gradient
                descends = self._moved(point, step).value <= point.value + 1e-10 * point.size
            point = self._moved(point, torch.where(descends, step, 0))
            step = torch.where(descends, 1.5 * step, step / 2).clamp(1e-6, _LARGEST_STEP)
        products = [site.plus(cavity) for site, cavity in zip(point.sites, point.cavities, strict=True)]
        with torch.no_grad():
            settled = (
                _distance(point.marginals, point.tilted)
                <= _SETTLED * _distance(point.tilted, products) + 1e-9
            )
        changes = [tilted.plus(product, -1.0) for tilted, product in zip(point.tilted, products, strict=True)]
        cavities = [c.plus(d, settled * _keeping(c, d)) for c, d in zip(point.cavities, changes, strict=True)]
        return state | with_sites(point.sites) | with_sites(cavities, "_cavity_") | {"_step": step}

    def fixed_point_step(self, state: State) -> State:
        sites = sites_in(state, len(self.groups))
        return state | with_sites(self._updated(sites, ["allow"], 1.0)[0])

    def residual(self, previous: State, state: State) -> Tensor:
        """How far the sites are from a fixed point of EP, relative to the size of z."""
        sites = sites_in(state, len(self.groups))
        gaussian = self.gaussian(sites)
        worst = 0 * gaussian.log_integral
        for group, site, (marginal, _) in zip(self.groups, sites, self.marginals(gaussian), strict=True):
            worst = worst.maximum(
                relative_change(*group.tilted(cavity_of(marginal, site))[:2], *marginal.moments())
            )
        return like(worst, self.objective.zero)
