"""Expectation propagation with a full covariance."""

from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import abs_square, like
from ...model.objective import Objective
from ...moments.base import in_float64, log_normal
from ...moments.inputs import Normal
from ...moments.outputs import GaussianNoise
from ..base import Iteration, Settings, State, Verdict
from ..messages.approximation import Approximation, PosteriorLayer, as_damping, conclude, relative_change
from ..messages.dense import times
from ..messages.gaussian import Gaussian, gaussian_of, size_objection
from .factors import Factors, factors_of, moments_objection, positive_variance
from .sites import RULES, Site, cavity_of, is_improper, matched, overlap, report_improper


class SiteLayer(PosteriorLayer):
    """The settings that the forms of EP share."""

    remedy = "Raise damping, check that the posterior is proper, or use DoubleLoopEP"

    def __init__(
        self,
        num_layers: int = 30,
        *,
        schedule: str = "parallel",
        damping: float = 0.3,
        power: float = 1.0,
        improper: str | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.schedule = checks.one_of("schedule", schedule, ("parallel", "sequential"))
        self.damping = as_damping(damping)
        self.power = checks.positive("power", power)
        if self.power > 1:
            raise ValueError(f"power must be at most 1, got {power}")
        self.improper = improper and checks.one_of("improper", improper, RULES)


class ExpectationPropagation(SiteLayer):
    """A Gaussian with a full covariance, in which each factor that is not Gaussian has a Gaussian stand-in, its site:

        cavity ← marginal / site,    site ← the Gaussian with the moments of cavity × factor, over the cavity.

    The factors are the entries of the likelihood and of each prior, which may act on any operator's output. It assumes
    nothing about the matrix, and a layer costs O(N³ + MN²) for each problem, in float64. With a prior on x itself that
    is not Gaussian, ``mean`` and ``var`` are those of cavity × prior.

    Reference: Minka (2001), "Expectation propagation for approximate Bayesian inference",
    https://arxiv.org/abs/1301.2294; Minka (2004), "Power EP".

    Args:
        num_layers: How many sweeps over the sites run.
        schedule: ``"parallel"`` updates all sites from one covariance. ``"sequential"`` updates the covariance after
            each, which takes fewer sweeps, in a Python loop.
        damping: The weight on the old sites.
        power: The share of each site, and of each factor with a density, that an update exchanges. Below 1 it is
            steadier, and closer to variational Bayes.
        improper: What to do when a factor widens its cavity, so that its site has a negative precision. ``"clip"``
            matches the mean alone, ``"skip"`` keeps the old site, and ``"allow"`` clips only where the Gaussian would
            not be proper. By default they are clipped, with a warning. ``num_improper`` counts them.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(1), ts.likelihoods.Probit(), ts.priors.Gaussian())
        >>> result = ExpectationPropagation()(model(torch.ones(1)))
        >>> result.mean, result.log_evidence.exp()
        (tensor([0.5642]), tensor(0.5000))
    """

    def _objection(self, objective: Objective) -> str | None:
        if self.schedule == "sequential" and any(
            term.zero.is_complex() != objective.zero.is_complex() for term in objective.terms
        ):
            return "schedule='sequential' needs x and y to be both real, or both complex"
        return moments_objection(objective, self.power) or size_objection(objective)

    def _approximator(self, objective: Objective) -> "EPIteration":
        kind = EPIteration if self.schedule == "parallel" else _SequentialIteration
        return kind(objective, type(self).__name__, self.damping, self.power, self.improper)


class ExpectationConsistent(ExpectationPropagation):
    """Expectation-consistent inference: a Gaussian and a factorised distribution that agree on every mean and variance.

    This is EP with parallel updates whose sites may have a negative precision, as those of spins and spikes need.

    Reference: Opper and Winther (2005), "Expectation consistent approximate inference".

    Args:
        num_layers: How many updates run.
        damping: The weight on the old sites.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.
    """

    def __init__(self, num_layers: int = 50, *, damping: float = 0.5, **settings: Unpack[Settings]) -> None:
        super().__init__(num_layers, damping=damping, improper="allow", **settings)


def with_sites(sites: Sequence[Site], prefix: str = "") -> State:
    """The entries of a state that hold these."""
    return {
        f"{prefix}{name}{i}": value for i, site in enumerate(sites) for name, value in site._asdict().items()
    }


def sites_in(state: State, count: int, prefix: str = "") -> list[Site]:
    """The inverse of :func:`with_sites`."""
    return [Site(state[f"{prefix}precision{i}"], state[f"{prefix}shift{i}"]) for i in range(count)]


class EPIteration(Iteration[Approximation]):
    """Gaussian terms enter exactly. Each other term is a group of factors, with a site for each of its entries.

    State:
        Each group's site precisions and shifts, ``(*batch, entries)``, under the keys of :func:`with_sites`.
        _zero: A flat x of zeros, so that a model without sites has a state too.
    """

    def __init__(
        self, objective: Objective, name: str, damping: float, power: float, improper: str | None
    ) -> None:
        self.objective = objective
        self.batch_shape = objective.batch_shape
        self.name = name
        self.damping = damping
        self.improper = improper
        self.rule = improper or "clip"
        self.zero = in_float64(objective.zero).flatten(-objective.ndim)
        self.groups: list[Factors] = []
        self.exact, self.constant = [], self.zero.real.new_zeros(())
        for group in factors_of(objective, power):
            channel = group.whole.channel
            if not isinstance(channel, Normal | GaussianNoise):
                self.groups.append(group)
                continue
            center = channel.mean if isinstance(channel, Normal) else channel.y
            mean, var = (group.rows.flat(value, group.term) for value in (center, channel.std.square()))
            mean = mean.to(group.rows.zero.dtype)
            self.exact.append(group.rows.natural(*Site.of(mean, var)))
            self.constant = self.constant + log_normal(mean, var).sum(-1)
        self.compilable = self.compilable and all(
            group.flat_channel.channel.compilable for group in self.groups
        )

    def start(self, init: Tensor | None) -> State:
        if init is not None:
            raise ValueError(f"{self.name} takes no init: it starts from the prior")
        return with_sites([group.first for group in self.groups]) | {"_zero": self.zero}

    def gaussian(self, sites: Sequence[Site]) -> Gaussian:
        parts = [group.rows.natural(*site) for group, site in zip(self.groups, sites, strict=True)]
        return gaussian_of(self.exact + parts, self.zero)

    def marginals(self, gaussian: Gaussian) -> list[tuple[Site, Tensor]]:
        """Of each group's z, and which of its rows count."""
        found = []
        for group in self.groups:
            mean, var = group.rows.marginals(gaussian)
            var, counts = positive_variance(var.expand(mean.shape))
            found.append((Site.of(mean, var), counts))
        return found

    def _updated(self, sites: Sequence[Site], rules: Sequence[str], share: float) -> list[list[Site]]:
        """The next sites, under each of the ``rules``."""
        choices: list[list[Site]] = [[] for _ in rules]
        for group, site, (marginal, counts) in zip(
            self.groups, sites, self.marginals(self.gaussian(sites)), strict=True
        ):
            cavity = cavity_of(marginal, site, group.power)
            tilted = group.tilted(cavity)
            for rule, chosen in zip(rules, choices, strict=True):
                new = site.toward(matched(site, cavity, tilted, group.power, rule, group.weak), share)
                chosen.append(new.where(counts, Site(*(0 * part for part in group.first))))
        return choices

    def step(self, state: State) -> State:
        sites = sites_in(state, len(self.groups))
        if not sites:
            return state
        if self.rule != "allow":
            return state | with_sites(self._updated(sites, [self.rule], 1 - self.damping)[0])
        bold, safe = self._updated(sites, ["allow", "clip"], 1 - self.damping)
        with torch.no_grad():
            gaussian = self.gaussian(bold)
            valid = gaussian.proper
            for site, (marginal, _) in zip(bold, self.marginals(gaussian), strict=True):
                valid = valid & (marginal.precision > (1 - 1e-9) * site.precision).all(-1)
        return state | with_sites([a.where(valid[..., None], b) for a, b in zip(bold, safe, strict=True)])

    def residual(self, previous: State, state: State) -> Tensor:
        old, new = (self.gaussian(sites_in(s, len(self.groups))) for s in (previous, state))
        change = relative_change(old.mean, old.var, new.mean, new.var) / (1 - self.damping)
        return like(change, self.objective.zero)

    def position(self, state: State) -> Tensor:
        mean = self.gaussian(sites_in(state, len(self.groups))).mean
        return like(mean, self.objective.zero).reshape(self.objective.zero.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        sites = sites_in(state, len(self.groups))
        zero = self.objective.zero
        gaussian = self.gaussian(sites)
        mean = gaussian.mean
        var = gaussian.var
        evidence = gaussian.log_integral + self.constant
        count = torch.zeros_like(verdict.num_layers)
        more: dict[str, Any] = {}
        for group, site, (marginal, counts) in zip(self.groups, sites, self.marginals(gaussian), strict=True):
            cavity = cavity_of(marginal, site, group.power)
            tilted = group.tilted(cavity)
            evidence = (
                evidence + (tilted.log_evidence - overlap(cavity, site, group.power)).sum(-1) / group.power
            )
            count = count + (is_improper(cavity, tilted) & counts).sum(-1)
            if group.rows.matrix is None:
                mean, var = tilted[:2] if group.power == 1 else (mean, var)
                more["message"] = [like(part, zero) for part in cavity_of(marginal, site).moments()]
        report_improper(self.name, count, self.improper)
        covariance = like(gaussian.covariance, zero).expand(*self.zero.shape, -1)
        more |= {"covariance": covariance, "num_improper": count}
        return conclude(zero.shape, like(mean, zero), like(var, zero), -evidence, verdict, **more)


class _SequentialIteration(EPIteration):
    """Each site changes the covariance by rank one. Every sweep factors it afresh, so that rounding does not add up."""

    compilable = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.entry_channels = [
            [group.flat_channel.entry(i) for i in range(group.rows.zero.shape[-1])] for group in self.groups
        ]

    def step(self, state: State) -> State:
        sites = sites_in(state, len(self.groups))
        mean, covariance, *_ = self.gaussian(sites)
        eye = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        swept = []
        for group, site, entry_channels in zip(self.groups, sites, self.entry_channels, strict=True):
            matrix = eye if group.rows.matrix is None else group.rows.matrix
            weak = group.weak
            entries = []
            used = abs_square(matrix).sum(-1) > 0
            for i, flat_channel in enumerate(entry_channels):
                row = matrix[..., i, :]
                counts = used[..., i : i + 1]
                reach = times(covariance, row.conj())
                old = Site(*(part[..., i : i + 1] for part in site))
                z = (row * mean).sum(-1, keepdim=True)
                var = torch.where(counts, (row * reach).real.sum(-1, keepdim=True), 1)
                cavity = cavity_of(Site.of(z, var), old, group.power)
                new = matched(
                    old,
                    cavity,
                    group.tilted(cavity, i, flat_channel),
                    group.power,
                    self.rule,
                    weak[..., i : i + 1],
                )
                entries.append(
                    old.toward(new, 1 - self.damping).where(counts, Site(*(0 * part for part in old)))
                )
                change = entries[-1].plus(old, -1.0)
                gain = reach / (1 + change.precision * var)
                mean = mean + gain * (change.shift - change.precision * z)
                covariance = covariance - (change.precision * gain)[..., None] * reach.conj()[..., None, :]
            swept.append(Site(*(torch.cat(parts, -1) for parts in zip(*entries, strict=True))))
        return state | with_sites(swept)

    def fixed_point_step(self, state: State) -> State:
        return super().step(state)
