"""Expectation propagation, beside closed forms, enumeration, a plain loop and HMC."""

import itertools

import numpy as np
import pytest
import scipy.stats
import torch
from oracles import array, close, gaussian_model, gaussian_posterior, quadrature, seeded

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors

EP = layers.ExpectationPropagation


def probit_regression(rows=40, columns=4):
    matrix = torch.randn(rows, columns, generator=seeded())
    model = ts.Model(operators.Matrix(matrix), likelihoods.Probit(), priors.Gaussian())
    return model(model.simulate(torch.randn(columns, generator=seeded(1)), seeded(2)))


def spins(noise=0.7):
    matrix = torch.randn(8, 6, generator=seeded(3)) / 2
    model = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(noise), priors.FiniteAlphabet())
    return model(model.simulate(model.prior.sample(6, generator=seeded(4)), seeded(5)))


@pytest.mark.parametrize("own", [False, True], ids=["built in", "by quadrature"])
@pytest.mark.parametrize(
    "layer", [EP(40), EP(40, power=0.5), EP(2, schedule="sequential", damping=0.0), layers.DoubleLoopEP(100)]
)
def test_exact_on_gaussian_models(layer, own):
    matrix, y = torch.randn(3, 4, generator=seeded()), torch.randn(3)
    model = gaussian_model(matrix, 0.5, 2.0)
    if own:
        model.prior = priors.ScalarDensity(torch.distributions.Normal(0.0, 2.0))
    result, (mean, covariance) = layer(model(y)), gaussian_posterior(matrix, y, 0.5, 2.0)
    tolerance = 1e-3 if own else 1e-10
    close(result.mean, mean, tolerance)
    close(result.covariance, covariance, tolerance)
    marginal = torch.distributions.MultivariateNormal(
        torch.zeros(3), 4 * matrix @ matrix.T + torch.eye(3) / 4
    )
    close(result.log_evidence, marginal.log_prob(y), tolerance)


def plain_ep(matrix, signs, sweeps):
    """Minka's loop for probit factors under a standard normal prior."""
    precisions, shifts = np.zeros((2, len(signs)))
    for i in list(range(len(signs))) * sweeps + [None]:
        covariance = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T * precisions @ matrix)
        mean = covariance @ matrix.T @ shifts
        if i is None:
            return mean, covariance
        spread = matrix[i] @ covariance @ matrix[i]
        v = 1 / (1 / spread - precisions[i])
        m = v * (matrix[i] @ mean / spread - shifts[i])
        t = signs[i] * m / np.sqrt(1 + v)
        hazard = scipy.stats.norm.pdf(t) / scipy.stats.norm.cdf(t)
        tilted = v - v**2 * hazard * (t + hazard) / (1 + v)
        precisions[i], shifts[i] = (
            1 / tilted - 1 / v,
            (m + signs[i] * v * hazard / np.sqrt(1 + v)) / tilted - m / v,
        )
    raise AssertionError


@pytest.mark.parametrize(
    "layer",
    [
        EP(60),
        EP(10, schedule="sequential", damping=0.0),
        layers.ExpectationConsistent(),
        layers.DoubleLoopEP(130),
    ],
)
def test_every_form_reaches_the_fixed_point_of_a_plain_loop(layer):
    posterior = probit_regression(15, 3)
    mean, covariance = plain_ep(array(posterior.operator.matrix), array(2 * posterior.y - 1), 15)
    result = layer(posterior)
    close(result.mean, mean, 1e-4)
    close(result.covariance, covariance, 1e-4)


@pytest.mark.parametrize("layer", [EP(), EP(60, power=0.5), layers.FactorizedEP(60)])
def test_moments_and_evidence_beside_quadrature(layer):
    posterior = probit_regression(30, 2)
    result, (mean, var) = layer(posterior), quadrature(posterior.log_prob, (-5, 5), (-5, 5), size=200)
    grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 201)] * 2)
    evidence = posterior.log_prob(grid).logsumexp(0) + np.log(0.05**2 / (2 * np.pi))
    rough = 10 if isinstance(layer, layers.FactorizedEP) else 1
    assert ((result.mean - mean).abs() < 0.02 * rough * var.sqrt()).all()
    assert ((result.var / var - 1).abs() < 0.06 * rough).all()
    assert abs(result.log_evidence - evidence) < 0.03 * rough


@pytest.mark.slow
def test_probit_regression_agrees_with_hmc():
    posterior = probit_regression(200, 8)
    with torch.no_grad():
        draws = ts.samplers.HMC(num_samples=600, warmup=300, num_chains=64)(posterior)
    result = EP(tolerance=1e-6)(posterior)
    assert ((result.mean - draws.mean).abs() < 0.04 * draws.std).all()
    assert ((result.std / draws.std - 1).abs() < 0.05).all()


@pytest.mark.parametrize("layer", [layers.ExpectationConsistent(200), layers.DoubleLoopEP(300)], ids=str)
def test_spins_beside_enumeration(layer):
    posterior = spins(1.2)
    states = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=6)))
    weights = torch.distributions.Normal(posterior.operator(states), 1.2).log_prob(posterior.y).sum(-1)
    result = layer(posterior)
    assert result.converged
    close(result.mean, weights.softmax(0) @ states, 0.03)
    close(result.log_evidence, weights.logsumexp(0) - 6 * np.log(2), 0.005)


def test_improper_sites_are_reported_per_problem():
    prior = priors.GaussianMixture([0.5, 0.5], [-1.0, 1.0], 0.1)
    model = ts.Model(operators.Identity(1), likelihoods.Gaussian(0.5), prior)
    y = torch.tensor([[0.0], [1.5]])
    with pytest.warns(ts.ConvergenceWarning, match="improper='allow'"):
        assert EP()(model(y)).num_improper.tolist() == [1, 0]
    exact = prior.moments(y, 0.25)
    close(layers.ExpectationConsistent()(model(y)).covariance[..., 0], exact.var, 1e-5)
    close(EP(improper="skip")(model(y)).mean, exact.mean, 1e-5)


def test_an_improper_posterior_is_reported():
    flat = priors.OnOperator(priors.Gaussian(), operators.Matrix(torch.tensor([[1.0, 0.0]])))
    model = ts.Model(operators.Matrix(torch.tensor([[1.0, 0.0]])), likelihoods.Probit(), flat)
    with pytest.warns(ts.ConvergenceWarning, match="posterior is proper"):
        assert EP()(model(torch.ones(1))).diverged


def test_a_sparse_prior_on_differences_beside_quadrature():
    prior = priors.OnOperator(priors.L1(2.0), operators.Matrix(torch.tensor([[1.0, -1.0]])))
    posterior = ts.Model(operators.Identity(2), likelihoods.Gaussian(0.7), prior)(torch.tensor([1.0, -0.5]))
    result, (mean, var) = EP()(posterior), quadrature(posterior.log_prob, (-5, 5), (-5, 5))
    close(torch.stack([result.mean, result.var]), torch.stack([mean, var]), 1e-3)


@pytest.mark.parametrize("schedule", ["parallel", "sequential"])
def test_a_gaussian_tree_is_exact(schedule):
    pairs, weights, y = [[0, 1], [1, 2], [1, 3]], torch.randn(3, 2), torch.randn(2, 3)
    graph = ts.graphs.ContinuousGraph(4).add_prior(priors.Gaussian(std=2.0))
    graph.add_measurements(pairs, weights, likelihoods.Gaussian(0.5))
    result = layers.FactorizedEP(6, schedule=schedule, damping=0.0)(graph(y))
    matrix = torch.zeros(3, 4).scatter(1, torch.tensor(pairs), weights)
    mean, covariance = gaussian_posterior(matrix, y, 0.5, 2.0)
    close(result.mean, mean, 1e-5)
    close(result.var[0], covariance.diagonal(), 1e-5)
    marginal = torch.distributions.MultivariateNormal(
        torch.zeros(3), 4 * matrix @ matrix.T + torch.eye(3) / 4
    )
    close(result.log_evidence, marginal.log_prob(y), 1e-5)


def test_a_users_factor_beside_quadrature():
    strength = torch.tensor(1.5, requires_grad=True)
    graph = ts.graphs.ContinuousGraph(2).add_prior(priors.Gaussian(torch.tensor([1.0, -0.5])))
    graph.add_factors([[0, 1]], lambda x: -strength * (x[..., 0] - x[..., 1]).cosh().log())
    result, (mean, var) = layers.FactorizedEP()(graph()), quadrature(graph(), (-7, 7), (-7, 7), size=300)
    close(torch.stack([result.mean, result.var]), torch.stack([mean, var]), 2e-3)
    close(*(torch.autograd.grad(value[0], strength)[0] for value in (result.mean, mean)), 5e-3)


@pytest.mark.parametrize(
    ("variables", "message"), [([[0, 0]], "distinct"), ([[0, 2]], "from 0 to 1"), ([0, 1], "shape")]
)
def test_bad_factors_are_named(variables, message):
    with pytest.raises(ValueError, match=message):
        ts.graphs.ContinuousGraph(2).add_factors(variables, lambda x: x.sum(-1))
