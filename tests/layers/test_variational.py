"""Variational Bayes, beside plain loops, exact evidence and scikit-learn."""

import numpy as np
import pytest
import torch
from oracles import array, close, finite_difference, gradient, quadrature, seeded
from sklearn.mixture import BayesianGaussianMixture
from torch.distributions import Gamma, MultivariateNormal

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors

VB = layers.VariationalBayes


def regression(prior, rows=20, columns=5):
    matrix = torch.randn(rows, columns)
    y = 2 * matrix[:, 0] + 0.3 * torch.randn(3, rows)
    return ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(precision=Gamma(2.0, 1.0)), prior)(y)


def relevance(columns=5):
    return priors.Gaussian(precision=Gamma(torch.full((columns,), 0.5), 0.1))


def test_relevance_determination_equals_a_plain_loop():
    posterior = regression(relevance())
    a, y, noise, precisions = array(posterior.operator.matrix), array(posterior.y[0]), 2.0, np.full(5, 5.0)
    for _ in range(8):
        covariance = np.linalg.inv(noise * a.T @ a + np.diag(precisions))
        mean = noise * covariance @ a.T @ y
        used = noise, precisions
        noise = (2 + 10) / (1 + (((y - a @ mean) ** 2).sum() + np.trace(a @ covariance @ a.T)) / 2)
        precisions = (0.5 + 0.5) / (0.1 + (mean**2 + np.diag(covariance)) / 2)
    result = VB(7)(posterior)
    close(result.mean[0], mean)
    close(result.covariance[0], covariance)
    close(result.values["likelihood.precision"][0], used[0])
    close(result.hyperposteriors["prior.precision"].mean[0], used[1])


@pytest.mark.parametrize(
    ("prior", "covariance"),
    [
        (relevance, "full"),
        (relevance, "diagonal"),
        (lambda: priors.Gaussian(precision=Gamma(1.0, 1.0)), "full"),
        (lambda: priors.BernoulliGaussian(0.3), "diagonal"),
        (lambda: priors.L1(2.0), "diagonal"),
    ],
)
def test_the_free_energy_never_rises(prior, covariance):
    posterior = regression(prior())
    energies = torch.stack([VB(n, covariance=covariance)(posterior).free_energy for n in range(1, 9)])
    assert (energies.diff(dim=0) < 1e-10).all() and (energies[-1] < energies[0]).all()


def test_the_free_energy_is_a_tight_bound():
    posterior = regression(priors.Gaussian(), rows=30, columns=2)
    matrix, precisions = posterior.operator.matrix, torch.linspace(0.02, 40, 2000)
    law = MultivariateNormal(torch.zeros(30), matrix @ matrix.T + torch.eye(30) / precisions[:, None, None])
    joint = law.log_prob(posterior.y[:, None]) + Gamma(2.0, 1.0).log_prob(precisions)
    gap = VB(30)(posterior).free_energy + joint.logsumexp(-1) + np.log(0.02)
    assert ((gap > 0) & (gap < 0.06)).all()


def clusters():
    centers = torch.tensor([[-3.0, 0.0], [3.0, 1.0], [0.0, 4.0]])
    return centers.repeat_interleave(torch.tensor([60, 40, 30]), 0) + torch.randn(130, 2), centers


def test_the_mixture_equals_scikit_learns():
    points, centers = clusters()
    peer = BayesianGaussianMixture(
        n_components=3,
        weight_concentration_prior_type="dirichlet_distribution",
        tol=1e-13,
        max_iter=2000,
        reg_covar=0,
        n_init=3,
        random_state=0,
    ).fit(array(points))
    result = layers.VariationalMixture(2000, num_components=3, tolerance=1e-10)(points, centers)
    order = torch.cdist(result.means, torch.as_tensor(peer.means_)).argmin(-1).tolist()
    for name in ("means", "weights", "covariances"):
        close(getattr(result, name), getattr(peer, f"{name}_")[order], 1e-5)


def test_the_mixtures_free_energy_never_rises_and_picks_the_count():
    points, _ = clusters()
    energies = torch.stack(
        [layers.VariationalMixture(n, num_components=5)(points).free_energy for n in range(1, 15)]
    )
    assert (energies.diff() < 1e-9).all()
    one, three = (layers.VariationalMixture(num_components=k)(points).free_energy for k in (1, 3))
    assert three < one - 5


def test_one_component_has_the_exact_evidence():
    points = torch.randn(12, 1)
    scatter = (points - points.mean()).square().sum()
    prior, shape = Gamma(0.5, points.var() / 2), torch.tensor(6.5)
    evidence = shape.lgamma() - prior.concentration.lgamma() + 0.5 * prior.rate.log()
    evidence = evidence - shape * (prior.rate + scatter / 2).log() - 0.5 * np.log(13) - 6 * np.log(2 * np.pi)
    close(layers.VariationalMixture(2, num_components=1)(points).free_energy, -evidence, 1e-7)


@pytest.mark.parametrize("mode", ["unroll", "implicit"])
def test_the_mixtures_gradients_batches_and_meta_device(mode):
    (points, centers), direction = clusters(), torch.randn(130, 2)
    layer = layers.VariationalMixture(300, num_components=3, tolerance=1e-11, gradient=mode)

    def loss(t):
        return layer(points + t * direction, centers).means.square().sum()

    close(gradient(loss, torch.tensor(0.0)), finite_difference(loss, torch.tensor(0.0), 1e-4), 1e-4)
    close(layer(torch.stack([points, 5 * points.flip(0)])).means[0], layer(points).means)
    hollow = torch.empty(2, 9, 2, device="meta", requires_grad=True)
    layers.VariationalMixture(1, gradient=mode)(hollow).free_energy.sum().backward()
    assert hollow.grad.is_meta


@pytest.mark.parametrize("natural", [True, False])
@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_gaussian_vi_on_a_gaussian(covariance, natural):
    root = torch.randn(3, 3, generator=seeded()) / 2 + torch.eye(3)
    target = MultivariateNormal(torch.randn(3), precision_matrix=root @ root.T + torch.eye(3))
    layer = layers.GaussianVI(1000, covariance=covariance, natural=natural, tolerance=1e-7)
    result = layer(target, torch.zeros(3))
    close(result.mean, target.mean, 1e-5)
    if covariance == "full":
        close(result.covariance, target.covariance_matrix, 1e-5)
        close(result.free_energy, 0.0)
    else:
        close(result.var, 1 / target.precision_matrix.diagonal(), 1e-5)


def test_the_natural_gradient_does_not_mind_the_scales():
    scales = torch.tensor([1e-2, 1.0, 1e2])

    def fit(natural):
        return layers.GaussianVI(150, natural=natural)(
            lambda x: -(x / scales - 1).square().sum(-1) / 2, torch.zeros(3)
        )

    assert fit(True).converged and not fit(False).converged
    close(fit(True).std / scales, torch.ones(3), 1e-2)


def test_gaussian_vi_on_logistic_regression():
    model = ts.Model(operators.Matrix(torch.randn(60, 2)), likelihoods.Logistic(), priors.Gaussian())
    posterior = model(model.simulate(torch.tensor([1.0, -0.5])))
    result = layers.GaussianVI(covariance="full", num_samples=1000, tolerance=1e-4)(posterior)
    mean, var = quadrature(posterior.log_prob, (-4, 4), (-4, 4), size=200)
    assert ((result.mean - mean).abs() < 0.03 * var.sqrt()).all() and (
        (result.var / var - 1).abs() < 0.08
    ).all()


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_vague_hyperpriors_find_a_large_signal(covariance):
    matrix, x, vague = torch.randn(120, 10) / 10**0.5, 1000 * torch.randn(10), Gamma(1e-3, 1e-3)
    model = ts.Model(
        operators.Matrix(matrix), likelihoods.Gaussian(precision=vague), priors.Gaussian(precision=vague)
    )
    result = VB(30, covariance=covariance)(model(matrix @ x + 100 * torch.randn(120)))
    assert (result.mean - x).norm() < 0.15 * x.norm()
