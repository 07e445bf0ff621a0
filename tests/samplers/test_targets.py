"""Targets other than posteriors: callables, modules, distributions, dicts and constraints."""

import math

import pytest
import torch
from oracles import assert_mean, assert_moments, close, seeded, short_run
from torch import distributions
from torch.distributions import constraints

import torchssim as ts
from torchssim.samplers import MALA, ULA


def standard(x):
    return -x.square().sum(-1) / 2


@pytest.mark.parametrize(
    "build",
    [
        lambda: distributions.Gamma(torch.tensor([3.0, 5.0]), 2.0),
        lambda: distributions.Beta(2.0, 4.0),
        lambda: distributions.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
    ],
)
def test_a_distribution_brings_its_support(build):
    target = build()
    assert_moments(MALA(300, 100, num_chains=128)(target).samples, target.mean, target.variance)


@pytest.mark.parametrize("invert", [False, True])
def test_a_transformed_distribution_that_has_been_used_before(invert):
    """From its first use on, a transform and its inverse refer to each other."""
    stretch = distributions.AffineTransform(torch.tensor(0.0), torch.tensor(0.5 if invert else 2.0))
    target = distributions.TransformedDistribution(
        distributions.Normal(0.0, 0.2), [stretch.inv if invert else stretch, distributions.ExpTransform()]
    )
    target.log_prob(torch.tensor(1.0))
    same = distributions.LogNormal(0.0, 0.4)
    assert_moments(MALA(300, 100, num_chains=128)(target).samples, same.mean, same.variance)

    likelihood = ts.likelihoods.Gaussian(target).float()
    (hyperprior,) = likelihood.hyperpriors.values()
    density = hyperprior.log_prob(torch.tensor(1.5, dtype=torch.float32))
    assert density.dtype == torch.float32
    close(density.double(), same.log_prob(torch.tensor(1.5)), 1e-6)


def test_a_dict_with_constraints():
    def log_prob(v):
        return distributions.Gamma(6.0, 2.0).log_prob(v["tau"]) + standard(v["mu"] - 1)

    init, limits = {"mu": torch.zeros(128, 2), "tau": torch.ones(128)}, {"tau": constraints.positive}
    draws = MALA(400, 100)(log_prob, init, constraints=limits)
    assert_moments(draws.samples["tau"], 3.0, 1.5)
    assert_moments(draws.samples["mu"], 1.0, 1.0)
    lower, upper = draws.interval(0.9)
    close(upper["mu"] - lower["mu"], [3.29, 3.29], 0.03)
    assert draws.summary().labels == ["mu[0]", "mu[1]", "tau"]
    assert draws.to_arviz().posterior["mu"].shape == (128, 400, 2)


@short_run
def test_a_constrained_run_resumes_exactly():
    target = distributions.Beta(2.0, 4.0)
    first = MALA(5, 10, num_chains=3)(target, generator=seeded())
    whole = MALA(10, 10, num_chains=3)(target, generator=seeded())
    assert torch.equal(MALA(5)(target, first.state).samples, whole.samples[:, 5:])


@pytest.mark.parametrize("outside", ["nan", "cholesky", "validation"])
def test_a_failing_proposal_is_rejected_for_its_chain_alone(outside):
    def log_prob(x):
        if outside == "nan":
            return 2 * x.log() - x
        if outside == "cholesky":
            return 4 * torch.linalg.cholesky(x[:, None, None])[:, 0, 0].log() - x
        return distributions.Gamma(3.0, 1.0).log_prob(x)

    with pytest.warns(ts.ConvergenceWarning, match="NaN, or raised"):
        draws = MALA(150, 50, step_size=1.0)(log_prob, torch.full((32,), 3.0))
    assert_mean(draws.samples, 3.0)
    assert 0 < draws.stats["failure"].mean() < 0.2


def test_energies_beyond_float32_are_reported(float32):
    with pytest.warns(ts.ConvergenceWarning, match="too large for its precision"):
        assert not MALA(50, 50)(lambda x: standard(x) - 1e7, torch.zeros(4, 2)).converged


@short_run
def test_data_made_in_inference_mode():
    with torch.inference_mode():
        scale = torch.full((2,), 2.0)
        draws = MALA(100, 50)(lambda x: standard(scale * x), torch.zeros(64, 2))
    assert_moments(draws.samples, 0.0, 0.25)


@pytest.mark.host_only
@pytest.mark.parametrize("sampler", [MALA, ULA])
@pytest.mark.parametrize(
    ("target", "init", "message"),
    [
        (lambda x: -x.square().sum(), (4, 2), "torch.vmap"),
        (lambda x: -x.square().sum(0), (3, 3), "depends on the others"),
        (lambda x: standard(x) - math.inf, (4, 2), "impossible start"),
        (lambda x: standard(x.detach()), (4, 2), "must be differentiable"),
        (lambda x: torch.as_tensor(-(x.numpy() ** 2).sum(-1)), (4, 2), "must be differentiable"),
        (standard, None, "init is needed"),
        (distributions.Bernoulli(0.5), None, "must be continuous"),
        (distributions.Normal(torch.zeros(3), 1.0), (3,), r"init must have shape \('chains', 3\)"),
    ],
)
def test_bad_targets_are_refused(sampler, target, init, message):
    with pytest.raises(ValueError, match=message):
        sampler()(target, None if init is None else torch.zeros(init))


def test_a_start_outside_its_constraint_is_refused():
    with pytest.raises(ValueError, match="outside"):
        MALA()(standard, -torch.ones(2, 1), constraints=constraints.positive)
