"""The Gaussian samplers against dense linear algebra."""

import warnings

import pytest
import torch
from oracles import (
    Z,
    assert_mean,
    assert_moments,
    close,
    dense,
    finite_difference,
    gaussian_model,
    gaussian_posterior,
    gradient,
    short_run,
    standard_errors,
)

import torchssim as ts
from torchssim import operators, priors, samplers

pytestmark = short_run
GENERAL = [samplers.Cholesky, samplers.PerturbationOptimization, samplers.RJPO]
every = pytest.mark.parametrize("sampler", [*GENERAL, samplers.Circulant])
SHAPE = (1, 4, 3)


def assert_gaussian(samples, precision, shift):
    """Whitened by the exact posterior, the draws have mean 0 and covariance I."""
    white = (samples.flatten(2) - torch.linalg.solve(precision, shift)) @ torch.linalg.cholesky(
        precision
    ).conj()
    if white.is_complex():
        white = torch.view_as_real(white).flatten(-2) * 2**0.5
    assert_mean(white, 0.0)
    assert_mean(white[..., :, None] * white[..., None, :], torch.eye(white.shape[-1]))


@pytest.mark.parametrize("sampler", GENERAL)
def test_any_operators_and_weights(sampler):
    blur, differences = (
        operators.Convolution(torch.rand(2, 2), SHAPE, "valid"),
        operators.FiniteDifference(SHAPE),
    )
    noise, mean, y = 0.2 + torch.rand(1, 3, 2), torch.randn(SHAPE), torch.randn(1, 3, 2)
    prior = priors.Gaussian(mean, std=3.0) + priors.OnOperator(priors.Gaussian(0.1, std=0.5), differences)
    draws = sampler(20, 15, num_chains=400)(ts.Model(blur, ts.likelihoods.Gaussian(noise), prior)(y))
    a, d = dense(blur) / noise.reshape(-1, 1), dense(differences)
    shift = a.T @ (y / noise).flatten() + mean.flatten() / 9 + 0.4 * d.sum(0)
    assert_gaussian(draws.samples, a.T @ a + torch.eye(12) / 9 + 4 * d.T @ d, shift)


@every
@pytest.mark.parametrize("real", [True, False])
def test_fourier_sampling(sampler, real):
    fourier = operators.Fourier(SHAPE, torch.arange(12).reshape(SHAPE) % 3 != 1, real=real)
    y = torch.randn(fourier.output_shape, dtype=torch.complex128)
    draws = sampler(20, 15, num_chains=400)(
        ts.Model(fourier, ts.likelihoods.Gaussian(0.5), priors.Gaussian())(y)
    )
    a = dense(fourier, torch.float64 if real else torch.complex128)
    if real:
        assert_gaussian(draws.samples, 8 * (a.mH @ a).real + torch.eye(12), 8 * (a.mH @ y.flatten()).real)
    else:
        assert_gaussian(draws.samples, 4 * a.mH @ a + torch.eye(12), 4 * a.mH @ y.flatten())


def deblurring(values):
    kernel, y, noise_std, prior_std = values.split([3, 5, 1, 1])
    blur = operators.Convolution(kernel, 5)
    return ts.Model(blur, ts.likelihoods.Gaussian(noise_std), priors.Gaussian(std=prior_std))(y)


VALUES = [1.0, 0.6, -0.2, 0.3, -1.0, 2.0, 0.5, 1.0, 0.5, 1.5]


def exact_loss(values):
    posterior = deblurring(values)
    a = dense(posterior.operator) / values[-2]
    covariance = torch.linalg.inv(a.T @ a + torch.eye(5) / values[-1] ** 2)
    return torch.arange(5.0) @ covariance @ a.T @ posterior.y / values[-2] + 3 * covariance.trace()


@every
def test_pathwise_gradients_of_the_mean_and_variance(sampler):
    """With respect to the operator, the observation, the noise level and the prior."""

    def loss(values):
        draws = sampler(4, 10, num_chains=100, store_samples=False)(deblurring(values))
        return torch.arange(5.0) @ draws.mean + 3 * draws.var.sum()

    slopes = torch.stack([gradient(loss, torch.tensor(VALUES)) for _ in range(20)])
    exact = finite_difference(exact_loss, torch.tensor(VALUES))
    assert ((slopes.mean(0) - exact).abs() < 1.5 * Z * slopes.std(0) / 20**0.5 + 1e-6).all()
    close(slopes.mean(0), exact, 0.3)


def blurred_image(side):
    shape = (1, side, side)
    smooth = priors.OnOperator(priors.Gaussian(std=0.1), operators.FiniteDifference(shape))
    model = ts.Model(
        operators.Convolution(torch.ones(5, 5) / 25, shape, "valid"), ts.likelihoods.Gaussian(0.01), smooth
    )
    return model(model.simulate(torch.rand(shape) + 3))


def test_rjpo_tunes_itself_to_a_cheap_accuracy(float32):
    posterior = blurred_image(16)
    tuned = samplers.RJPO(15, 60, num_chains=8)(posterior)

    def cost(draws):
        rate = draws.acceptance_rate.mean()
        return draws.stats["num_steps"].mean() * (2 - rate) / rate

    tight, *near = (
        cost(samplers.RJPO(15, 0, num_chains=8, tolerance=tolerance)(posterior, tuned.state["position"]))
        for tolerance in (factor * tuned.step_size.item() for factor in (1 / 300, 1 / 5, 5))
    )
    assert cost(tuned) < 0.8 * tight and cost(tuned) < 1.35 * min(near)
    aimed = samplers.RJPO(15, 50, num_chains=32, target_acceptance=0.5)(posterior)
    assert standard_errors(aimed.acceptance_rate, 0.5) < 2 * Z


def test_pairings_that_cannot_work_name_those_that_can():
    with pytest.raises(ValueError, match=r"not the same at every shift.*samplers\.RJPO"):
        samplers.Circulant()(blurred_image(8))
    with pytest.raises(ValueError, match=r"L1 is not Gaussian.*samplers\.NUTS"):
        samplers.RJPO()(
            ts.Model(operators.Identity(2), ts.likelihoods.Gaussian(), priors.L1())(torch.ones(2))
        )
    with pytest.raises(ValueError, match=r"65536 unknowns.*samplers\.RJPO"):
        samplers.Cholesky()(blurred_image(256))


@pytest.mark.parametrize("sampler", [samplers.Cholesky, samplers.Circulant])
def test_an_improper_posterior_is_refused(sampler):
    slope = operators.Convolution(torch.tensor([1.0, -1.0]), 4)
    model = ts.Model(slope, ts.likelihoods.Gaussian(), priors.OnOperator(priors.Gaussian(), slope))
    with pytest.raises(ValueError, match="singular"):
        sampler(2)(model(torch.zeros(4)))


@pytest.mark.parametrize("sampler", GENERAL[1:])
def test_conjugate_gradients_notice_an_improper_posterior(sampler):
    slope = operators.FiniteDifference(6)
    model = ts.Model(slope, ts.likelihoods.Gaussian(), priors.OnOperator(priors.Gaussian(), slope))
    with pytest.raises(ValueError, match="singular"):
        sampler(2)(model(torch.zeros(1, 6)))


@pytest.mark.parametrize("sampler", GENERAL)
@pytest.mark.parametrize("noise", [3e-3, 1e-4])
def test_precise_data_in_float32_give_the_mean_or_a_warning(sampler, noise):
    matrix = torch.randn(10, 30).float()
    y = (matrix @ torch.randn(30).float()).float()
    with warnings.catch_warnings(record=True, action="always"):
        draws = sampler(40, 30, num_chains=32)(gaussian_model(matrix, noise, 1.0)(y))
    mean, covariance = gaussian_posterior(matrix.double(), y.double(), noise, 1.0)
    assert draws.converged or (noise == 1e-4 and sampler is not samplers.Cholesky)
    if draws.converged:
        assert_moments(draws.samples, mean, covariance.diagonal())


def test_the_fft_keeps_the_mean_in_float32():
    profile = (-(torch.arange(16) - 8.0).square() / 8).exp()
    blur, image = (
        operators.Convolution(torch.outer(profile, profile).float() / 25, (1, 16, 16)),
        255 * torch.rand(1, 16, 16),
    )
    y = blur(image).float()
    model = ts.Model(blur, ts.likelihoods.Gaussian(0.01), priors.Gaussian(std=100.0))
    mean, _ = gaussian_posterior(dense(blur), y.double().flatten(), 0.01, 100.0)
    assert_mean(samplers.Circulant(1, num_chains=200)(model(y)).samples.flatten(2), mean)
