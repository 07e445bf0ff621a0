"""VAMP gives each entry its own variance, or says that it does not."""

import pytest
import torch
from oracles import close, dense, finite_difference, gradient

import torchssim as ts
from torchssim import likelihoods, operators, priors
from torchssim.layers import VAMP
from torchssim.layers.amp import ridge


def raw_columns(rows, columns, dtype=torch.float64):
    return (torch.randn(rows, columns, dtype=dtype) + 1) * torch.logspace(-1.5, 1, columns)


def exact_variances(operator, noise, prior, dtype=torch.float64):
    matrix = dense(operator, dtype)
    precision = matrix.mH @ (matrix / torch.as_tensor(noise).reshape(-1, 1) ** 2)
    return (precision + torch.eye(matrix.shape[1]) / prior**2).inverse().diagonal().real


OPERATORS = {
    "tall": lambda: operators.Matrix(raw_columns(12, 6)),
    "wide, with a column of zeros": lambda: operators.Matrix(raw_columns(4, 6) * (torch.arange(6) > 0)),
    "complex": lambda: operators.Matrix(raw_columns(12, 6, torch.complex128)),
    "diagonal": lambda: operators.Diagonal(torch.logspace(-1, 1, 6)),
    "mask": lambda: operators.Mask(torch.arange(6) % 2 == 0),
    "blur": lambda: operators.Convolution(torch.tensor([1.0, 0.6]), 6),
    "masked blur": lambda: (
        operators.Mask(torch.arange(6) < 4) @ operators.Convolution(torch.tensor([1.0, 0.6]), 6)
    ),
    "function": lambda: operators.LinearFunction(lambda x: x.cumsum(-1), 6),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_they_are_exact_on_a_gaussian_model(name, solver):
    operator, dtype = OPERATORS[name](), torch.complex128 if name == "complex" else torch.float64
    model = ts.Model(operator, likelihoods.Gaussian(0.5), priors.Gaussian(std=2.0))
    found = VAMP(5, solver=solver)(model(torch.randn(2, *operator.output_shape, dtype=dtype)))
    close(found.var, exact_variances(operator, 0.5, 2.0, dtype).expand(2, -1), 1e-6)
    assert not found.pooled_var


def test_they_are_exact_under_uneven_noise_and_priors():
    operator, noise, prior = operators.Matrix(raw_columns(12, 6)), 0.5 + torch.rand(12), 0.5 + torch.rand(6)
    found = VAMP()(
        ts.Model(operator, likelihoods.Gaussian(noise), priors.Gaussian(std=prior))(torch.randn(12))
    )
    close(found.var, exact_variances(operator, noise, prior))


def test_they_follow_ep_under_another_prior():
    matrix = raw_columns(200, 8)
    model = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(0.5), priors.L1(0.5))
    posterior = model(model.simulate(torch.randn(8)))
    ratio = VAMP(100, damping=0.3)(posterior).std / ts.layers.ExpectationPropagation()(posterior).std
    assert ratio.log().abs().max() < 0.25


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_their_gradient_in_the_matrix(shape):
    y, weights = torch.randn(2, shape[0]), torch.randn(2, shape[1])

    def loss(matrix):
        model = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(0.5), priors.L1(1.0))
        return (weights * VAMP(3)(model(y)).var).sum()

    matrix = torch.randn(shape)
    close(gradient(loss, matrix), finite_difference(loss, matrix), 1e-6)


def test_a_large_operator_says_that_it_pools_them_and_warns_if_that_is_wrong(monkeypatch):
    monkeypatch.setattr(ridge, "_MAX_FORMED", 0)

    def solve(scales):
        model = ts.Model(
            operators.Matrix(torch.randn(900, 600) * scales), likelihoods.Gaussian(), priors.Gaussian()
        )
        return VAMP(1, solver="cg")(model(torch.randn(900)))

    assert solve(1.0).pooled_var
    with pytest.warns(ts.ConvergenceWarning, match="only the mean variance"):
        assert solve(torch.logspace(-1, 0, 600)).pooled_var
