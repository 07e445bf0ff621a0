"""Expectation propagation with a factorised Gaussian."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import warn_about_result
from ..._base.tensors import like
from ...graphs.continuous import ContinuousProblem
from ...model.objective import Objective
from ...moments.base import in_float64
from ..base import Iteration, State, Verdict
from ..messages.approximation import Approximation, conclude, relative_change
from . import cliques
from .cliques import Cliques
from .factors import moments_objection
from .full import SiteLayer, sites_in, with_sites
from .sites import Site, cavity_of, is_improper, matched, overlap, report_improper

_MAX_MESSAGES = 2**27


class FactorizedEP(SiteLayer):
    """EP in which every variable has a Gaussian of its own, and every factor a site for each of its variables.

    It solves a :class:`~torchssim.graphs.ContinuousGraph`, in time linear in the number of edges, or a model's
    posterior, whose factors each join all the variables. On a tree of Gaussian factors it is exact. With loops its
    variances are rougher than those of :class:`ExpectationPropagation`, whose settings it takes. Sequential updates
    treat factors that share no variable at once, and evaluate the whole group each time.

    Reference: Pereyra et al. (2016), section III-E; Minka (2005), "Divergence measures and message passing".
    """

    remedy = "Raise damping, use schedule='sequential', or check that the posterior is proper"

    def iteration(self, problem: Any) -> Iteration[Approximation]:
        if not isinstance(problem, ContinuousProblem):
            return super().iteration(problem)
        groups, zero = cliques.of_graph(problem, self.power)
        return _Iteration(self, groups, zero, 1)

    def objection(self, problem: Any) -> str | None:
        return None if isinstance(problem, ContinuousProblem) else super().objection(problem)

    def _objection(self, objective: Objective) -> str | None:
        size = objective.zero.shape[-objective.ndim :].numel()
        if any(term.zero.is_complex() != objective.zero.is_complex() for term in objective.terms):
            return "it needs x and y to be both real, or both complex"
        if size * objective.data.zero.shape[-objective.data.ndim :].numel() > _MAX_MESSAGES:
            return "it keeps a message for each entry of the operator's matrix, which is too large"
        return moments_objection(objective, self.power)

    def _approximator(self, objective: Objective) -> Iteration[Approximation]:
        return _Iteration(self, cliques.of_posterior(objective, self.power), objective.zero, objective.ndim)


class _Iteration(Iteration[Approximation]):
    """The state holds the two natural parameters of the sites of each group of factors; see :func:`with_sites`."""

    def __init__(self, layer: FactorizedEP, groups: list[Cliques], example: Tensor, ndim: int) -> None:
        self.groups = groups
        self.example = example
        self.batch_shape = example.shape[:-ndim]
        self.zero = in_float64(example).flatten(-ndim)
        self.damping = layer.damping
        self.improper = layer.improper
        self.rule = layer.improper or "clip"
        self.rounds = [group.rounds() for group in groups] if layer.schedule == "sequential" else None
        self.compilable = self.rounds is None and all(group.compilable for group in groups)
        blanks = [self._at(Site(self.zero.real, self.zero), group) for group in groups]
        self.first = [
            blank if g.first is None else blank.plus(g.first) for g, blank in zip(groups, blanks, strict=True)
        ]
        ones = [Site(blank.precision + 1, blank.shift) for blank in blanks]
        known = self._marginals(self.first).precision
        degree = self._marginals(ones).precision
        checks.require("each variable", degree, degree > 0, "in at least 1 factor")
        # A variable without a prior starts from a standard normal, shared among its factors.
        share = Site(torch.where(known > 0, 0, 1 / degree), self.zero)
        self.first = [
            site.plus(self._at(share, group)) for site, group in zip(self.first, groups, strict=True)
        ]
        weak = Site(torch.where(known > 0, known, 1) / (100 * degree), self.zero)
        self.weak = [self._at(weak, group).precision for group in groups]

    @staticmethod
    def _at(marginals: Site, group: Cliques) -> Site:
        return Site(*(part[..., group.variables] for part in marginals))

    def _marginals(self, sites: Sequence[Site]) -> Site:
        precision = self.zero.real
        shift = self.zero
        for group, site in zip(self.groups, sites, strict=True):
            index = group.variables.flatten()
            precision = precision.index_add(-1, index, site.precision.flatten(-2))
            shift = shift.index_add(-1, index, site.shift.flatten(-2))
        return Site(precision, shift)

    def start(self, init: Tensor | None) -> State:
        if init is not None:
            raise ValueError("FactorizedEP takes no init: it starts from the prior")
        return with_sites(self.first)

    def _updated(self, index: int, sites: Sequence[Site], marginals: Site, rule: str) -> Site:
        group = self.groups[index]
        site = sites[index]
        marginal = self._at(marginals, group)
        cavity = cavity_of(marginal, site, group.power)
        new = matched(site, cavity, group.tilted(cavity, marginal), group.power, rule, self.weak[index])
        return site.toward(new, 1 - self.damping)

    def _parallel(self, sites: Sequence[Site]) -> list[Site]:
        marginals = self._marginals(sites)
        new = [self._updated(i, sites, marginals, self.rule) for i in range(len(sites))]
        if self.rule != "allow":
            return new
        # Negative sites that arrive together may take a variable's whole precision. It then takes a shorter step.
        loss = marginals.precision - self._marginals(new).precision
        share = Site(marginals.precision / (2 * loss).maximum(marginals.precision), self.zero)
        return [
            old.toward(site, self._at(share, g).precision)
            for g, old, site in zip(self.groups, sites, new, strict=True)
        ]

    def step(self, state: State) -> State:
        sites = sites_in(state, len(self.groups))
        if self.rounds is None:
            return with_sites(self._parallel(sites))
        for index, masks in enumerate(self.rounds):
            for mask in masks:
                sites[index] = self._updated(index, sites, self._marginals(sites), self.rule).where(
                    mask, sites[index]
                )
        return with_sites(sites)

    def fixed_point_step(self, state: State) -> State:
        return with_sites(self._parallel(sites_in(state, len(self.groups))))

    def residual(self, previous: State, state: State) -> Tensor:
        old, new = (self._marginals(sites_in(s, len(self.groups))).moments() for s in (previous, state))
        return like(relative_change(*old, *new) / (1 - self.damping), self.example)

    def position(self, state: State) -> Tensor:
        mean, _ = self._marginals(sites_in(state, len(self.groups))).moments()
        return like(mean, self.example).reshape(self.example.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        sites = sites_in(state, len(self.groups))
        marginals = self._marginals(sites)
        count = torch.zeros_like(verdict.num_layers)
        evidence = marginals.log_integral().sum(-1)
        rest = []
        unresolved = torch.zeros_like(verdict.converged)
        for group, site in zip(self.groups, sites, strict=True):
            marginal = self._at(marginals, group)
            cavity = cavity_of(marginal, site, group.power)
            tilted = group.tilted(cavity, marginal)
            evidence = (
                evidence
                + (tilted.log_evidence - overlap(cavity, site, group.power).sum(-1)).sum(-1) / group.power
            )
            unresolved = unresolved | group.is_unresolved(cavity, tilted)
            count = count + is_improper(cavity, tilted).any(-1).sum(-1)
            rest.append(site.plus(site, -1.0) if isinstance(group, cliques.Unary) else site)
        if checks.anywhere(unresolved):
            warn_about_result(
                "A factor on several variables has separate narrow peaks or ridges, of which cubature sees only one "
                "(see `converged`). Give it as measurements of a weighted sum, or use a sampler."
            )
        verdict = verdict._replace(converged=verdict.converged & ~unresolved)
        report_improper("FactorizedEP", count, self.improper)
        message = cavity_of(marginals, marginals.plus(self._marginals(rest), -1.0)).moments()
        mean, var = (like(part, self.example) for part in marginals.moments())
        more = {"num_improper": count, "message": [like(part, self.example) for part in message]}
        return conclude(self.example.shape, mean, var, -evidence, verdict, **more)
