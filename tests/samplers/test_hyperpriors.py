"""Models with unknown values, and with exact zeros, against quadrature and enumeration."""

import itertools

import pytest
import torch
from oracles import assert_mean, dense, short_run
from torch.distributions import Beta, Gamma, LogNormal, MultivariateNormal, Normal

import torchssim as ts
from torchssim import likelihoods, operators, priors, samplers

pytestmark = short_run


def log_grid(*hyperpriors):
    """Points on a logarithmic grid, and the log of their prior weights."""
    axis = torch.linspace(-5, 4, 91).exp()
    points = torch.cartesian_prod(*[axis] * len(hyperpriors)).reshape(-1, len(hyperpriors))
    return points, sum(
        p.log_prob(column) + column.log() for p, column in zip(hyperpriors, points.T, strict=True)
    )


@pytest.mark.parametrize(
    ("sampler", "noise"),
    [
        (samplers.Gibbs(40, 30, num_chains=64), Gamma),
        (samplers.Gibbs(40, 30, num_chains=64, blocks={"x": samplers.RJPO()}), Gamma),
        (samplers.Gibbs(60, 60, num_chains=64), LogNormal),
        (samplers.HMC(60, 80, num_chains=64), Gamma),
    ],
)
def test_unknown_noise_and_smoothness(sampler, noise):
    """The prior on differences leaves the mean free, so its normaliser has the power (N − 1) / 2."""
    matrix, y = (
        torch.eye(5) + torch.ones(4).diag(1) / 2,
        torch.tensor([[0.3, 1.0, 2.5, 1.2, -0.4], [1.0, 1, 1, 1.2, 1]]),
    )
    noise, smooth = noise(2.0, 1.0) if noise is Gamma else noise(0.5, 0.7), Gamma(3.0, 2.0)
    prior = priors.OnOperator(priors.Gaussian(precision=smooth), operators.FiniteDifference(5))
    draws = sampler(ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(precision=noise), prior)(y))

    points, log_weights = log_grid(noise, smooth)
    a, b, d = points[:, 0, None, None], points[:, 1, None, None], torch.eye(5).diff(dim=0)
    precision, shift = a * matrix.T @ matrix + b * d.T @ d, a * (y @ matrix).T
    means = torch.linalg.solve(precision, shift)
    fit = (shift * means).sum(1) - a[:, 0] * y.square().sum(-1) - precision.logdet()[:, None]
    weights = ((fit + 5 * a[:, 0].log() + 4 * b[:, 0].log()) / 2 + log_weights[:, None]).softmax(0)
    assert_mean(draws.samples["likelihood.precision"], points[:, 0] @ weights)
    assert_mean(draws.samples["prior.precision"], points[:, 1] @ weights)
    assert_mean(draws.samples["x"], (means * weights[:, None]).sum(0).T)


def test_an_unknown_weight_of_a_sparse_prior():
    y, hyperprior = torch.tensor([2.0, -0.3]), Gamma(3.0, 2.0)
    model = ts.Model(operators.Identity(2), likelihoods.Gaussian(0.5), priors.L1(hyperprior))
    (points, log_weights), x = log_grid(hyperprior), torch.linspace(-6, 6, 2401)
    evidence = (
        (Normal(x, 0.5).log_prob(y[:, None]).exp() @ (points * (-points * x.abs()).exp()).T).log().sum(0)
    )
    draws = samplers.Gibbs(40, 40, num_chains=128)(model(y))
    assert_mean(draws.samples["prior.weight"], (evidence + log_weights).softmax(0) @ points[:, 0])


def test_a_precision_for_each_entry():
    y, hyperprior = torch.tensor([3.0, 0.1]), Gamma(torch.full((2,), 2.0), 1.0)
    model = ts.Model(operators.Identity(2), likelihoods.Gaussian(), priors.Gaussian(precision=hyperprior))
    points, log_weights = log_grid(Gamma(2.0, 1.0))
    weights = (Normal(0, (1 + 1 / points).sqrt()).log_prob(y) + log_weights[:, None]).softmax(0)
    assert_mean(
        samplers.Gibbs(30, 20, num_chains=128)(model(y)).samples["prior.precision"], points[:, 0] @ weights
    )


def spike_posterior(matrix, y, log_prior):
    """Each support's probability and mean, for noise 0.3 and amplitudes of std 1.5."""
    supports = torch.tensor(list(itertools.product([0.0, 1.0], repeat=matrix.shape[1])))
    cross = 2.25 * supports[:, :, None] * matrix.T
    covariance = matrix @ cross + 0.09 * torch.eye(len(y))
    weights = (MultivariateNormal(0 * y, covariance).log_prob(y) + log_prior(supports.sum(-1))).softmax(0)
    return supports, weights, (cross @ torch.linalg.solve(covariance, y)[..., None])[..., 0]


@pytest.mark.parametrize("sampler", [samplers.Gibbs, samplers.PartiallyCollapsedGibbs])
@pytest.mark.parametrize("unknown", [False, True])
def test_spikes_match_enumeration(sampler, unknown):
    blur, y = (
        operators.Convolution(torch.tensor([0.5, 1.0, 0.5]), 5, "zeros"),
        torch.tensor([0.2, 0.9, 1.1, 0.1, -0.5]),
    )
    prior = priors.BernoulliGaussian(Beta(2.0, 5.0) if unknown else 0.3, std=1.5)
    samples = sampler(40, 40, num_chains=512)(ts.Model(blur, likelihoods.Gaussian(0.3), prior)(y)).samples
    supports, weights, means = spike_posterior(
        dense(blur),
        y,
        lambda k: (2 + k).lgamma() + (10 - k).lgamma() if unknown else k * torch.tensor(0.3).logit(),
    )
    x = samples["x"] if unknown else samples
    assert_mean(x != 0, weights @ supports)
    assert_mean(x, weights @ means)


def test_engines_that_cannot_name_those_that_can():
    def posterior(likelihood, prior):
        return ts.Model(operators.Identity(2), likelihood, prior)(torch.ones(2))

    unknown = likelihoods.Gaussian(precision=Gamma(1.0, 1.0))
    for engine in (ts.layers.FISTA(), samplers.MYULA(), samplers.RJPO(), ts.estimation.SAPG()):
        with pytest.raises(ValueError, match=r"likelihood.precision is unknown.*samplers\.Gibbs"):
            engine(posterior(unknown, priors.Gaussian()))
    for engine in (ts.layers.FISTA(), samplers.NUTS()):
        with pytest.raises(ValueError, match=r"exact zeros.*samplers\.Gibbs"):
            engine(posterior(likelihoods.Gaussian(), priors.BernoulliGaussian()))
    with pytest.raises(ValueError, match="normaliser of a sum"):
        samplers.Gibbs()(posterior(unknown, priors.L1(Gamma(1.0, 1.0)) + priors.Gaussian()))
    with pytest.raises(ValueError, match="admits negative"):
        likelihoods.Gaussian(std=Normal(1.0, 1.0))


def test_hyperpriors_follow_the_model():
    model = ts.Model(
        operators.Identity(2), likelihoods.Gaussian(precision=Gamma(1.0, 1.0)), priors.Gaussian()
    )
    draws = samplers.Gibbs(3, 2)(model.float()(torch.ones(2, dtype=torch.float32)))
    assert {value.dtype for value in draws.mean.values()} == {torch.float32}
    y = torch.empty(3, 2, device="meta", requires_grad=True)
    samplers.Gibbs(3, 2)(model.to("meta")(y)).mean["x"].sum().backward()
    assert y.grad.is_meta


def test_an_unadjusted_block_finds_the_noise_level_of_an_image():
    image = torch.zeros(1, 24, 24).index_fill(-1, torch.arange(12), 1)
    prior = priors.TotalVariation(weight=60.0)
    model = ts.Model(operators.Identity(image.shape), likelihoods.Gaussian(precision=Gamma(1.0, 1e-3)), prior)
    gibbs = samplers.Gibbs(20, 40, blocks={"x": samplers.SKROCK(num_stages=5)})
    draws = gibbs(model(image + 0.1 * torch.randn_like(image)), {"likelihood.precision": 25.0})
    assert 0.08 < draws.mean["likelihood.precision"].rsqrt() < 0.12


def test_exact_zeros_are_kept_out_of_a_joint_block():
    model = ts.Model(
        operators.Identity(2), likelihoods.Gaussian(precision=Gamma(1.0, 1.0)), priors.BernoulliGaussian()
    )
    with pytest.raises(ValueError, match="block of its own"):
        samplers.Gibbs(blocks={("x", "likelihood.precision"): samplers.MALA()})(model(torch.ones(2)))
