"""Gradients of posterior moments: pathwise beside finite differences, and by the score beside closed forms."""

import pytest
import torch
from oracles import (
    Z,
    close,
    finite_difference,
    gaussian_model,
    gaussian_posterior,
    gradient,
    seeded,
    short_run,
    standard_errors,
)

import torchssim as ts
from torchssim import likelihoods, operators, priors, samplers

pytestmark = short_run


@pytest.mark.parametrize(
    ("sampler", "prior"),
    [
        (samplers.ULA, lambda v: priors.Huber(v)),
        (samplers.MYULA, priors.TotalVariation),
        (samplers.MYULA, lambda v: priors.Box(-v, v)),
        (samplers.ProximalULA, priors.L1),
        (samplers.SKROCK, priors.TotalVariation),
    ],
)
def test_pathwise_gradients_match_finite_differences(sampler, prior):
    y, weights = torch.randn(2, 1, 5)
    engine = sampler(3, 2, num_chains=2) if sampler is samplers.SKROCK else sampler(30, 3, num_chains=2)

    def loss(values):
        blur = operators.Convolution(torch.tensor([0.2, 1.0, 0.3]) + values[0], (1, 5))
        model = ts.Model(blur, likelihoods.Gaussian(values[1]), prior(values[2]))
        draws = engine(model(y + values[3]), generator=seeded())
        return (weights * (draws.mean + draws.var + draws.expectation(torch.sin))).sum()

    values = torch.tensor([0.05, 0.53, 1.3, 0.0])
    close(gradient(loss, values), finite_difference(loss, values, 1e-7), 1e-5)


def test_pathwise_gradient_through_a_plain_density():
    def loss(values):
        def log_prob(x):
            return -(values[0] * x - values[1]).cosh().log().sum(-1)

        draws = samplers.ULA(40, 5, step_size=0.1)(log_prob, torch.zeros(2, 3), generator=seeded())
        return (draws.mean + draws.var).sum()

    values = torch.tensor([1.2, 0.5])
    close(gradient(loss, values), finite_difference(loss, values), 1e-6)


@pytest.mark.parametrize(
    "sampler", [samplers.RandomWalkMetropolis, samplers.MALA, samplers.ProximalMALA, samplers.HMC]
)
def test_score_gradients_match_closed_forms(sampler):
    """Each problem of the batch is one replicate, with parameters of its own."""
    matrix, y = torch.tensor([[1.0, 0.6], [0.0, 0.8]]), torch.tensor([1.0, -0.5])

    def closed_form(v):
        mean, covariance = gaussian_posterior(matrix + v[0], y + v[3], v[1], v[2])
        return mean[0] + covariance[1, 1]

    def sampled(v):
        model = gaussian_model(matrix + v[:, :1, None], v[:, 1:2], v[:, 2:3])
        draws = sampler(100, 100, num_chains=64)(model(y + v[:, 3:]))
        return (draws.mean[:, 0] + draws.var[:, 1]).sum()

    values = torch.tensor([0.0, 0.6, 1.2, 0.0])
    assert standard_errors(gradient(sampled, values.repeat(48, 1)), gradient(closed_form, values)) < Z


def test_an_expectation_that_mixes_problems():
    y = torch.zeros(2, 1, requires_grad=True)
    draws = samplers.MALA(300, 100, num_chains=64)(gaussian_model(torch.eye(1), 1.0, 1.0)(y))
    draws.expectation(lambda x: x.flip(1))[0].backward()
    close(y.grad, [[0.0], [0.5]], 0.05)


def denoising(likelihood, prior, y):
    return ts.Model(operators.Identity(1), likelihood, prior)(torch.tensor([y]))


@pytest.mark.parametrize(
    ("settings", "build", "statistic", "message"),
    [
        ({}, lambda v: denoising(likelihoods.Gaussian(v), priors.L1(), 0.0), "samples", "single draws"),
        (
            {"store_samples": False},
            lambda v: denoising(likelihoods.Gaussian(v), priors.L1(), 0.0),
            "mean",
            "stored",
        ),
        ({}, lambda v: denoising(likelihoods.Gaussian(), priors.Box(-1.0, v), 0.0), "mean", "support moves"),
        ({}, lambda v: denoising(likelihoods.Poisson(1.0, v), priors.L1(), 0.0), "mean", "support moves"),
    ],
)
def test_a_gradient_that_cannot_be_given_raises(settings, build, statistic, message):
    draws = samplers.MALA(10, 5, **settings)(build(torch.tensor(1.0, requires_grad=True)))
    with pytest.raises(RuntimeError, match=message):
        getattr(draws, statistic).sum().backward()


def test_pathwise_is_refused_where_it_is_biased():
    with pytest.raises(ValueError, match="biased for MALA"):
        samplers.MALA(gradient="pathwise")


def test_nothing_is_tracked_without_a_parameter():
    assert not samplers.ULA(5, 5)(lambda x: -x.square().sum(-1), torch.zeros(2, 1)).mean.requires_grad


@pytest.mark.parametrize(
    "sampler",
    [
        samplers.NUTS(40, 30, num_chains=32),
        samplers.Gibbs(40, 15, num_chains=32, blocks={"x": samplers.HMC()}),
    ],
    ids=["NUTS", "Gibbs"],
)
def test_score_gradients_with_an_unknown_noise_level(sampler):
    """Against quadrature, with respect to the operator, the observation, the prior and the noise's hyperprior."""
    grid = torch.cartesian_prod(torch.linspace(-6, 6, 301), torch.linspace(0.005, 8, 400))

    def by_quadrature(v):
        x, precision = grid.T
        fit = 4.5 * precision.log() - precision * (v[3] + (v[0] * x - v[1]).square() / 2)
        return (fit - (x / v[2]).square() / 2).softmax(0) @ x

    def sampled(v):
        noise = likelihoods.Gaussian(precision=torch.distributions.Gamma(5.0, v[:, 3:]))
        model = ts.Model(operators.Diagonal(v[:, :1], 1), noise, priors.Gaussian(std=v[:, 2:3]))
        return sampler(model(v[:, 1:2])).mean["x"].sum()

    values = torch.tensor([0.8, 1.5, 1.2, 3.0])
    assert (
        standard_errors(gradient(sampled, values.repeat(48, 1)), finite_difference(by_quadrature, values)) < Z
    )


def test_score_gradients_through_exact_zeros():
    def closed_form(v):
        y, noise, std, p = v
        total = noise**2 + std**2
        on = p * torch.distributions.Normal(0, total.sqrt()).log_prob(y).exp()
        return (
            on / (on + (1 - p) * torch.distributions.Normal(0, noise).log_prob(y).exp()) * y * std**2 / total
        )

    def sampled(v):
        prior = priors.BernoulliGaussian(v[:, 3:], std=v[:, 2:3])
        model = ts.Model(operators.Identity(1), likelihoods.Gaussian(v[:, 1:2]), prior)
        return samplers.Gibbs(20, 1, num_chains=64)(model(v[:, :1])).mean.sum()

    values = torch.tensor([1.0, 0.5, 1.5, 0.3])
    assert standard_errors(gradient(sampled, values.repeat(48, 1)), gradient(closed_form, values)) < Z


@pytest.mark.parametrize("sampler", [samplers.MALA, samplers.ULA])
def test_a_target_that_changes_before_backward_raises(sampler):
    weight, centre = torch.tensor(1.0, requires_grad=True), 1.0
    mean = sampler(5, 5)(lambda x: -(x - weight * centre).square(), torch.zeros(4)).mean
    centre = 5.0
    with pytest.raises(RuntimeError, match="target has changed"):
        mean.backward()


@pytest.mark.parametrize("sampler", [samplers.MALA, samplers.MYULA])
def test_a_value_that_is_reassigned_keeps_its_gradient(sampler):
    def loss(std, later):
        model = gaussian_model(torch.eye(1), std, 1.0)
        mean = sampler(20, 5, num_chains=4)(model(torch.ones(1)), generator=seeded()).mean.sum()
        model.likelihood.std = later * std
        return mean

    close(*(gradient(lambda std, k=k: loss(std, k), torch.tensor(1.0)) for k in (1, 3)))


def test_an_edge_inside_a_density_puts_the_gradient_in_doubt():
    def log_prob(x, edge):
        return torch.where((x > 0) & (x < edge), -edge.log(), -torch.inf)

    edge = torch.tensor(2.0, requires_grad=True)
    mean = samplers.RandomWalkMetropolis(20, 20)(lambda x: log_prob(x, edge), torch.ones(8)).mean
    with pytest.warns(ts.ConvergenceWarning, match="if that edge moves"):
        mean.backward()


@short_run
@pytest.mark.parametrize("sampler", [samplers.MYULA, samplers.SKROCK, samplers.ProximalULA])
@pytest.mark.parametrize(
    "make",
    [
        lambda gain: operators.Convolution(torch.stack([gain, gain**2 / 3]), 6),
        lambda gain: operators.Convolution(torch.stack([gain, gain**2 / 3]), 6, "reflect"),
        lambda gain: operators.Matrix(torch.linspace(0, 9, 48).sin().view(6, 8) + gain * torch.eye(6, 8)),
    ],
    ids=["circulant", "iterative", "dense"],
)
def test_the_gradient_with_default_steps_follows_the_trend_of_the_loss(sampler, make):
    """The integral of the gradient along a long path is the change of the loss, although the steps change too."""
    y = torch.randn(6)

    def loss(t):
        model = ts.Model(make(1 + t), likelihoods.Gaussian(0.5 + t), priors.Gaussian(std=(2 * t).exp()))
        return sampler(3, 0)(
            model(y), 0 * model.operator.adjoint(y), generator=torch.Generator().manual_seed(0)
        ).mean.sum()

    path = torch.linspace(0, 0.4, 9)
    slopes = torch.stack([gradient(loss, t) for t in path])
    change = loss(path[-1]) - loss(path[0])
    assert (torch.trapezoid(slopes, path) - change).abs() < 0.02 * torch.trapezoid(slopes.abs(), path)


def test_a_second_derivative_of_the_score_gradient_raises():
    def mean(centre):
        return samplers.MALA(5, 1)(lambda x: -(x - centre).square().sum(-1), torch.zeros(2, 1)).mean.sum()

    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.functional.hessian(mean, torch.ones(()))
