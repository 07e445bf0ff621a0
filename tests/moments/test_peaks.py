"""Numerical moments of densities with several narrow peaks, against closed forms."""

import pytest
import torch
from oracles import close, finite_difference, gradient
from torch import distributions

import torchssim as ts
from torchssim import likelihoods, operators, priors
from torchssim.layers.messages.channels import likelihood_channel


def mixture(weights, means, stds):
    return distributions.MixtureSameFamily(
        distributions.Categorical(weights), distributions.Normal(means, stds)
    )


def assert_same_moments(found, right, tolerance=1e-4):
    assert ((found.mean - right.mean).abs() < tolerance * right.var.sqrt()).all()
    close(found.var / right.var, torch.ones_like(right.var), 10 * tolerance)
    close(found.log_evidence, right.log_evidence.expand_as(found.log_evidence), tolerance)


class Magnitude:
    """y = |z| + noise."""

    def __init__(self, std):
        self.std = std

    def energy(self, z, y):
        return ((z.abs() - y) / self.std).square() / 2


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e4])
@pytest.mark.parametrize("as_function", [False, True])
def test_random_mixtures(unit, as_function):
    for count in (2, 3, 7):
        parts = (
            (0.1 + torch.rand(count)).softmax(0),
            2 * unit * torch.randn(count),
            unit * 10 ** (-2 - torch.rand(count)),
        )
        density = mixture(*parts)
        mean, variance = 3 * unit * torch.randn(30), (unit * 10 ** (4 * torch.rand(30) - 2)).square()
        found = priors.ScalarDensity(density.log_prob if as_function else density).moments(mean, variance)
        assert_same_moments(found, priors.GaussianMixture(*parts).moments(mean, variance), 1e-3)


def test_a_spike_on_a_broad_background():
    parts = torch.tensor([0.5, 0.5]), torch.tensor([0.0, 1.2345]), torch.tensor([2.0, 1e-3])
    mean = torch.randn(10)
    found = priors.ScalarDensity(mixture(*parts).log_prob).moments(mean, 1.0)
    assert_same_moments(found, priors.GaussianMixture(*parts).moments(mean, 1.0))


def test_two_intervals_with_hard_edges():
    prior = priors.ScalarDensity(lambda x: torch.where(((x.abs() - 1).abs() < 0.01), 0.0, -torch.inf))
    points = torch.cat([side + torch.linspace(-0.01, 0.01, 2001) for side in (-1, 1)])
    right = priors.FiniteAlphabet(points).moments(torch.tensor([0.3]), 1.0)
    close(prior.moments(torch.tensor([0.3]), 1.0).mean, right.mean, 1e-4)


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_the_likelihood_of_phase_retrieval(unit):
    y, std = unit * 10 ** (2 * torch.rand(60) - 1.5), 1e-3 * unit
    mean, variance = (
        unit * torch.randn(60) * 10 ** (-3 * torch.rand(60)),
        (unit * 10 ** (3 * torch.rand(60) - 2)).square(),
    )
    right = priors.GaussianMixture([0.5, 0.5], torch.stack([y, -y], -1), std).moments(mean, variance)
    constant = torch.tensor(8 * torch.pi * std**2).log() / 2
    found = likelihood_channel(Magnitude(std), y).moments(mean, variance)
    assert_same_moments(found, right._replace(log_evidence=right.log_evidence + constant))


def test_a_mixture_times_another_density():
    narrow = priors.GaussianMixture([0.5, 0.5], [-1.0, 2.0], 0.001)
    found = priors.Sum(narrow, priors.L1(0.5)).moments(torch.tensor([0.4]), 1.0)
    points = torch.tensor([-1.0, 2.0])
    close(found.mean, [points @ (-0.5 * points.abs() - (points - 0.4).square() / 2).softmax(0)], 1e-4)


def test_gradients_reach_each_peak():
    def mean(y):
        model = ts.Model(operators.Identity(1), Magnitude(0.01), priors.Gaussian(mean=-0.3))
        return ts.layers.ExpectationPropagation(10, improper="allow")(model(y)).mean.sum()

    y = torch.tensor([0.8])
    close(mean(y), -0.1884, 1e-4)
    close(gradient(mean, y), finite_difference(mean, y, 1e-4), 1e-3)


def test_too_many_peaks_are_refused():
    with pytest.raises(ValueError, match="more than 32 narrow peaks"):
        priors.ScalarDensity(lambda x: 1e4 * (20 * x).cos()).moments(torch.zeros(1), 9.0)


def test_a_factor_on_two_variables_with_two_ridges_warns():
    graph = ts.graphs.ContinuousGraph(2).add_prior(priors.Gaussian(mean=torch.tensor([0.3, 0.0])))
    graph.add_factors([[0, 1]], lambda x: Magnitude(0.01).energy(x[..., 0] - x[..., 1], 1.0).neg())
    with pytest.warns(ts.ConvergenceWarning, match="narrow peaks or ridges"):
        assert not ts.layers.FactorizedEP(5, improper="allow")(graph()).converged


@pytest.mark.slow
def test_a_compiled_layer_still_finds_them():
    prior = priors.ScalarDensity(mixture(torch.ones(2), torch.tensor([-1.0, 2.0]), 0.01))
    posterior = ts.Model(operators.Identity(3), likelihoods.Gaussian(), prior)(torch.randn(3))
    for layer in (
        ts.layers.GAMP(2),
        ts.layers.VAMP(2),
        ts.layers.ExpectationPropagation(2, improper="allow"),
    ):
        expected = layer(posterior).mean
        close(layer.compile()(posterior).mean, expected)
