"""A right answer, or a warning that names the trouble."""

import math

import pytest
import torch
from oracles import assert_mean, assert_moments, short_run
from torch.distributions import MultivariateNormal, Normal

import torchssim as ts
from torchssim import samplers

adaptive = pytest.mark.parametrize(
    "sampler", [samplers.RandomWalkMetropolis, samplers.MALA, samplers.HMC, samplers.NUTS]
)
with_gradients = pytest.mark.parametrize("sampler", [samplers.MALA, samplers.HMC, samplers.NUTS])
HALF_NORMAL = math.sqrt(2 / math.pi), 1 - 2 / math.pi


def quick(sampler, **settings):
    length = 1 if sampler in (samplers.HMC, samplers.NUTS) else 4
    return sampler(
        60 * length, 50 * length, **({"max_depth": 5} if sampler is samplers.NUTS else {}), **settings
    )


@adaptive
def test_nan_regions_are_rejected_and_reported(sampler):
    with pytest.warns(ts.ConvergenceWarning, match="NaN, or raised"):
        draws = quick(sampler)(lambda x: -x.sqrt().pow(4) / 2, torch.ones(128))
    assert_moments(draws.samples, *HALF_NORMAL)


@adaptive
@short_run
def test_a_hard_boundary(sampler):
    draws = quick(sampler)(lambda x: torch.where(x > 0, -x.square() / 2, -math.inf), torch.ones(128))
    assert_moments(draws.samples, *HALF_NORMAL)
    assert not draws.stats["failure"].any()


@adaptive
@short_run
def test_a_box_whose_gradient_says_nothing(sampler):
    draws = quick(sampler)(
        lambda x: torch.where((x.abs() < 1).all(-1), 0 * x.sum(-1), -math.inf), torch.zeros(128, 2)
    )
    assert_moments(draws.samples, 0.0, 1 / 3)


@pytest.mark.parametrize("sampler", [samplers.RandomWalkMetropolis, samplers.NUTS])
def test_a_cholesky_that_fails_rejects_one_chain(sampler):
    def log_prob(rho):
        root = torch.linalg.cholesky(torch.eye(2) + rho[:, None, None] * (1 - torch.eye(2)))
        return 2 * root[:, 1, 1].log()  # 1 − ρ², on (−1, 1)

    with pytest.warns(ts.ConvergenceWarning, match="NaN, or raised"):
        draws = quick(sampler)(log_prob, torch.zeros(24))
    assert_moments(draws.samples, 0.0, 0.2)


@with_gradients
@short_run
def test_scales_from_1e_minus_4_to_1e4(sampler, float32):
    scales = torch.logspace(-4, 4, 9)
    draws = sampler(150, 200)(lambda x: -0.5 * (x / scales - 1).square().sum(-1), torch.zeros(32, 9))
    assert_moments(draws.samples / scales, 1.0, 1.0)
    assert ts.diagnostics.rhat(draws.samples).max() < 1.15


def test_a_correlation_of_nearly_one():
    target = MultivariateNormal(torch.tensor([50.0, -20.0]), torch.tensor([[1.0, 1 - 1e-6], [1 - 1e-6, 1.0]]))
    draws = samplers.NUTS(100, 200, num_chains=32)(target)
    assert_moments(draws.samples, target.mean, 1.0)
    assert draws.stats["num_steps"].mean() < 8


@adaptive
def test_large_energies_in_float32_are_named(sampler, float32):
    with pytest.warns(ts.ConvergenceWarning, match="too large for its precision"):
        assert not sampler(10, 10)(lambda x: -(1e6 + x.square() / 2), torch.zeros(4)).converged


@with_gradients
@short_run
def test_a_model_sums_large_energies_in_float64(sampler, float32):
    y = torch.tensor([-1e3, 1e3]) + 0.5
    model = ts.Model(
        ts.operators.Matrix(torch.ones(2, 1)), ts.likelihoods.Gaussian(), ts.priors.Gaussian(std=1e3)
    )
    assert_moments(quick(sampler, num_chains=64)(model(y)).samples, 0.5, 0.5)


def test_draws_that_float32_cannot_resolve_are_named(float32):
    with pytest.warns(ts.ConvergenceWarning, match="rounding error"):
        samplers.MALA(100, 100)(Normal(1e4, 1e-3), torch.full((8,), 1e4))


@pytest.mark.parametrize("sampler", [samplers.HMC, samplers.NUTS])
def test_a_funnel_is_named(sampler):
    def funnel(x):
        return -x[:, 0].square() / 18 - 4.5 * x[:, 0] - (x[:, 1:].square().sum(-1) * (-x[:, 0]).exp()) / 2

    with pytest.warns(ts.ConvergenceWarning):
        assert not quick(sampler)(funnel, torch.zeros(16, 10)).converged


@adaptive
def test_an_impossible_start(sampler):
    for log_prob in (lambda x: x.log(), lambda x: torch.where(x > 0, -x, -math.inf)):
        with pytest.raises(ValueError, match=r"impossible start.*\(1,\)"):
            sampler()(log_prob, torch.tensor([1.0, -1.0]))


@adaptive
def test_a_trapped_chain_leaves_the_others_alone(sampler):
    def log_prob(x):
        return torch.where(x == 1e3, 0, torch.where(x.abs() < 50, -x.square() / 2, math.nan))

    with pytest.warns(ts.ConvergenceWarning):
        draws = quick(sampler)(log_prob, torch.tensor([1e3, 0.0, 0.0]))
    assert not draws.converged and 0.1 < draws.step_size < 20
    assert (draws.acceptance_rate[1:] > 0.1).all() and 0.5 < draws.samples[1:].std() < 1.5


def test_one_trapped_chain_among_many_is_named():
    with pytest.warns(ts.ConvergenceWarning, match="accept almost nothing"):
        init = torch.cat([torch.zeros(200), torch.tensor([8.0])])
        samplers.MALA(100, 50)(lambda x: torch.where(x == 8, 30, -x.square() / 2), init)


@short_run
def test_a_start_whose_energy_float32_cannot_resolve(float32):
    """Incomes against heights, in their own units. With flat priors, the mean of the line is the least-squares fit."""
    height = 66 + 4 * torch.randn(500)
    income = 1300 * height - 60_000 + 19_000 * torch.randn(500)
    design = torch.stack([torch.ones(500), height])

    def log_prob(x):
        return -((x[:, :2] @ design - income) / x[:, 2:].exp()).square().sum(-1) / 2 - 500 * x[:, 2]

    draws = samplers.NUTS(60, 300)(log_prob, torch.zeros(16, 3))
    assert_mean(draws.samples[..., :2], torch.linalg.lstsq(design.T.double(), income.double()).solution)
