import itertools

import pytest
import torch
from oracles import assert_moments, close, gaussian_model, gaussian_posterior, short_run
from torch.distributions import Gamma

import torchssim as ts
from torchssim import samplers
from torchssim.estimation import SimulatedAnnealing
from torchssim.samplers.driver.tempering import Tempered, temper_distribution


@pytest.mark.parametrize("sampler", [samplers.RandomWalkMetropolis, samplers.MALA, samplers.HMC])
def test_it_leaves_a_local_mode_in_each_problem(sampler):
    centres = torch.tensor([3.0, -2.0])
    annealing = SimulatedAnnealing(150, sampler=sampler(warmup=0), final_temperature=0.01)
    found = annealing(
        lambda x: 2 * torch.cos(2 * torch.pi * x) - (x - centres).square() / 2, torch.zeros(64, 2)
    )
    close(found.mode, centres, 0.01)


def test_the_mode_is_in_the_users_variables():
    close(SimulatedAnnealing(150)(Gamma(3.0, 2.0)).mode, 1.0, 0.02)


def test_a_gaussian_sampler_and_a_proximal_one():
    matrix, y = torch.randn(4, 2), torch.randn(4)
    found = SimulatedAnnealing(30, sampler=samplers.Cholesky(num_chains=32))(
        gaussian_model(matrix, 0.5, 1.0)(y)
    )
    close(found.mode, gaussian_posterior(matrix, y, 0.5, 1.0)[0], 0.02)
    sparse = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.L1())(
        torch.tensor([3.0, 0.2])
    )
    close(
        SimulatedAnnealing(200, sampler=samplers.ProximalMALA(num_chains=32))(sparse).mode, [2.0, 0.0], 0.05
    )


def test_gibbs_finds_the_best_labels():
    potts, field, init = ts.priors.Potts(2), torch.randn(3, 3, 2), torch.zeros(32, 3, 3, dtype=torch.long)

    def log_prob(z):
        return (torch.nn.functional.one_hot(z, 2) * field).sum((-3, -2, -1)) - potts.energy(
            z, torch.tensor(0.8)
        )

    block = samplers.Block("x", lambda v: potts.conditional(v["x"], 0.8, field), groups=potts.groups(init))
    found = SimulatedAnnealing(60, sampler=samplers.Gibbs(blocks=[block]), final_temperature=0.05)(
        log_prob, init
    )
    states = torch.tensor(list(itertools.product(range(2), repeat=9))).reshape(-1, 3, 3)
    assert torch.equal(found.mode, states[log_prob(states).argmax()])


@short_run
def test_a_tempered_posterior_is_the_power_of_the_density():
    model = ts.Model(ts.operators.Identity(1), ts.likelihoods.Laplace(), ts.priors.L1(0.5))
    x = torch.linspace(-40, 40, 8001)
    weights = (-((x - 2).abs() + 0.5 * x.abs()) / 3).softmax(0)
    draws = samplers.ProximalMALA(100, 60, num_chains=256)(
        Tempered(model(torch.tensor([2.0])), torch.tensor(3.0))
    )
    assert_moments(draws.samples, weights @ x, weights @ (x - weights @ x).square())


def test_tempered_conditionals():
    d = torch.distributions
    for law in (
        d.Normal(1.0, 2.0),
        Gamma(3.0, 2.0),
        d.Beta(2.0, 4.0),
        d.Bernoulli(0.3),
        d.MultivariateNormal(torch.ones(2), torch.eye(2)),
    ):
        points = law.sample((20,))
        gap = temper_distribution(law, torch.tensor(0.4)).log_prob(points) - law.log_prob(points) / 0.4
        close(gap, gap[0].expand(20))
    with pytest.raises(ValueError, match="Cauchy cannot be annealed"):
        temper_distribution(d.Cauchy(0.0, 1.0), torch.tensor(0.4))


def test_a_run_that_is_still_climbing_warns():
    with pytest.warns(ts.ConvergenceWarning, match="still climbing"):
        SimulatedAnnealing(40, sampler=samplers.RandomWalkMetropolis(step_size=0.1))(
            lambda x: x, torch.zeros(500)
        )
