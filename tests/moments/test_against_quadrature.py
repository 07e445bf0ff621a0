"""Every moment function beside a dense sum over a density that is written out with SciPy."""

import numpy as np
import pytest
import scipy.special as sp
import scipy.stats as st
import torch
from oracles import Z, array, close, exported, finite_difference, gradient, standard_errors
from torch.distributions import Gamma, StudentT

from torchssim import likelihoods as lk
from torchssim import priors

INF = np.inf


def prior(build, log_density=None, kinks=(), atoms=(), support=(-INF, INF)):
    return lambda v: build(v).moments, log_density, kinks, atoms, support


def likelihood(build, y, log_density, kinks=(), support=(-INF, INF)):
    return lambda v: lambda r, t: build(v).moments(r, t, r.new_tensor(y)), log_density, kinks, (), support


def log_cell(z, lower, upper, std):
    a, b = (lower - z) / std, (upper - z) / std
    a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
    return sp.log_ndtr(b) + np.log1p(-np.exp(sp.log_ndtr(a) - sp.log_ndtr(b)))


def log_mixture(x):
    return np.logaddexp(np.log(0.25) + st.norm.logpdf(x, -1, 0.7), np.log(0.75) + st.norm.logpdf(x, 2, 0.14))


def normalised(energy, lower=-INF):
    x, step = np.linspace(max(lower, -80), 80, 1_600_001, retstep=True)
    return lambda u: -energy(u) - np.log(np.trapezoid(np.exp(-energy(x)), dx=step))


def mixture(v):
    return priors.GaussianMixture([1.0, 3.0], [-1.0, 2.0], v * torch.tensor([1.0, 0.2]))


# Each builder takes one positive value, which is 0.7 in the formula.
CASES = {
    "Gaussian": prior(lambda v: priors.Gaussian(0.5, v), st.norm(0.5, 0.7).logpdf, [0.5]),
    "L1": prior(priors.L1, lambda x: np.log(0.35) - 0.7 * abs(x), [0]),
    "ElasticNet": prior(priors.ElasticNet, normalised(lambda x: 0.35 * abs(x) + 0.175 * x**2), [0]),
    "Huber": prior(priors.Huber, normalised(lambda x: 0.7 * sp.huber(1, x)), [-1, 1]),
    "BernoulliGaussian": prior(
        lambda v: priors.BernoulliGaussian(0.1, v),
        lambda x: np.log(0.1) + st.norm.logpdf(x, 0, 0.7),
        [0],
        [(0, 0.9)],
    ),
    "GaussianMixture": prior(mixture, log_mixture, [-1, 2]),
    "FiniteAlphabet": prior(
        lambda v: priors.FiniteAlphabet([-1.0, 0.5, 2.0], v * torch.eye(3)[0] + 0.1),
        atoms=[(-1, 0.8), (0.5, 0.1), (2, 0.1)],
    ),
    "NonNegative": prior(lambda v: priors.NonNegative(), lambda x: 0 * x, [0], support=(0, INF)),
    "Box": prior(lambda v: priors.Box(-0.3, v), lambda x: 0 * x, [-0.3, 0.7], support=(-0.3, 0.7)),
    "exponential": prior(
        lambda v: priors.L1(v) + priors.NonNegative(), st.expon(0, 1 / 0.7).logpdf, [0], support=(0, INF)
    ),
    "truncated Gaussian": prior(
        lambda v: priors.Gaussian(0.5, v) + priors.Box(0.0, 1.2),
        st.truncnorm(-0.5 / 0.7, 1, 0.5, 0.7).logpdf,
        [0, 1.2],
        support=(0, 1.2),
    ),
    "non-negative spikes": prior(
        lambda v: priors.BernoulliGaussian(0.4, v) + priors.NonNegative(),
        lambda x: np.log(0.5) + st.norm.logpdf(x, 0, 0.7),
        [0],
        [(0, 0.75)],
        (0, INF),
    ),
    "Sum": prior(
        lambda v: priors.L1(v) + priors.Gaussian() + priors.NonNegative(),
        normalised(lambda x: 0.7 * x + x**2 / 2, 0),
        [0],
        support=(0, INF),
    ),
    "ScalarDensity": prior(
        lambda v: priors.ScalarDensity(StudentT(3.0, 0.5, v)), st.t(3, 0.5, 0.7).logpdf, [0.5]
    ),
    "ScalarDensity bounded": prior(
        lambda v: priors.ScalarDensity(Gamma(3.0, v)), st.gamma(3, 0, 1 / 0.7).logpdf, [0], support=(0, INF)
    ),
    "likelihood Gaussian": likelihood(lk.Gaussian, 0.4, st.norm(0.4, 0.7).logpdf, [0.4]),
    "likelihood Laplace": likelihood(lk.Laplace, 0.4, lambda z: -abs(z - 0.4) / 0.7 - np.log(1.4), [0.4]),
    "likelihood Probit": likelihood(lambda v: lk.Probit(), 0.0, lambda z: sp.log_ndtr(-z), [0]),
    "likelihood Logistic": likelihood(lambda v: lk.Logistic(), 1.0, sp.log_expit, [0]),
    "likelihood Poisson": likelihood(
        lambda v: lk.Poisson(v, 0.35),
        4.0,
        lambda z: st.poisson.logpmf(4, 0.7 * z + 0.35),
        [-0.5],
        (-0.5, INF),
    ),
    "likelihood Poisson, no count": likelihood(lk.Poisson, 0.0, lambda z: -0.7 * z, [0], (0, INF)),
    "likelihood Poisson, log": likelihood(
        lambda v: lk.Poisson(v, link="log"),
        9.0,
        lambda z: st.poisson.logpmf(9, 0.7 * np.exp(z.clip(-700, 50))),
        [2.5],
    ),
    "likelihood Quantized": likelihood(
        lambda v: lk.Quantized([-1.0, 0.0, 0.5], v), 2.0, lambda z: log_cell(z, 0, 0.5, 0.7), [0]
    ),
    "likelihood Quantized, one bit": likelihood(
        lambda v: lk.Quantized(), 1.0, lambda z: 0 * z, [0], (0, INF)
    ),
}
every = pytest.mark.parametrize("name", CASES)
STDS, OFFSETS = np.meshgrid([1 / 128, 0.5, 8.0], [-30, -4, -0.25, 0, 1, 6, 30])
MEANS, VARIANCES = (STDS * OFFSETS).ravel(), (STDS**2).ravel()


def oracle(name):
    """The midpoint rule, on a grid that is fine near the message and near every kink."""
    _, log_density, kinks, atoms, support = CASES[name]
    results, ladder = [], np.geomspace(1e-7, 400, 6000)
    edges = []
    for mean, variance in zip(MEANS, VARIANCES, strict=True):
        parts = [mean + np.sqrt(variance) * np.linspace(-45, 45, 9001), kinks]
        edges.append(
            np.unique(np.concatenate(parts + [k + s * ladder for k in kinks for s in (-1, 1)]).clip(*support))
        )
    middles = [(e[1:] + e[:-1]) / 2 for e in edges]
    values = log_density(np.concatenate(middles)) if log_density else np.full(sum(map(len, middles)), -INF)
    values = np.split(values, np.cumsum([len(m) for m in middles]))
    for mean, variance, edge, x, value in zip(MEANS, VARIANCES, edges, middles, values, strict=False):
        x = np.append(x, [place for place, _ in atoms])
        mass = np.append(value + np.log(np.diff(edge)), np.log([p for _, p in atoms]))
        mass = mass + st.norm.logpdf(x, mean, np.sqrt(variance))
        shares = sp.softmax(mass)
        results.append([shares @ x, shares @ (x - shares @ x) ** 2, sp.logsumexp(mass)])
    return np.array(results).T


def test_every_prior_and_likelihood_with_moments_has_a_case():
    names = [kind.__name__ for kind in exported(priors, priors.Prior) if hasattr(kind, "moments")]
    names += [f"likelihood {kind.__name__}" for kind in exported(lk, lk.Likelihood)]
    assert set(names) <= set(CASES)


@every
def test_moments_match_far_into_the_tails(name):
    mean, var, log_evidence = oracle(name)
    for dtype, slack in [(torch.float64, 1e-14), (torch.float32, 3e-7)]:
        r, t = (torch.tensor(part, dtype=dtype, requires_grad=True) for part in (MEANS, VARIANCES))
        value = torch.tensor(0.7, requires_grad=True)
        moments = CASES[name][0](value)(r, t)
        assert {part.dtype for part in moments} == {dtype}
        np.testing.assert_array_less(
            abs(array(moments.mean) - mean), 3e-4 * np.sqrt(var) + slack * (1 + abs(mean))
        )
        np.testing.assert_allclose(array(moments.var), var, rtol=1e-3, atol=1e-25)
        np.testing.assert_allclose(array(moments.log_evidence), log_evidence, rtol=1e-6, atol=2e-4)
        slopes = torch.autograd.grad(sum(moments).sum(), (r, t, value), materialize_grads=True)
        assert all(slope.isfinite().all() for slope in slopes)


@every
def test_gradients_match_finite_differences(name):
    weights, r = torch.randn(3, 5), torch.tensor([-9.0, -1.0, 0.0, 0.6, 7.0])

    def loss(values):
        return (weights * torch.stack(CASES[name][0](values[0])(r + values[1], values[2]))).sum()

    values = torch.tensor([0.7, 0.0, 0.3])
    close(gradient(loss, values), finite_difference(loss, values, 1e-4), 1e-3)


@every
def test_meta_device(name):
    r = torch.empty(2, 3, device="meta", requires_grad=True)
    sum(CASES[name][0](0.7)(r, 0.5)).sum().backward()
    assert r.grad.is_meta


def log_circular(x, variance):
    return -(abs(x) ** 2) / variance - np.log(np.pi * variance)


def observed(likelihood, y):
    return lambda r, t: likelihood.moments(r, t, torch.tensor(y))


COMPLEX = {
    "Gaussian": (
        lambda: priors.Gaussian(torch.tensor(1j), 0.7).moments,
        lambda x: log_circular(x - 1j, 0.49),
        0,
    ),
    "L1": (lambda: priors.L1(2.0).moments, lambda x: np.log(2 / np.pi) - 2 * abs(x), 0),
    "BernoulliGaussian": (
        lambda: priors.BernoulliGaussian(0.1).moments,
        lambda x: np.log(0.1) + log_circular(x, 1),
        0.9,
    ),
    "Quantized": (
        lambda: observed(lk.Quantized([0.0, 1.0], 0.4), 1 + 0j),
        lambda z: log_cell(z.real, 0, 1, 0.08**0.5) + log_cell(z.imag, -INF, 0, 0.08**0.5),
        0,
    ),
}


@pytest.mark.parametrize("name", COMPLEX)
@pytest.mark.parametrize("mean", [0j, 0.6 - 0.3j, -3 + 2j])
def test_complex_moments(name, mean):
    build, log_density, spike = COMPLEX[name]
    axis = np.arange(-5.99, 6, 0.02)
    x = (axis[:, None] + 1j * axis).ravel()
    mass = np.append(np.exp(log_density(x)) * 0.02**2, spike) * np.exp(
        log_circular((x := np.append(x, 0)) - mean, 0.5)
    )
    center = mass @ x / mass.sum()
    r = torch.tensor(mean, requires_grad=True)
    moments = build()(r, 0.5)
    close(moments.mean, center, 1e-4)
    close(torch.stack(moments[1:]), [mass @ abs(x - center) ** 2 / mass.sum(), np.log(mass.sum())], 1e-4)
    assert torch.autograd.grad(sum(moments).real, r)[0].isfinite()


@pytest.mark.parametrize("alphabet", [priors.FiniteAlphabet.pam, priors.FiniteAlphabet.qam])
def test_constellations_have_unit_power_and_give_soft_decisions(alphabet):
    prior = alphabet(16)
    close(prior.points.abs().square().mean(), 1.0)
    r = torch.randn(5, dtype=prior.points.dtype)
    shares = (-(r[:, None] - prior.points).abs().square() / (0.2 if r.is_complex() else 0.4)).softmax(-1)
    close(prior.log_posterior(r, 0.2).exp(), shares)
    close(prior.moments(r, 0.2).mean, (shares * prior.points).sum(-1))


@pytest.mark.parametrize("name", ["Gaussian", "L1", "BernoulliGaussian", "GaussianMixture", "FiniteAlphabet"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_draws_have_the_moments_of_the_prior(name, dtype):
    prior = CASES[name][0](0.7).__self__
    x, expected = prior.sample(20_000, dtype=dtype), prior.moments(torch.zeros((), dtype=dtype), 1e9)
    assert standard_errors(x.real, expected.mean.real) < Z
    assert standard_errors((x - expected.mean).abs().square(), expected.var) < Z


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.L1().moments(torch.zeros(2), 0.0), "variance must be positive"),
        (lambda: (priors.L1() + priors.GroupL1()).moments(torch.zeros(2), 1.0), "single entries"),
        (lambda: priors.GaussianMixture([1.0, 1.0], [0.0, 1.0, 2.0]), "as many components"),
        (lambda: priors.FiniteAlphabet.qam(8), "order must be a square"),
        (lambda: priors.FiniteAlphabet.qam(4).moments(torch.zeros(2), 1.0), "must be complex"),
        (lambda: priors.ScalarDensity(torch.distributions.Poisson(1.0)), "continuous"),
        (lambda: lk.Quantized([1.0, 0.0]), "increasing"),
        (lambda: lk.Quantized([0.0, 1.0]).check(torch.tensor([0.5])), "from 0 to 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
