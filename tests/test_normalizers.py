"""Normalisers and Fisher information, against sums over a grid."""

import pytest
import torch
from oracles import close

from torchssim import likelihoods, priors

AXIS, STEP = torch.arange(-1500, 1500, dtype=torch.float64) / 100 + 0.005, 0.01


@pytest.mark.parametrize(
    ("prior", "plane"),
    [
        (priors.Gaussian(0.3, 1.4), None),
        (priors.Gaussian(std=1.4), "complex"),
        (priors.L1(1.3), None),
        (priors.L1(1.3), "complex"),
        (priors.GroupL1(1.3), "real"),
        (priors.ElasticNet(1.3, 0.4), None),
        (priors.ElasticNet(1.3, 1.0), None),
        (priors.Huber(2.0, 0.6), None),
    ],
)
def test_a_prior_integrates_to_one(prior, plane):
    points, cell = AXIS[:, None].to(torch.empty(0).device), STEP
    if plane:
        points, cell = torch.cartesian_prod(points[::5, 0], points[::5, 0]), (5 * STEP) ** 2
        points = torch.view_as_complex(points)[:, None] if plane == "complex" else points
    close((-prior.energy(points, 1) - prior.log_normalizer(points, 1)).exp().sum() * cell, 1.0, 1e-4)


def test_the_spike_and_the_slab_have_their_shares():
    prior = priors.BernoulliGaussian(0.3, std=1.4, learnable=True)
    with torch.no_grad():
        close((-prior.energy(AXIS[:, None], 1)).exp().sum() * STEP, 0.3, 1e-6)
        close((-prior.energy(torch.zeros(1))).exp(), 0.7)
    assert set(prior.state_dict()) == {"logit_p_nonzero", "log_std"}
    with pytest.raises(ValueError, match="p_nonzero must be strictly between"):
        prior.p_nonzero = 1.0


@pytest.mark.parametrize(
    ("likelihood", "outcomes"),
    [
        (likelihoods.Gaussian(0.7), None),
        (likelihoods.Laplace(0.7), None),
        (likelihoods.Poisson(3.0, 0.5), 60),
        (likelihoods.Poisson(3.0, link="log"), 60),
        (likelihoods.Logistic(), 2),
        (likelihoods.Probit(), 2),
    ],
)
def test_a_likelihood_sums_to_one_and_has_its_information(likelihood, outcomes):
    y, cell = (AXIS, STEP) if outcomes is None else (torch.arange(float(outcomes)), 1)
    z = torch.full_like(y, 0.8)
    weights = cell * (-likelihood.energy(z, y) - likelihood.log_normalizer(y)).exp()
    close(weights.sum(), 1.0, 1e-4)
    close(weights @ likelihood.grad(z, y).square(), likelihood.fisher(z[0]), 1e-4)
