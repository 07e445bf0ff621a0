"""Engines and their parts under ``torch.func``, copies, casts and batches of operators."""

import copy
import io
import warnings

import deepinv
import pytest
import torch
from engine_cases import SOLVERS, name, parts
from oracles import close, gradient, short_run

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors, samplers

RANDOM = (samplers.Sampler, samplers.ChromaticGibbs, layers.GaussianVI, layers.VariationalMixture)


@short_run
@pytest.mark.parametrize("kind", [kind for kind in SOLVERS if not issubclass(kind, RANDOM)], ids=name)
def test_gradients_for_each_example_equal_a_loop_and_leave_no_trace(kind):
    described, engine, call = parts(kind)
    features = torch.randn(2, 2, 4)

    def loss(h):
        return call(described, engine, h).square().sum()

    together = torch.vmap(torch.func.grad(loss))(features)
    torch.save(copy.deepcopy((described, engine)), io.BytesIO())
    close(together, torch.stack([gradient(loss, h) for h in features]), 1e-8)


def test_cached_factors_are_not_saved_and_do_not_outlive_a_transform():
    model = ts.Model(operators.Matrix(torch.randn(30, 40)), likelihoods.Gaussian(), priors.L1())

    def size():
        torch.save(model, file := io.BytesIO())
        return file.tell()

    before, y = size(), torch.randn(30)
    found = torch.func.grad(lambda v: layers.ADMM(3)(model(v)).mode.sum())(y)
    close(found, gradient(lambda v: layers.ADMM(3)(model(v)).mode.sum(), y))
    assert size() == before


@pytest.mark.parametrize(
    "make",
    [operators.Mask, lambda m, s: operators.Fourier(s, m), lambda m, s: operators.Fourier(s, m, real=True)],
)
def test_a_mask_for_each_example_equals_a_loop(make):
    shape = (2, 4, 6)
    masks, x = torch.rand(3, 1, 4, 6) > 0.5, torch.randn(3, *shape)

    def solve(operator, x):
        model = ts.Model(operator, likelihoods.Gaussian(0.2), priors.L1(0.5))
        return layers.ADMM(30, penalty=3.0)(model(operator(x)), torch.zeros(shape)).mode

    assert make(masks, shape).has_fast_solve
    close(
        solve(make(masks, shape), x),
        torch.stack([solve(make(m, shape), one) for m, one in zip(masks, x, strict=True)]),
    )


def test_a_predicted_kernel_can_be_copied_and_stored():
    blur, other = (operators.Convolution(torch.ones(3, 3), (1, 8, 8)) for _ in range(2))
    blur.kernel = torch.rand(4, 1, 3, 3, requires_grad=True).softmax(-1)
    other.load_state_dict(blur.state_dict())
    x = torch.randn(4, 1, 8, 8)
    close(other(x), blur(x))
    close(copy.deepcopy(blur)(x), blur(x))
    with pytest.raises(ValueError, match="must keep its size"):
        blur.kernel = torch.ones(5, 5)


@pytest.mark.host_only
@pytest.mark.parametrize("cast", [lambda part: part.double(), lambda part: part.to(torch.float64)])
def test_complex_physics_survives_a_cast(cast, float32):
    x = torch.randn(1, 4, 4, dtype=torch.cfloat)
    with warnings.catch_warnings(action="ignore"):
        physics = deepinv.physics.CompressedSensing(10, x.shape, dtype=x.dtype)
    operator = operators.DeepInvPhysics(physics, x.shape, x.dtype)
    expected = operator(x).cdouble()
    close(cast(operator)(x.cdouble()), expected, 1e-5)


def test_a_real_denoiser_takes_both_parts_of_a_complex_picture():
    network, x = torch.nn.Conv2d(1, 1, 3, padding=1), torch.randn(1, 5, 5, dtype=torch.cdouble)
    close(
        priors.PlugAndPlay(network).denoise(x, torch.tensor(0.1)),
        torch.complex(network(x.real), network(x.imag)),
    )


def test_a_second_derivative_is_right_or_raises():
    matrix, y = torch.randn(6, 4), torch.randn(6)
    model = ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(), priors.Gaussian())
    solution = torch.linalg.solve(matrix.T @ matrix + torch.eye(4), matrix.T)

    def hessian(mode):
        layer = layers.FISTA(300, gradient=mode)
        return torch.autograd.functional.hessian(lambda v: layer(model(v)).mode.square().sum(), y)

    close(hessian("unroll"), 2 * solution.T @ solution, 1e-5)
    with pytest.raises(RuntimeError, match="no second derivative"):
        hessian("implicit")
