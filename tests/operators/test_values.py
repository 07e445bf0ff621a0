"""Each operator beside another library's version of it."""

import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal
import scipy.sparse
import skimage.measure
import torch
from oracles import array, close

from torchssim import operators as op


@pytest.mark.parametrize("sizes", [(3,), (4,), (3, 4), (2, 3, 4)])
@pytest.mark.parametrize(
    ("boundary", "mode"),
    [
        ("circular", "wrap"),
        ("zeros", "constant"),
        ("reflect", "mirror"),
        ("replicate", "nearest"),
        ("valid", None),
    ],
)
def test_convolution_equals_scipy(sizes, boundary, mode):
    kernel, x = torch.randn(sizes), torch.randn(7, 6, 5)[(0,) * (3 - len(sizes))]
    if mode is None:
        expected = scipy.signal.convolve(array(x), array(kernel), "valid")
    else:
        expected = scipy.ndimage.convolve(array(x), array(kernel), mode=mode)
    close(op.Convolution(kernel, (1, *x.shape), boundary)(x[None])[0], expected)


def test_convolution_with_a_kernel_per_problem_and_channel():
    kernels, x = torch.randn(4, 2, 3), torch.randn(2, 8)
    expected = scipy.ndimage.convolve(array(x[1]), array(kernels[3, 1]), mode="wrap")
    close(op.Convolution(kernels, (2, 8))(x)[3, 1], expected)


@pytest.mark.parametrize("wavelet", ["haar", "db4", "sym5", "coif1"])
def test_wavelet_equals_pywavelets(wavelet):
    x = torch.randn(48, 64)
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(array(x), wavelet, "periodization", level=2))
    close(op.Wavelet((1, 48, 64), wavelet, 2)(x[None])[0], expected)


def test_fourier_mask_and_differences_equal_numpy():
    x, mask = torch.randn(1, 5, 6), torch.rand(5, 6) < 0.5
    image = array(x[0])
    close(op.Fourier(x.shape, mask)(x), np.fft.fft2(image, norm="ortho")[array(mask)])
    close(op.Mask(mask, x.shape)(x), image[array(mask)])
    differences = op.FiniteDifference(x.shape)(x)
    close(differences[0, 0], np.diff(image, axis=0, append=image[-1:]))
    close(differences[1, 0], np.diff(image, axis=1, append=image[:, -1:]))


def test_downsample_equals_scikit_image():
    x = torch.randn(1, 7, 9)
    close(
        op.Downsample(x.shape, (2, 3))(x), skimage.measure.block_reduce(array(x[:, :6]), (1, 2, 3), np.mean)
    )
    close(op.Downsample(x.shape, 2, "decimate")(x), x[:, :6:2, :8:2])


@pytest.mark.host_only
@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    "convert",
    [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, scipy.sparse.csr_matrix, scipy.sparse.coo_array],
)
def test_sparse_layouts(convert):
    matrix, x = torch.randn(5, 7) * (torch.rand(5, 7) < 0.4), torch.randn(2, 3, 7)
    close(op.Matrix(convert(matrix))(x), x @ matrix.T)


def test_stack_splits_into_its_parts():
    first, second, x = op.Diagonal(torch.randn(1, 4)), op.Downsample((1, 4)), torch.randn(3, 1, 4)
    stack = op.Stack(first, second)
    for part, operator in zip(stack.split(stack(x)), (first, second), strict=True):
        close(part, operator(x))


@pytest.mark.host_only
def test_deepinv_physics_adds_no_noise(float32):
    import deepinv

    noise = deepinv.physics.GaussianNoise(1.0)
    physics = deepinv.physics.Downsampling((1, 8, 8), filter="bicubic", factor=2, noise_model=noise)
    x = torch.rand(3, 1, 8, 8)
    close(op.DeepInvPhysics(physics, (1, 8, 8))(x), physics.A(x), 1e-6)


def test_a_module_inside_a_linear_function_is_learned_through_its_adjoint():
    layer, y = torch.nn.Linear(3, 2, bias=False), torch.randn(2)
    op.LinearFunction(layer, 3).adjoint(y).sum().backward()
    close(layer.weight.grad, y[:, None].expand(2, 3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: op.Convolution(torch.ones(9, 9), (1, 8, 8)), "no larger than the signal"),
        (lambda: op.Convolution(torch.ones(3, 3), (8, 8)), "a grey image is"),
        (lambda: op.Convolution(torch.ones(3), (1, 8), "periodic"), "boundary must be one of"),
        (lambda: op.Matrix(torch.tensor([[1.0, torch.nan]])), r"matrix must be finite.*\(0, 1\)"),
        (lambda: op.Mask(torch.zeros(3)), "at least one entry"),
        (lambda: op.Wavelet((1, 8), "bior2.2"), "must be orthogonal"),
        (lambda: op.LinearFunction(lambda x: x + 1, 3), "must be linear"),
        (lambda: op.LinearFunction(lambda x: x.cumsum(0), 3, adjoint=lambda y: y), "not the adjoint"),
        (lambda: op.Identity(3) @ op.Identity(4), "outer takes shape"),
        (lambda: op.Identity(3).solve(torch.ones(3), 0.0), "shift must be positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_function_that_works_in_float32_inside_is_linear_and_has_its_adjoint():
    matrix = torch.randn(30, 40, dtype=torch.float32)

    def wrapped(adjoint):
        return op.LinearFunction(
            lambda x: (matrix @ x.float()).double(), 40, lambda y: (adjoint @ y.float()).double()
        )

    y = torch.randn(30)
    close(wrapped(matrix.T).adjoint(y), matrix.T.double() @ y, 1e-4)
    with pytest.raises(ValueError, match="not the adjoint"):
        wrapped(1.01 * matrix.T)
