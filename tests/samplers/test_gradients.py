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


@pytest.mark.parametrize("sampler", [samplers.MALA, samplers.ProximalMALA])
def test_score_gradients_match_closed_forms(sampler):
    """Each problem of the batch is one replicate, with parameters of its own."""
    matrix, y = torch.tensor([[1.0, 0.6], [0.0, 0.8]]), torch.tensor([1.0, -0.5])

    def closed_form(v):
        mean, covariance = gaussian_posterior(matrix + v[0], y + v[3], v[1], v[2])
        return mean[0] + covariance[1, 1]

    def sampled(v):
        model = gaussian_model(matrix + v[:, :1, None], v[:, 1:2], v[:, 2:3])
        draws = sampler(250, 100, num_chains=16)(model(y + v[:, 3:]))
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
