"""AMP, GAMP and VAMP, beside published errors, plain loops and other solvers."""

import csv

import numpy as np
import pytest
import torch
from oracles import array, close, dense, gaussian_model, gaussian_posterior, seeded

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors

NOISE = 2e-5**0.5


def sensing(matrix, count, noise=NOISE, p_nonzero=0.1):
    operator = matrix if isinstance(matrix, operators.Operator) else operators.Matrix(matrix)
    prior = priors.BernoulliGaussian(p_nonzero)
    model = ts.Model(operator, likelihoods.Gaussian(noise), prior)
    dtype = matrix.dtype if isinstance(matrix, torch.Tensor) else None
    x = prior.sample((count, *operator.input_shape), dtype=dtype)
    return model(model.simulate(x)), x


def gaussian_matrix(rows=250, columns=500, dtype=None):
    return torch.randn(rows, columns, dtype=dtype) / rows**0.5


def conditioned(condition):
    left, _, right = torch.linalg.svd(gaussian_matrix(), full_matrices=False)
    values = condition ** -torch.linspace(0, 1, 250)
    return left * (values * (500 / values.square().sum()).sqrt()) @ right


def decibels(estimate, x):
    return 10 * ((estimate - x).abs().square().sum() / x.abs().square().sum()).log10().item()


def test_vamp_follows_the_published_errors(reference, float32):
    with (reference / "amp" / "matched_vamp_nmse.csv").open() as file:
        published = {int(row["layer"]): float(row["nmse_db"]) for row in csv.DictReader(file)}
    posterior, x = sensing(gaussian_matrix(), 1000)
    for depth in published:
        assert decibels(layers.VAMP(depth)(posterior).mean, x) == pytest.approx(published[depth], abs=1)


def test_vamp_bears_the_conditioning_at_which_amp_diverges(float32):
    posterior, x = sensing(conditioned(100), 1000)
    assert decibels(layers.VAMP()(posterior).mean, x) < -39
    with pytest.warns(ts.ConvergenceWarning, match="AMP diverged.*use VAMP"):
        result = layers.AMP()(posterior)
    assert result.diverged.float().mean() > 0.99 and not result.converged.any()


def test_divergence_is_reported_per_problem_and_spares_the_others():
    posterior, x = sensing(torch.stack([gaussian_matrix(), conditioned(100)]), 2)
    with pytest.warns(ts.ConvergenceWarning, match="diverged"):
        result = layers.AMP(300, tolerance=1e-4)(posterior)
    assert result.diverged.tolist() == [False, True] and result.converged.tolist() == [True, False]
    assert decibels(result.mean[0], x[0]) < -38


def test_soft_threshold_amp_equals_a_plain_loop():
    matrix = gaussian_matrix(40, 80)
    posterior, _ = sensing(matrix / matrix.norm() * 80**0.5, 1)
    a, y = array(posterior.operator.matrix), array(posterior.y[0])
    x, z = np.zeros(80), np.zeros(40)
    for _ in range(6):
        z = y - a @ x + z * np.count_nonzero(x) / 40
        r = x + a.T @ z
        x = np.sign(r) * np.maximum(abs(r) - 1.3 * np.sqrt(np.mean(z**2)), 0)
    close(layers.AMP(6, threshold=1.3)(posterior).mean[0], x)


def test_gamp_equals_a_plain_loop():
    matrix, y, prior = gaussian_matrix(12, 8), torch.randint(2, (12,)).double(), priors.Gaussian(0.3, 2.0)
    x, v, s, sign = torch.full((8,), 0.3), torch.full((8,), 4.0), torch.zeros(12), 2 * y - 1
    normal = torch.distributions.Normal(0.0, 1.0)
    for _ in range(4):
        nu = matrix.square() @ v
        t = sign * (matrix @ x - nu * s) / (1 + nu).sqrt()
        hazard = normal.log_prob(t).exp() / normal.cdf(t)
        s, tau = sign * hazard / (1 + nu).sqrt(), 1 / (matrix.square().T @ (hazard * (t + hazard) / (1 + nu)))
        v = 1 / (1 / tau + 1 / 4)
        x = v * ((x + tau * (matrix.T @ s)) / tau + 0.3 / 4)
    result = layers.GAMP(4, damping=0.0)(ts.Model(operators.Matrix(matrix), likelihoods.Probit(), prior)(y))
    close(torch.stack([result.mean, result.var]), torch.stack([x, v]), 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize(
    "layer", [layers.AMP(30), layers.GAMP(40), layers.ADMMGAMP(20), layers.VAMP(15)], ids=str
)
def test_error_bars_are_honest(layer, dtype, float32):
    posterior, x = sensing(gaussian_matrix(dtype=dtype), 20, noise=0.01)
    result = layer(posterior)
    assert decibels(result.mean, x) < -36
    assert 0.7 < (result.mean - x).abs().square().mean() / result.var.mean() < 1.4


def test_adaptive_damping_rescues_gamp(float32):
    posterior, x = sensing(conditioned(10), 10)
    with pytest.warns(ts.ConvergenceWarning, match="damping='adaptive'"):
        layers.GAMP(damping=0.0)(posterior)
    assert decibels(layers.GAMP(100)(posterior).mean, x) < -39


@pytest.mark.parametrize("variances", ["entry", "scalar"])
def test_mean_removal_rescues_gamp(variances, float32):
    posterior, x = sensing(gaussian_matrix() + 0.1, 10)
    with pytest.warns(ts.ConvergenceWarning, match="remove_mean=True"):
        layers.GAMP(damping=0.0, variances=variances)(posterior)
    assert decibels(layers.GAMP(80, remove_mean=True, variances=variances)(posterior).mean, x) < -39


@pytest.mark.parametrize("variances", ["entry", "scalar"])
def test_the_double_loop_converges_on_a_hostile_matrix(variances):
    matrix, y = torch.rand(12, 8) * torch.logspace(0, -1, 8) + 1, torch.randn(12)
    result = layers.ADMMGAMP(300, variances=variances, tolerance=1e-6)(gaussian_model(matrix, 0.5, 1.0)(y))
    close(result.mean, gaussian_posterior(matrix, y, 0.5, 1.0)[0], 1e-4)


@pytest.mark.parametrize("layer", [layers.GAMP, layers.ADMMGAMP])
@pytest.mark.parametrize("likelihood", [likelihoods.Gaussian(0.3), likelihoods.Logistic()], ids=str)
def test_max_sum_finds_the_mode(layer, likelihood):
    matrix = torch.randn(60, 20, generator=seeded()) / 4
    model = ts.Model(operators.Matrix(matrix), likelihood, priors.L1(1.0))
    posterior = model(model.simulate(torch.randn(20, generator=seeded(1)), seeded(2)))
    result = layer(500, rule="max-sum", tolerance=1e-7)(posterior)
    mode = layers.FISTA(3000, tolerance=1e-9)(posterior).mode
    close(result.mode, mode, 1e-4)
    close(result.free_energy, posterior.energy(mode), 1e-6)


@pytest.mark.parametrize("likelihood", [likelihoods.Probit(), likelihoods.Poisson(2.0, link="log")], ids=str)
def test_other_likelihoods_agree_with_ep(likelihood):
    model = ts.Model(operators.Matrix(torch.randn(200, 50) / 10), likelihood, priors.Gaussian())
    posterior = model(model.simulate(torch.randn(50)))
    ep = layers.ExpectationPropagation(15)(posterior)
    for layer in (layers.GAMP(25), layers.VAMP(20), layers.ADMMGAMP(10, inner_iterations=5)):
        result = layer(posterior)
        assert ((result.mean - ep.mean) / ep.std).square().mean() < 0.01
        assert abs(result.var.mean() / ep.var.mean() - 1) < 0.15
        assert abs(result.free_energy - ep.free_energy) < 1.5


OPERATORS = {
    "Convolution": lambda: operators.Convolution(torch.randn(3, 3), (2, 4, 3)),
    "Fourier": lambda: operators.Fourier((1, 4, 4), torch.arange(16).reshape(4, 4) % 3 > 0),
    "FiniteDifference": lambda: operators.FiniteDifference((2, 3, 4)),
    "Mask": lambda: operators.Mask(torch.arange(12).reshape(1, 3, 4) % 3 > 0),
    "Downsample": lambda: operators.Downsample((1, 4, 4), 2),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("solver", ["svd", "direct", "cg"])
def test_vamp_is_exact_on_gaussian_models_with_any_solver(name, solver):
    operator, dtype = OPERATORS[name](), torch.complex128 if name == "Fourier" else torch.float64
    model = ts.Model(operator, likelihoods.Gaussian(0.5), priors.Gaussian(std=2.0))
    y = model.simulate(torch.randn(operator.input_shape, dtype=dtype))
    result = layers.VAMP(3, solver=solver)(model(y))
    mean, covariance = gaussian_posterior(dense(operator, dtype), y.flatten(), 0.5, 2.0)
    close(result.mean.flatten(), mean, 1e-6)
    close(result.var.mean(), covariance.diagonal().real.mean(), 1e-5)
    close(result.free_energy, layers.ExpectationPropagation(1)(model(y)).free_energy, 1e-5)


@pytest.mark.parametrize("layer", [layers.AMP(25), layers.GAMP(30), layers.VAMP(12, solver="cg")], ids=str)
def test_a_function_serves_as_the_matrix(layer, float32):
    matrix = gaussian_matrix()
    posterior, x = sensing(operators.LinearFunction(lambda x: x @ matrix.T, 500), 3, noise=0.01)
    assert decibels(layer(posterior).mean, x) < -34


@pytest.mark.parametrize("divergence", ["autograd", "probe"])
@pytest.mark.parametrize("layer", [layers.AMP(25), layers.VAMP(15)], ids=str)
def test_a_denoiser_serves_as_the_prior(layer, divergence, float32):
    posterior, x = sensing(gaussian_matrix(), 5, noise=0.01)
    known = posterior.prior
    posterior.prior = priors.PlugAndPlay(lambda r, s: known.moments(r, s**2).mean, divergence=divergence)
    result = layer(posterior)
    assert decibels(result.mean, x) < -35 and result.free_energy is None


@pytest.mark.parametrize("layer", [layers.AMP, layers.GAMP, layers.VAMP])
def test_em_finds_the_prior_and_the_noise(layer, float32):
    posterior, x = sensing(gaussian_matrix(), 20, noise=0.01)
    wrong = ts.Model(posterior.operator, likelihoods.Gaussian(0.1), priors.BernoulliGaussian(0.3, 0.5))
    result = layer(60, tune=("prior", "likelihood"))(wrong(posterior.y))
    assert decibels(result.mean, x) < -36
    for name, truth in {"prior.p_nonzero": 0.1, "prior.std": 1.0, "likelihood.std": 0.01}.items():
        assert result.values[name].shape == (20,)
        assert result.values[name].mean().item() == pytest.approx(truth, rel=0.2)


def test_a_prior_on_wavelets(float32):
    wavelet, prior = operators.Wavelet(256, "haar"), priors.BernoulliGaussian(0.1)
    x = wavelet.adjoint(prior.sample((4, *wavelet.output_shape)))
    model = ts.Model(
        operators.Matrix(gaussian_matrix(160, 256)),
        likelihoods.Gaussian(0.01),
        priors.OnOperator(prior, wavelet),
    )
    assert decibels(layers.VAMP()(model(model.simulate(x))).mean, x) < -33


def test_amp_holds_on_every_small_problem(float32):
    posterior, x = sensing(gaussian_matrix(), 1000)
    assert decibels(layers.AMP(30)(posterior).mean, x) < -44


def test_a_blow_up_under_a_hard_quantiser_is_reported():
    matrix = operators.Matrix(torch.randn(200, 100) / 10 + 0.1)
    model = ts.Model(matrix, likelihoods.Quantized(torch.linspace(-1, 1, 7)), priors.BernoulliGaussian(0.1))
    with pytest.warns(ts.ConvergenceWarning, match="GAMP diverged"):
        result = layers.GAMP(damping=0.0)(model(model.simulate(model.prior.sample((4, 100)))))
    assert not (result.converged & (result.mean.abs().amax(-1) > 100)).any()


@pytest.mark.parametrize("noise", [1e-4, 1e-6])
def test_gamp_does_not_stall_on_sharp_measurements(noise, float32):
    posterior, x = sensing(gaussian_matrix(300, 100), 20, noise=noise)
    assert (layers.GAMP()(posterior).mean - x).abs().max() < 30 * noise


def test_gamp_denoises(float32):
    posterior, x = sensing(operators.Identity(500), 4, noise=0.1)
    assert decibels(layers.GAMP()(posterior).mean, x) < decibels(posterior.y, x) - 6


@pytest.mark.parametrize(
    "layer", [layers.GAMP(15), layers.ExpectationPropagation(15, improper="clip")], ids=str
)
def test_signs_alone_do_not_mind_the_scale(layer):
    matrix, y = torch.randn(90, 30), None
    found = []
    for scale in (1.0, 1e-6, 1e3):
        model = ts.Model(
            operators.Matrix(matrix), likelihoods.Quantized(), priors.BernoulliGaussian(0.3, scale)
        )
        y = model.simulate(model.prior.sample(30)) if y is None else y
        found.append(layer(model(y)).mean / scale)
    assert decibels(found[1], found[0]) < -20 and decibels(found[2], found[0]) < -20


def test_a_free_energy_that_is_read_late_is_that_of_the_call():
    prior = priors.BernoulliGaussian(torch.tensor(0.2), torch.tensor(1.0))
    model = ts.Model(operators.Matrix(torch.randn(20, 30)), likelihoods.Gaussian(torch.tensor(0.5)), prior)
    y = torch.randn(2, 20)
    expected = layers.AMP(3)(model(y.clone().requires_grad_())).free_energy
    late = layers.AMP(3)(model(y))
    for tensor in (*model.buffers(), y, late.mean, late.var, late.message.mean):
        tensor.mul_(0.5)
    close(late.free_energy, expected.detach())
