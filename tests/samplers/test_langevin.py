"""The Langevin samplers' distributions, beside closed forms and quadrature."""

import math

import numpy as np
import pytest
import torch
from oracles import (
    assert_mean,
    assert_moments,
    close,
    gaussian_model,
    gaussian_posterior,
    quadrature,
    short_run,
)

import torchssim as ts
from torchssim import likelihoods, operators, priors, samplers

exact = pytest.mark.parametrize("sampler", [samplers.MALA, samplers.ProximalMALA])
unadjusted = pytest.mark.parametrize(
    "sampler", [samplers.ULA, samplers.MYULA, samplers.ProximalULA, samplers.SKROCK]
)
MATRIX = [[1.0, 0.6], [0.0, 0.8]]


def denoising(prior, y, std=1.0):
    y = torch.as_tensor(y)
    return ts.Model(operators.Identity(y.shape), likelihoods.Gaussian(std), prior)(y)


@exact
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_exact_samplers_match_a_gaussian(sampler, dtype):
    matrix, y = torch.tensor(MATRIX, dtype=dtype), torch.randn(2, dtype=dtype)
    mean, covariance = gaussian_posterior(matrix, y, 0.5, 1.0)
    draws = sampler(400, 100, num_chains=128)(gaussian_model(matrix, 0.5, 1.0)(y))
    assert_mean(draws.samples.real, mean.real)
    assert_mean((draws.samples - mean).abs().square(), covariance.diagonal().real)
    close(draws.acceptance_rate.mean(), sampler().target_acceptance, 0.05)


@exact
@pytest.mark.parametrize(
    ("prior", "energy", "limits"),
    [
        (lambda: priors.L1(2.0), lambda x: 2 * x.abs().sum(-1), (-5, 5)),
        (lambda: priors.TotalVariation(3.0), lambda x: 3 * (x[:, 0] - x[:, 1]).abs(), (-5, 5)),
        (lambda: priors.Box(0.0, 1.0), lambda x: 0, (0, 1)),
    ],
)
def test_exact_samplers_match_quadrature_at_kinks_and_walls(sampler, prior, energy, limits):
    matrix, y = torch.tensor(MATRIX), torch.tensor([0.8, -0.3])
    moments = quadrature(lambda x: -2 * (x @ matrix.T - y).square().sum(-1) - energy(x), limits, limits)
    posterior = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(0.5), prior())(y)
    assert_moments(sampler(500, 150, num_chains=128)(posterior).samples, *moments)


def stationary_variance(sampler, step):
    """For the target N(0, 1/2) from two unit precisions: x ← a·x + b·√(2δ)·ξ, with a and b from the papers."""
    a, b = 1 - 2 * step, 1
    if sampler is samplers.ProximalULA:
        a = (1 - step) / (1 + step)
    if sampler is samplers.SKROCK:
        first = np.polynomial.Chebyshev.basis(10)
        centre = 1 + 0.05 / 100
        shift = -2 * step * first(centre) / first.deriv()(centre)
        a = first(centre + shift) / first(centre)
        b = first.deriv()(centre + shift) / first.deriv()(centre) * (1 + shift / 2)
    return 2 * step * b**2 / (1 - a**2)


@short_run
@unadjusted
def test_unadjusted_samplers_match_their_own_stationary_variance(sampler):
    step = 30.0 if sampler is samplers.SKROCK else 0.4
    variance = stationary_variance(sampler, step)
    assert abs(variance / 0.5 - 1) > 0.3
    draws = sampler(200, 200, step_size=step, num_chains=256)(denoising(priors.Gaussian(), [3.0]))
    assert_moments(draws.samples, 1.5, variance)


@short_run
def test_myula_samples_the_moreau_envelope():
    def log_density(x):
        return (
            -(x[:, 0] - 1).square() / 2
            - 2 * torch.nn.functional.smooth_l1_loss(x, 0 * x, reduction="none")[:, 0]
        )

    sampler = samplers.MYULA(2500, 500, step_size=0.004, smoothing=0.5, num_chains=128)
    draws = sampler(denoising(priors.L1(2.0), [1.0]))
    assert_moments(draws.samples, *quadrature(log_density, (-6, 6)))


@short_run
@unadjusted
def test_default_steps_keep_the_bias_small(sampler):
    matrix, y = torch.tensor(MATRIX), torch.tensor([0.8, -0.3])
    prior = priors.Huber(20.0, 0.1) if sampler is samplers.ULA else priors.L1(2.0)
    posterior = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(0.5), prior)(y)
    mean, variance = quadrature(posterior.log_prob, (-5, 5), (-5, 5))
    draws = sampler(500 // (3 if sampler is samplers.SKROCK else 1), 200, num_chains=512)(posterior)
    assert ((draws.mean - mean).abs() < 0.1 * variance.sqrt()).all()
    assert ((draws.var / variance - 1).abs() < 0.2).all()


def test_ula_on_a_plain_density_finds_its_own_step():
    draws = samplers.ULA(400, 100)(lambda x: -(x / 1e-3).square().sum(-1) / 2, torch.zeros(256, 2))
    close(draws.std / 1e-3, [1.0, 1.0], 0.03)


@short_run
@exact
def test_chains_start_off_the_corner_of_a_constraint(sampler):
    draws = sampler(1500, 500, num_chains=64)(denoising(priors.NonNegative(), torch.full((16,), -1.0)))
    mean = math.exp(-0.5) / math.sqrt(2 * math.pi) / (math.erfc(2**-0.5) / 2) - 1
    close(draws.mean.mean(), mean, 0.04)


@short_run
def test_a_users_constraint_gives_a_possible_start():
    class AboveFive:
        def energy(self, x):
            return torch.where((x >= 5).all(), 0.0, math.inf)

        def prox(self, x, step):
            return x.clamp_min(5)

    assert samplers.ProximalMALA(20, 20)(denoising(AboveFive(), [0.0, 1.0])).samples.min() >= 5


def test_a_mean_outside_the_constraint_is_reported():
    with pytest.warns(ts.ConvergenceWarning, match="outside the prior's constraint"):
        assert not samplers.SKROCK(100, 10, num_chains=8)(denoising(priors.NonNegative(), [-20.0])).converged


def test_an_unstable_step_is_reported():
    with pytest.warns(ts.ConvergenceWarning, match="stability limit|diverged") as caught:
        draws = samplers.ULA(400, 0, step_size=10.0)(denoising(priors.Gaussian(), [0.0]))
    assert len(caught) == 2 and not draws.converged


@short_run
def test_acceptance_survives_an_energy_of_a_million_in_float32(float32):
    y = 1500 * torch.tensor([1.0, -1.0])
    model = ts.Model(operators.Matrix(torch.ones(2, 1)), likelihoods.Gaussian(), priors.Gaussian(std=1e3))
    draws = samplers.MALA(300, 100, num_chains=64)(model(y))
    close(draws.var, [0.5], 0.05)


def test_a_plug_and_play_prior_is_sampled_through_its_denoiser():
    prior = priors.PlugAndPlay(lambda x, sigma: x / (1 + sigma**2), std=1.0)
    draws = samplers.ULA(400, 100, num_chains=256)(denoising(prior, [3.0]))
    assert_mean(draws.samples, 2.0)  # the smoothed prior is N(0, 2)


@short_run
def test_memory_does_not_grow_with_the_number_of_draws():
    def peak(num_samples):
        sampler = samplers.MYULA(num_samples, 0, store_samples=False, prox_iterations=1)
        posterior, most = denoising(priors.TotalVariation(), torch.rand(1, 64, 64)), []
        with _Tracker() as tracker:
            sampler(posterior, callbacks=[lambda _: most.append(tracker.alive())])
        return max(most)

    assert peak(400) - peak(100) < 8 * 64 * 64 * 8  # the watched traces may grow, up to their bound


class _Tracker(torch.overrides.TorchFunctionMode):
    """Counts the bytes of the tensors made inside it that are still alive."""

    def __init__(self):
        super().__init__()
        self._made = torch.utils.weak.WeakIdKeyDictionary()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self._made[result] = None
        return result

    def alive(self):
        return sum({(s := t.untyped_storage()).data_ptr(): s.nbytes() for t in list(self._made)}.values())
