"""The MAP layers beside independent solvers."""

import numpy as np
import pytest
import scipy.optimize
import skimage.restoration
import sklearn.linear_model
import torch
from oracles import array, close, dense, exported, gaussian_posterior

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors
from torchssim.layers.proximal.base import ModeLayer

every = pytest.mark.parametrize("layer", exported(layers, ModeLayer))
splitting = pytest.mark.parametrize("layer", [layers.PrimalDual, layers.ADMM])


def solve(layer, operator, likelihood, prior, y, tolerance=1e-7):
    operator = operators.Matrix(operator) if isinstance(operator, torch.Tensor) else operator
    estimate = layer(20_000, tolerance=tolerance)(ts.Model(operator, likelihood, prior)(y))
    assert estimate.converged.all()
    return estimate.mode


@every
def test_elastic_net_equals_scikit_learn(layer):
    matrix, y = torch.randn(20, 12), torch.randn(20)
    peer = sklearn.linear_model.ElasticNet(3 / 20, l1_ratio=0.8, fit_intercept=False, tol=1e-13)
    expected = peer.fit(array(matrix), array(y)).coef_
    mode = solve(layer, matrix, likelihoods.Gaussian(), priors.ElasticNet(3.0, 0.8), y)
    close(mode, expected, 1e-5)
    assert np.array_equal(array(mode) == 0, expected == 0)


@every
def test_logistic_regression_equals_scikit_learn(layer):
    matrix, y = torch.randn(30, 4), torch.randint(2, (30,))
    peer = sklearn.linear_model.LogisticRegression(C=4.0, fit_intercept=False, tol=1e-12, solver="newton-cg")
    expected = peer.fit(array(matrix), array(y)).coef_[0]
    close(solve(layer, matrix, likelihoods.Logistic(), priors.Gaussian(std=2.0), y), expected, 1e-5)


@every
def test_bounded_deconvolution_equals_scipy(layer):
    blur, y = operators.Convolution(torch.tensor([0.2, 1.0, 0.3]), (1, 12), "zeros"), torch.randn(1, 12)
    expected = scipy.optimize.lsq_linear(array(dense(blur)), array(y[0]), (0, 1), "bvls").x
    close(solve(layer, blur, likelihoods.Gaussian(0.1), priors.Box(), y)[0], expected, 1e-5)


@every
def test_total_variation_equals_scikit_image(layer):
    y = torch.rand(1, 9, 8)
    expected = skimage.restoration.denoise_tv_chambolle(array(y[0]), 0.05, eps=1e-14, max_num_iter=5000)
    mode = solve(
        layer, operators.Identity(y.shape), likelihoods.Gaussian(0.5), priors.TotalVariation(0.2), y, 1e-6
    )
    close(mode[0], expected, 1e-4)


@every
def test_complex_ridge_equals_its_formula(layer):
    matrix, y = torch.randn(6, 4, dtype=torch.cdouble), torch.randn(6, dtype=torch.cdouble)
    expected, _ = gaussian_posterior(matrix, y, 0.5, 2.0)
    close(solve(layer, matrix, likelihoods.Gaussian(0.5), priors.Gaussian(std=2.0), y), expected, 1e-5)


@splitting
def test_robust_regression_equals_a_linear_program(layer):
    matrix, y = torch.randn(15, 3), torch.randn(15)
    peer = sklearn.linear_model.QuantileRegressor(alpha=0.5 / 30, fit_intercept=False).fit(
        array(matrix), array(y)
    )
    close(solve(layer, matrix, likelihoods.Laplace(), priors.L1(0.5), y), peer.coef_, 1e-4)


@splitting
def test_poisson_equals_richardson_lucy(layer):
    matrix = torch.rand(12, 3)
    y, expected = torch.poisson(matrix @ torch.tensor([20.0, 5.0, 30.0])), torch.ones(3)
    for _ in range(20_000):
        expected = expected * (matrix.T @ (y / (matrix @ expected))) / (matrix.sum(0) + 0.1)
    close(
        solve(layer, matrix, likelihoods.Poisson(), priors.L1(0.1) + priors.NonNegative(), y), expected, 1e-4
    )


@every
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("std", [1e-3, 1e-5])
@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")
def test_fitting_the_data_is_not_yet_convergence(layer, dtype, std):
    """With little noise and few rows, the prior's far weaker force decides the mode."""
    matrix, y = torch.randn(15, 40), torch.randn(15)
    pursuit = scipy.optimize.linprog(np.ones(80), A_eq=array(torch.cat([matrix, -matrix], 1)), b_eq=array(y))
    model = ts.Model(operators.Matrix(matrix.to(dtype)), likelihoods.Gaussian(std), priors.L1())
    estimate = layer(300, tolerance=1e-3)(model(y.to(dtype)))
    assert estimate.mode.isfinite().all()
    assert not estimate.converged or estimate.mode.abs().sum() < 1.01 * pursuit.fun


@every
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_do_not_matter_in_float32(layer, scale, float32):
    y = torch.rand(1, 6, 6)

    def mode(unit):
        parts = likelihoods.Gaussian(0.5 * unit), priors.TotalVariation(0.2 / unit)
        return solve(layer, operators.Identity(y.shape), *parts, unit * y, 1e-4) / unit

    close(mode(scale), mode(1.0), 1e-3)


@every
def test_an_exact_fit_converges_in_float32(layer, float32):
    matrix, x = torch.randn(20, 4), 6e4 * (1 + torch.rand(4))
    close(solve(layer, matrix, likelihoods.Gaussian(), priors.NonNegative(), matrix @ x, 1e-3), x, 1e-4)
