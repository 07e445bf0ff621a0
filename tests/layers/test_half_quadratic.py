"""With a Gaussian prior every step is linear, so dense algebra is an oracle."""

import pytest
import torch
from oracles import close, finite_difference, gradient

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors

SHAPE = (1, 5, 6)
KERNEL = torch.tensor([[0.1, 0.2], [0.1, 0.6]], dtype=torch.float64)


def shrinking(x, sigma):
    """The posterior mean under a standard normal prior."""
    return x / (1 + sigma**2)


@pytest.mark.parametrize("boundary", ["circular", "valid", "reflect"])
def test_the_limit_is_the_mode_under_the_smoothed_prior(boundary):
    blur = operators.Convolution(KERNEL, SHAPE, boundary)
    y = torch.randn(blur.output_shape)
    model = ts.Model(blur, likelihoods.Gaussian(0.5), priors.PlugAndPlay(shrinking))
    found = layers.HalfQuadratic(2000, tolerance=1e-9, penalty=0.4)(model(y))
    matrix = blur(torch.eye(30).reshape(30, *SHAPE)).flatten(1).T
    # x = u/(1 + σ²), so the pull ρ(u − x) is that of a Gaussian prior on u with precision ρσ²/(1 + σ²).
    precision = 0.4 / (1 + 0.25)
    fitted = torch.linalg.solve(
        matrix.T @ matrix / 0.25 + precision * torch.eye(30), matrix.T @ y.flatten() / 0.25
    )
    assert found.converged
    close(found.mode.flatten(), fitted / (1 + 0.25), 1e-6)


@pytest.mark.parametrize("mode", ["unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("boundary", ["circular", "valid"])
def test_gradients_match_finite_differences(mode, boundary):
    y, direction = torch.randn(2, *operators.Convolution(KERNEL, SHAPE, boundary).output_shape)
    weights = torch.randn(SHAPE)
    settings = {"num_layers": 500, "tolerance": 1e-10} if mode == "implicit" else {"num_layers": 5}
    layer = layers.HalfQuadratic(gradient=mode, penalty=1.0, **settings)

    def loss(values):
        blur = operators.Convolution(KERNEL + values[0] * torch.eye(2), SHAPE, boundary)
        model = ts.Model(blur, likelihoods.Gaussian(values[1]), priors.PlugAndPlay(shrinking))
        return (weights * layer(model(y + values[2] * direction)).mode).sum()

    values = torch.tensor([0.1, 0.7, 0.0])
    close(gradient(loss, values), finite_difference(loss, values, 1e-5), 1e-4)


def test_problems_in_a_batch_stay_apart():
    model = ts.Model(operators.Convolution(KERNEL, SHAPE, "valid"), likelihoods.Gaussian(0.3), priors.L1(1.0))
    y = torch.randn(2, 1, 4, 5) * torch.tensor([1.0, 100.0]).view(2, 1, 1, 1)
    layer = layers.HalfQuadratic(6)
    close(layer(model(y)).mode, torch.stack([layer(model(one)).mode for one in y]))
