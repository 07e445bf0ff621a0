"""Every likelihood beside SciPy's distribution."""

import numpy as np
import pytest
import scipy.special
import scipy.stats as st
import torch
from oracles import Z, array, close, exported, finite_difference, gradient, standard_errors

from torchssim import likelihoods as lk

CASES = {
    "Gaussian": (lambda: lk.Gaussian(0.5), lambda z: st.norm(z, 0.5)),
    "Laplace": (lambda: lk.Laplace(0.5), lambda z: st.laplace(z, 0.5)),
    "Poisson": (lambda: lk.Poisson(3.0, 0.5), lambda z: st.poisson(3 * z + 0.5)),
    "Poisson log": (lambda: lk.Poisson(2.0, link="log"), lambda z: st.poisson(2 * np.exp(z))),
    "Logistic": (lk.Logistic, lambda z: st.bernoulli(scipy.special.expit(z))),
    "Probit": (lk.Probit, lambda z: st.bernoulli(st.norm.cdf(z))),
    "Quantized": (lambda: lk.Quantized([0.5], 0.4), lambda z: st.bernoulli(st.norm.cdf(z, 0.5, 0.4))),
}
every = pytest.mark.parametrize("name", CASES)


def build(name):
    likelihood, z = CASES[name][0](), torch.rand(40) + 0.1
    return likelihood, z, likelihood.sample(z)


def log_density(name, z, y):
    law = CASES[name][1](array(z))
    return torch.as_tensor((law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(array(y)))


def test_every_exported_likelihood_has_a_case():
    assert {kind.__name__ for kind in exported(lk, lk.Likelihood)} <= set(CASES)


@every
def test_energy_and_gradient(name):
    likelihood, z, y = build(name)
    change = likelihood.energy(2 * z, y) - likelihood.energy(z, y)
    close(change, log_density(name, z, y) - log_density(name, 2 * z, y))
    close(likelihood.grad(z, y), finite_difference(lambda z: -log_density(name, z, y).sum(), z), 1e-6)


@every
@pytest.mark.parametrize("step", [0.01, 1.0, 100.0])
def test_prox_is_the_minimum_on_a_grid(name, step):
    likelihood, z, y = build(name)
    u = likelihood.prox(z, y, step)
    points = u + torch.linspace(-0.1, 0.1, 201)[:, None] + 1e-12
    objective = (points - z).square() / 2 - step * log_density(name, points, y)
    assert (objective.nan_to_num(torch.inf).argmin(0) == 100).all()


@every
def test_prox_gradient(name):
    likelihood, z, y = build(name)

    def loss(values):
        return likelihood.prox(z + values[0], y, values[1]).square().sum()

    values = torch.tensor([0.0, 0.3])
    close(gradient(loss, values), finite_difference(loss, values), 1e-5)


@every
def test_draws_have_the_right_moments(name):
    y, law = CASES[name][0]().sample(torch.full((20_000,), 0.8)), CASES[name][1](0.8)
    assert standard_errors(y, law.mean()) < Z
    assert standard_errors((y - law.mean()).square(), law.var()) < Z


@every
def test_meta_device(name):
    likelihood, z = CASES[name][0]().to("meta"), torch.empty(3, device="meta")
    assert all(
        v.is_meta for v in (likelihood.energy(z, z), likelihood.grad(z, z), likelihood.prox(z, z, 1.0))
    )


def test_complex_noise_has_the_stated_power():
    noise = lk.Gaussian(2.0).sample(torch.zeros(20_000, dtype=torch.cdouble))
    assert standard_errors(noise.abs().square(), 4.0) < Z


def test_probit_far_in_the_tail(float32):
    z, y = torch.tensor([-200.0, 200.0]), torch.ones(2)
    close(lk.Probit().grad(z, y), [-200.005, 0.0], 1e-5)


def test_poisson_tolerates_the_rounding_of_a_zero_rate(float32):
    energy = lk.Poisson().energy(torch.tensor([-1e-6, -0.1, 0.0]), torch.tensor([0.0, 0.0, 1.0]))
    assert energy.isfinite().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("likelihood", "y", "message"),
    [
        (lk.Poisson(), [-1.0], "non-negative counts"),
        (lk.Logistic(), [2.0], "labels 0 and 1"),
        (lk.Laplace(), [1j], "real"),
    ],
)
def test_impossible_observations(likelihood, y, message):
    with pytest.raises(ValueError, match=message):
        likelihood.check(torch.tensor(y))
