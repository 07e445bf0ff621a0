"""Each exact kernel leaves its target invariant: chains start at exact draws, step, and are compared with more.

Steps are long, so that many proposals are rejected. Each case also runs with a planted bug, and must then fail.
"""

import math

import pytest
import torch
from oracles import Z, dense, exported, gaussian_posterior, short_run
from torch.distributions import Categorical, Gamma, LogNormal, Normal, constraints

import torchssim as ts
from torchssim import samplers
from torchssim.samplers import Block
from torchssim.samplers.gaussian import rjpo
from torchssim.samplers.gibbs import update
from torchssim.samplers.hamiltonian import nuts
from torchssim.samplers.manifold import hmc as manifold_hmc

pytestmark = short_run
CHAINS = 20_000


class Skewed:
    """a ~ Gamma(3, 2), and b ~ N(a, 1/a)."""

    @staticmethod
    def draw():
        a = Gamma(3.0, 2.0).sample((CHAINS,))
        return {"a": a, "b": Normal(a, a.rsqrt()).sample()}

    @staticmethod
    def problem(v):
        return 2.5 * v["a"].log() - 2 * v["a"] - v["a"] * (v["b"] - v["a"]).square() / 2

    constraints = {"a": constraints.positive}  # noqa: RUF012


class Gridded:
    """A posterior in two dimensions, drawn from a fine grid of the given energy."""

    constraints = None

    def __init__(self, likelihood, prior, y, energy):
        self.matrix, self.energy = torch.tensor([[1.0, 0.6], [0.0, 0.8]]), energy
        self.y = torch.tensor(y)
        self.problem = ts.Model(ts.operators.Matrix(self.matrix), likelihood, prior)(self.y)

    def draw(self):
        axis = torch.arange(-700, 700) / 100 + 0.005
        grid = torch.cartesian_prod(axis, axis)
        cells = torch.multinomial((-self.energy(grid, grid @ self.matrix.T, self.y)).softmax(0), CHAINS, True)
        return grid[cells] + (torch.rand(CHAINS, 2) - 0.5) / 100


def sparse_positive():
    return Gridded(
        ts.likelihoods.Gaussian(),
        ts.priors.L1(0.7) + ts.priors.NonNegative(),
        [1.5, 0.5],
        lambda x, z, y: (z - y).square().sum(-1) / 2 + torch.where(x < 0, math.inf, 0.7 * x).sum(-1),
    )


def counts():
    return Gridded(
        ts.likelihoods.Poisson(link="log"),
        ts.priors.Gaussian(std=1.5),
        [2.0, 1.0],
        lambda x, z, y: (z.exp() - y * z + x.square() / 4.5).sum(-1),
    )


class Blurred:
    constraints = None

    def __init__(self):
        blur, y = ts.operators.Convolution(torch.tensor([1.0, 0.7, 0.2]), 6), torch.linspace(-1, 2, 6)
        self.problem = ts.Model(blur, ts.likelihoods.Gaussian(0.3), ts.priors.Gaussian(std=2.0))(y)
        self.law = torch.distributions.MultivariateNormal(*gaussian_posterior(dense(blur), y, 0.3, 2.0))

    def draw(self):
        return self.law.sample((CHAINS,))


class Labels:
    constraints = None
    problem = Categorical(torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64))

    def draw(self):
        return self.problem.sample((CHAINS,))


def b_given_a(v):
    return Normal(v["a"], v["a"].rsqrt())


def user_metric(v):
    return torch.stack([3 / v["a"] ** 2 + v["a"], v["a"]], -1).diag_embed()


def skewed_proposal(v):
    return {"a": LogNormal(v["a"].log() + 0.3, 0.7), "b": Normal(v["b"] / 2, 1.5)}


def next_label(x):
    return Categorical(torch.tensor([0.1, 0.6, 0.1, 0.2])[(torch.arange(4) - x[:, None]) % 4])


def matrix():
    return torch.tensor([[0.5, 0.3], [0.3, 2.0]])


def always_accept(monkeypatch):
    choose = samplers.Kernel.choose

    def whatever_is_possible(accepted, proposal, state):
        return choose(proposal["log_prob"].isfinite(), proposal, state)

    monkeypatch.setattr(samplers.Kernel, "choose", staticmethod(whatever_is_possible))


def ignore_the_energy(monkeypatch):
    leapfrog = nuts.leapfrog

    def level(*arguments):
        end = leapfrog(*arguments)
        return end._replace(last_log_weight=torch.zeros_like(end.last_log_weight))

    monkeypatch.setattr(nuts, "leapfrog", level)


def forget_the_residual(monkeypatch):
    monkeypatch.setattr(rjpo, "event_dot", lambda a, b, ndim: 0 * a.sum(-1))


def narrow_the_noise(monkeypatch):
    randn = torch.randn
    monkeypatch.setattr(torch, "randn", lambda *a, **k: 0.9 * randn(*a, **k))


def drop_the_determinant(monkeypatch):
    kinetic = manifold_hmc._kinetic
    monkeypatch.setattr(manifold_hmc, "_kinetic", lambda state, p: kinetic(state, p) - kinetic(state, 0 * p))


def take_the_mean(monkeypatch):
    monkeypatch.setattr(update, "draw", lambda name, law, value: law.mean.expand_as(value))


def gibbs(scan):
    return {"blocks": {"a": samplers.MALA(step_size=0.3), "b": b_given_a}, "scan": scan}


def collapsed():
    walk = samplers.RandomWalkMetropolis(step_size=1.0)
    return {
        "blocks": [Block("a", lambda v: Gamma(3.0, 2.0), sampler=walk, collapsed="b"), Block("b", b_given_a)]
    }


# sampler, its settings, the target, the bug
CASES = {
    "hastings": ("MetropolisHastings", lambda: {"proposal": skewed_proposal}, Skewed, always_accept),
    "hastings discrete": ("MetropolisHastings", lambda: {"proposal": next_label}, Labels, always_accept),
    "walk": (
        "RandomWalkMetropolis",
        lambda: {"step_size": 1.2, "covariance": matrix()},
        Skewed,
        always_accept,
    ),
    "mala": ("MALA", lambda: {"step_size": 0.4, "covariance": matrix()}, Skewed, always_accept),
    "proximal mala": ("ProximalMALA", lambda: {"step_size": 0.5}, sparse_positive, always_accept),
    "hmc": (
        "HMC",
        lambda: {"step_size": 0.7, "num_steps": 3, "mass": matrix().inverse()},
        Skewed,
        always_accept,
    ),
    "hmc diagonal": (
        "HMC",
        lambda: {"step_size": 0.7, "mass": torch.tensor([3.0, 0.5])},
        Skewed,
        always_accept,
    ),
    "proximal hmc": (
        "ProximalHMC",
        lambda: {"step_size": 0.8, "num_steps": 3},
        sparse_positive,
        always_accept,
    ),
    "nuts": (
        "NUTS",
        lambda: {"step_size": 0.6, "mass": matrix().inverse(), "max_depth": 4},
        Skewed,
        ignore_the_energy,
    ),
    "nuts at a wall": ("NUTS", lambda: {"step_size": 0.4, "max_depth": 4}, sparse_positive, narrow_the_noise),
    "manifold mala": (
        "ManifoldMALA",
        lambda: {"step_size": 0.8, "metric": user_metric},
        Skewed,
        always_accept,
    ),
    "manifold mala softabs": ("ManifoldMALA", lambda: {"step_size": 0.8}, Skewed, always_accept),
    "simplified mala": (
        "ManifoldMALA",
        lambda: {"step_size": 0.8, "simplified": True},
        counts,
        always_accept,
    ),
    "manifold hmc": ("ManifoldHMC", lambda: {"step_size": 1.1, "num_steps": 2}, counts, drop_the_determinant),
    "manifold hmc softabs": (
        "ManifoldHMC",
        lambda: {"step_size": 0.6, "num_steps": 2},
        Skewed,
        drop_the_determinant,
    ),
    "cholesky": ("Cholesky", dict, Blurred, narrow_the_noise),
    "circulant": ("Circulant", dict, Blurred, narrow_the_noise),
    "perturbation": ("PerturbationOptimization", dict, Blurred, narrow_the_noise),
    "rjpo": ("RJPO", lambda: {"tolerance": 0.15}, Blurred, forget_the_residual),
    "gibbs": ("Gibbs", lambda: gibbs("systematic"), Skewed, always_accept),
    "gibbs random": ("Gibbs", lambda: gibbs("random"), Skewed, narrow_the_noise),
    "gibbs adaptive": ("Gibbs", lambda: gibbs("adaptive"), Skewed, take_the_mean),
    "collapsed": ("PartiallyCollapsedGibbs", collapsed, Skewed, always_accept),
}


def features(position):
    """Moments up to the second, and the shares below a few levels."""
    x = (
        torch.stack(list(position.values()), -1)
        if isinstance(position, dict)
        else position.reshape(CHAINS, -1)
    )
    x = x.double()
    products = (x[:, :, None] * x[:, None, :]).flatten(1)
    return torch.cat([x, products, *((x < level).double() for level in (0.2, 1.0, 2.0))], -1)


def discrepancy(name, plant=lambda: None):
    """In standard errors, and the share of chains that have moved."""
    sampler, settings, target, _ = CASES[name]
    target = target()
    start, fresh = target.draw(), features(target.draw())
    plant()
    num_steps = 3 if sampler == "ManifoldHMC" else 8
    draws = getattr(samplers, sampler)(num_steps, 0, **settings())(
        target.problem, start, constraints=target.constraints
    )
    end = features(draws.state["position"])
    error = ((end.var(0) + fresh.var(0)) / CHAINS).sqrt().clamp_min(1e-9)
    return ((end.mean(0) - fresh.mean(0)).abs() / error).max(), (end != features(start)).any(
        -1
    ).double().mean()


@pytest.mark.parametrize("name", CASES)
def test_the_target_is_invariant(name):
    errors, moved = discrepancy(name)
    assert errors < Z and moved > 0.6


@pytest.mark.parametrize("name", CASES)
def test_a_planted_bug_is_found(name, monkeypatch):
    assert not discrepancy(name, lambda: CASES[name][-1](monkeypatch))[0] < Z


def test_every_exact_sampler_has_a_case():
    """The exchange algorithm has its own, in test_exchange.py."""
    unadjusted = {"ULA", "MYULA", "SKROCK", "ProximalULA"}
    names = {sampler.__name__ for sampler in exported(samplers, samplers.Sampler)}
    assert names - unadjusted - {"Exchange"} == {case[0] for case in CASES.values()}
