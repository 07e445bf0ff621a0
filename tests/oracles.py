"""Independent answers and statistical assertions that many tests share."""

import inspect
import math

import pytest
import torch

import torchssim as ts

# An error of this many standard errors has a probability of about 1e-6, so any seed passes.
Z = 5.0

short_run = pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")


def exported(package, base):
    """The concrete subclasses of ``base`` that ``package`` exports."""
    members = (getattr(package, name) for name in package.__all__)
    return [
        m
        for m in members
        if inspect.isclass(m) and issubclass(m, base) and m is not base and not inspect.isabstract(m)
    ]


def array(tensor):
    return tensor.numpy(force=True)


def close(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def dense(operator, dtype=torch.float64):
    """The matrix of an operator, from its action on each unit vector."""
    size = math.prod(operator.input_shape)
    return operator(torch.eye(size, dtype=dtype).reshape(size, *operator.input_shape)).reshape(size, -1).T


def standard_errors(values, expected):
    """How far the mean of independent ``values`` ``(replicates, ...)`` is from ``expected``, at worst."""
    return ((values.mean(0) - expected).abs() / (values.std(0) / len(values) ** 0.5)).max().item()


def assert_mean(values, expected):
    """``values`` is ``(chains, draws, ...)``. The chains are independent, so their spread gives the error."""
    assert standard_errors(values.double().mean(1), expected) < Z


def assert_moments(samples, mean, variance):
    assert_mean(samples, mean)
    assert_mean((samples - mean).abs().square(), variance)


def finite_difference(function, value, step=1e-6):
    """The gradient of a scalar ``function`` by central differences."""
    value = value.detach()
    units = torch.eye(value.numel()).reshape(-1, *value.shape) if value.ndim else torch.ones(1)
    with torch.no_grad():
        slopes = [
            (function(value + step * unit) - function(value - step * unit)) / (2 * step) for unit in units
        ]
    return torch.stack(slopes).reshape(value.shape)


def gradient(function, value):
    value = value.detach().requires_grad_()
    return torch.autograd.grad(function(value), value)[0]


def seeded(seed=0):
    return torch.Generator(torch.empty(0).device).manual_seed(seed)


def gaussian_posterior(matrix, y, noise_std, prior_std):
    """The mean and the covariance of x ~ N(0, prior_std²) given y ~ N(Ax, noise_std²)."""
    covariance = torch.linalg.inv(
        matrix.mH @ matrix / noise_std**2 + torch.eye(matrix.shape[1]) / prior_std**2
    )
    return (covariance @ matrix.mH @ y[..., None])[..., 0] / noise_std**2, covariance


def gaussian_model(matrix, noise_std, prior_std):
    return ts.Model(
        ts.operators.Matrix(matrix), ts.likelihoods.Gaussian(noise_std), ts.priors.Gaussian(std=prior_std)
    )


def quadrature(log_density, *ranges, size=801):
    """The mean and the variance of a density of one or two variables, by the midpoint rule."""
    axes = [low + (high - low) * (torch.arange(size) + 0.5) / size for low, high in ranges]
    grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(ranges))
    weights = log_density(grid).softmax(0)
    mean = weights @ grid
    return mean, weights @ (grid - mean).square()
