"""What every operator must do, checked against its own dense matrix."""

import copy

import pytest
import torch
from oracles import close, dense, exported, finite_difference, gradient

import torchssim as ts
from torchssim import operators as op
from torchssim._base.precision import full_precision

IMAGE = (2, 6, 8)


def blur(boundary="circular", shape=IMAGE):
    return op.Convolution(torch.randn(3, 4), shape, boundary)


def half(shape=IMAGE):
    return torch.rand(shape) < 0.5


def physics():
    import deepinv

    return op.DeepInvPhysics(
        deepinv.physics.Blur(torch.rand(1, 1, 3, 3), padding="reflect").to(torch.get_default_device()), IMAGE
    )


# name: (builder, whether the solve is direct)
CASES = {
    "Identity": (lambda: op.Identity(IMAGE), True),
    "Diagonal": (lambda: op.Diagonal(torch.randn(8), IMAGE), True),
    "Diagonal complex": (lambda: op.Diagonal(torch.randn(5, dtype=torch.cdouble)), True),
    "Matrix": (lambda: op.Matrix(torch.randn(7, 4)), True),
    "Matrix wide": (lambda: op.Matrix(torch.randn(3, 8)), True),
    "Matrix complex": (lambda: op.Matrix(torch.randn(3, 5, dtype=torch.cdouble)), True),
    "Matrix sparse": (lambda: op.Matrix((torch.randn(9, 7) * half((9, 7))).to_sparse()), False),
    "Convolution": (blur, True),
    "Convolution 1-D": (lambda: op.Convolution(torch.randn(4), (2, 9)), True),
    "Convolution 3-D": (lambda: op.Convolution(torch.randn(2, 3, 2), (1, 3, 4, 5)), True),
    "Convolution complex": (lambda: op.Convolution(torch.randn(3, dtype=torch.cdouble), (1, 7)), True),
    **{f"Convolution {b}": (lambda b=b: blur(b), False) for b in ("valid", "zeros", "reflect", "replicate")},
    "Mask": (lambda: op.Mask(half()), True),
    "Fourier": (lambda: op.Fourier(IMAGE), True),
    "Fourier masked": (lambda: op.Fourier(IMAGE, half((6, 8))), True),
    "Fourier real": (lambda: op.Fourier(IMAGE, half((6, 8)), real=True), True),
    "Downsample": (lambda: op.Downsample((1, 7, 8), (2, 3)), True),
    "Downsample decimate": (lambda: op.Downsample((1, 7, 8), 2, "decimate"), True),
    "FiniteDifference": (lambda: op.FiniteDifference(IMAGE), True),
    "Wavelet": (lambda: op.Wavelet((1, 7, 10), "db2", 2), True),
    "Composition": (lambda: op.Mask(half()) @ blur(), False),
    "Composition wavelet": (lambda: blur() @ op.Wavelet(IMAGE, "haar", 1).T, True),
    "Composition blurs": (lambda: blur() @ blur(), True),
    "Composition aliasing": (lambda: op.Downsample(IMAGE, 2) @ blur(), True),
    "Composition Fourier": (lambda: op.Fourier(IMAGE, half((6, 8)), real=True) @ blur(), True),
    "Stack": (lambda: op.Stack(blur(), op.Identity(IMAGE)), True),
    "Stack mixed": (lambda: op.Stack(blur(), op.Mask(half())), False),
    "LinearFunction": (lambda: op.LinearFunction(lambda x: x.cumsum(1)[:, ::2], (3, 5)), False),
    "LinearFunction complex": (lambda: op.LinearFunction(torch.fft.rfft, 8), False),
    "DeepInvPhysics": (physics, False),
    "transposed": (lambda: op.Matrix(torch.randn(7, 4)).T, True),
}
every = pytest.mark.parametrize("name", CASES)


def build(name):
    """The operator, and a batch of inputs and of outputs."""
    operator = CASES[name][0]()
    y = torch.randn_like(operator(torch.randn(3, *operator.input_shape)))
    return operator, torch.randn_like(operator.adjoint(y)), y


def gram(operator, x):
    matrix = dense(operator, x.dtype)
    return matrix.mH @ matrix if x.is_complex() else (matrix.mH @ matrix).real


def test_every_exported_operator_has_a_case():
    assert {kind.__name__ for kind in exported(op, op.Operator)} <= set(CASES)


@every
def test_adjoint_is_exact(name):
    operator, x, y = build(name)
    close((operator(x).conj() * y).sum().real, (x.conj() * operator.adjoint(y)).sum().real)


@every
def test_norm_is_the_largest_singular_value(name):
    operator, x, _ = build(name)
    close(operator.norm(), torch.linalg.eigvalsh(gram(operator, x))[-1].sqrt(), 1e-4)


@every
def test_solve_with_a_shift_per_problem(name):
    operator, x, _ = build(name)
    shifts, matrix = torch.tensor([0.1, 1.0, 7.0]), gram(operator, x)
    expected = torch.linalg.solve(matrix + shifts[:, None, None] * torch.eye(len(matrix)), x.flatten(1))
    close(operator.solve(x, shifts), expected.reshape(x.shape), 1e-8)
    assert operator.has_fast_solve == CASES[name][1]


@every
@full_precision()  # on a card, a float32 convolution is TF32 by default
def test_batches_precision_and_copies(name):
    operator, x, y = build(name)
    close(operator(x.expand(2, *x.shape))[1, 2], operator(x[2]))
    close(operator.adjoint(y)[1], operator.adjoint(y[1]))
    single = copy.deepcopy(operator).to(torch.float32)
    single.load_state_dict(operator.state_dict())
    result = single(x.to(torch.cfloat if x.is_complex() else torch.float32))
    assert result.real.dtype == torch.float32
    close(result, operator(x), 1e-4)


@every
def test_meta_device(name):
    operator, x, y = build(name)
    operator.to("meta")
    x = x.to("meta").requires_grad_()
    assert operator(x).shape == y.shape
    operator.solve(operator.adjoint(operator(x)), 1.0).abs().sum().backward()
    assert x.grad.is_meta


@every
def test_wrong_shape_is_named(name):
    operator, x, _ = build(name)
    with pytest.raises(ValueError, match="x must have shape"):
        operator(x[..., 1:])


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (op.Matrix, (3, 4)),
        (lambda values: op.Matrix(values.to_sparse()), (3, 4)),
        (lambda values: op.Convolution(values, (1, 4)), (3,)),
        (lambda values: op.Convolution(values, (1, 4), "reflect"), (3,)),
        (op.Diagonal, (4,)),
    ],
)
def test_gradients_reach_the_values_through_solve_and_norm(make, shape):
    values, b = torch.randn(shape), torch.randn(1, 4)

    def loss(values):
        operator = make(values)
        return operator.solve(b, 0.5).square().sum() + operator.norm() + operator(b).sum()

    close(gradient(loss, values), finite_difference(loss, values), 1e-5)


def test_cached_factors_follow_an_edit_in_place():
    operator = op.Matrix(torch.eye(3), learnable=True)
    close(operator.norm(), 1.0)
    operator.matrix.data.mul_(3)
    close(operator.norm(), 3.0)


def test_a_users_subclass_needs_only_forward_and_adjoint():
    class Double(op.Operator):
        def forward(self, x):
            return 2 * x

        adjoint = forward

    model = ts.Model(Double(2, 2), ts.likelihoods.Gaussian(), ts.priors.Gaussian())
    close(ts.layers.ADMM(200)(model(torch.tensor([5.0, -10.0]))).mode, [2.0, -4.0], 1e-6)
