"""SAPG beside the maximum of the marginal likelihood, where that has a formula."""

import pytest
import torch
from oracles import close

import torchssim as ts
from torchssim import likelihoods, operators, priors
from torchssim.estimation import SAPG


def best_laplace_weight(y, std):
    weights = torch.linspace(0.5, 10, 500)[:, None]
    sides = [sign * weights * y + torch.special.log_ndtr(-sign * y / std - weights * std) for sign in (1, -1)]
    evidence = (weights.log() + (weights * std).square() / 2 + torch.logaddexp(*sides)).sum(1)
    return weights[evidence.argmax(), 0]


def laplace(*shape):
    return torch.distributions.Laplace(0.0, 1.0).sample(shape)


@pytest.mark.parametrize("start", [1e-3, 1e3])
def test_each_problem_gets_its_own_weight(start):
    model = ts.Model(operators.Identity(2000), likelihoods.Gaussian(0.1), priors.L1(start))
    y = model.simulate(laplace(2, 2000) / torch.tensor([[2.0], [5.0]]))
    found = SAPG(60)(model(y))
    close(found.weight / torch.stack([best_laplace_weight(row, 0.1) for row in y]), [1.0, 1.0], 0.02)
    close(found.posterior.prior.weight.flatten(), found.weight)
    assert found.converged.all() and model.prior.weight == start


def test_a_gaussian_prior_gets_its_precision():
    model = ts.Model(operators.Identity(2000), likelihoods.Gaussian(0.5), priors.Gaussian())
    y = model.simulate(2 * torch.randn(2000))
    close(SAPG(60)(model(y)).weight * (y.square().mean() - 0.25), 1.0, 0.02)


def test_entries_without_a_penalty_do_not_count():
    penalised = torch.arange(3000) < 1500
    model = ts.Model(operators.Identity(3000), likelihoods.Gaussian(0.1), priors.L1(penalised.double()))
    y = model.simulate(laplace(3000) / 2)
    close(SAPG(60)(model(y)).weight.max() / best_laplace_weight(y[penalised], 0.1), 1.0, 0.02)


def test_total_variation_recovers_the_weight_of_a_random_walk():
    steps = laplace(3000) / 3
    model = ts.Model(operators.Identity((1, 3000)), likelihoods.Gaussian(0.02), priors.TotalVariation())
    close(SAPG(40)(model(model.simulate(steps.cumsum(0)[None]))).weight * steps.abs().mean(), 1.0, 0.02)


def test_a_flat_start_under_a_narrow_prior():
    model = ts.Model(operators.Identity(2000), likelihoods.Gaussian(0.7), priors.Gaussian(std=0.02))
    y = model.simulate(torch.randn(2000))
    found = SAPG(60)(model(y), torch.zeros(2000))
    assert found.converged
    close(found.weight * (y.square().mean() - 0.49), 1.0, 0.06)


def test_a_steady_weight_under_a_slow_chain_is_not_convergence():
    model = ts.Model(operators.Identity(2000), likelihoods.Gaussian(1.0), priors.Gaussian())
    sampler = ts.samplers.ULA(step_size=1e-4)
    with pytest.warns(ts.ConvergenceWarning, match="not seen to peak"):
        assert not SAPG(20, sampler=sampler)(model(model.simulate(torch.randn(2000)))).converged


def test_a_picture_takes_no_further_steps():
    class Counting(ts.samplers.SKROCK):
        num_steps = 0

        def step(self, *arguments, **keywords):
            self.num_steps += 1
            return super().step(*arguments, **keywords)

    model = ts.Model(operators.Identity((1, 32, 32)), likelihoods.Gaussian(0.05), priors.TotalVariation())
    y, sampler = torch.rand(1, 32, 32), Counting(num_stages=3, prox_iterations=1)
    assert SAPG(12, sampler=sampler)(model(y), y).converged and sampler.num_steps == 12


def test_a_prior_without_a_degree_is_refused():
    model = ts.Model(operators.Identity(3), likelihoods.Gaussian(), priors.Huber())
    with pytest.raises(ValueError, match="homogeneous"):
        SAPG()(model(torch.ones(3)))
