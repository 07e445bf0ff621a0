import pytest
import skimage.restoration
import torch
from oracles import array, close

import torchssim as ts
from torchssim import priors
from torchssim.priors.splitting.dual import Prox
from torchssim.priors.splitting.terms import Term


def test_total_variation_prox_equals_scikit_image():
    x = torch.rand(12, 9)
    expected = skimage.restoration.denoise_tv_chambolle(array(x), 0.05, eps=1e-14, max_num_iter=5000)
    close(priors.TotalVariation(0.1).prox(x[None], 0.5)[0], expected, 1e-4)


@pytest.mark.parametrize("shape", [(1, 9), (2, 5, 6), (1, 4, 1), (1, 1, 4), (1, 3, 2), (1, 3, 4, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("is_compiling", [False, True])
@pytest.mark.parametrize("varies", [False, True])
def test_the_fast_stencils_equal_the_general_iteration(shape, dtype, is_compiling, varies, monkeypatch):
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: is_compiling)
    x = torch.randn(2, *shape, dtype=dtype)
    step = torch.tensor([0.2, 0.5])
    weight = (2 * torch.rand(shape) - 0.3).relu() if varies else 0.8
    fast, general = (
        Prox([Term(*priors.TotalVariation(weight).parts(shape)[0], x, len(shape))]) for _ in range(2)
    )
    general._variation = None
    (u, duals), (expected, expected_duals) = fast(x, step, 4), general(x, step, 4)
    close(u, expected)
    close(duals[0], expected_duals[0])
    close(fast(x, step, 3, duals)[0], general(x, step, 3, duals)[0])


def test_complex_shrinkage_keeps_the_phase():
    x = torch.tensor([3 + 4j, 0.3j])
    close(priors.L1(1.0).prox(x, 1.0), [2.4 + 3.2j, 0])
    close(priors.L1Ball(1.0).prox(x, 1.0), [0.6 + 0.8j, 0])
    close(priors.Gaussian(std=2.0).energy(x), 25.09 / 4)


def test_tiny_values_in_float32(float32):
    close(1e12 * priors.GroupL1(1e-12).prox(torch.tensor([3e-12, 4e-12]), 1.0), [2.4, 3.2], 1e-5)


def test_an_image_without_a_channel_axis_is_pointed_out():
    with pytest.warns(UserWarning, match="num_spatial=2"):
        priors.TotalVariation().prox(torch.rand(8, 8), 0.01)
    x = torch.rand(8, 8)
    close(priors.TotalVariation(num_spatial=2).energy(x), priors.TotalVariation().energy(x[None]))


def test_a_denoiser_keeps_its_own_precision_and_is_learned():
    network = torch.nn.Conv1d(1, 1, 1, bias=False).float()
    torch.nn.init.constant_(network.weight, 0.5)
    model = ts.Model(
        ts.operators.Identity((1, 3)), ts.likelihoods.Gaussian(), priors.PlugAndPlay(network, std=1.0)
    )
    mode = ts.layers.FISTA(60)(model(torch.full((1, 3), 3.0))).mode
    close(mode, [[2.0] * 3], 1e-5)  # x − 3 + (1 − w)x = 0
    mode.sum().backward()
    close(network.weight.grad.sum(), 3 * 3 / 1.5**2, 1e-3)


class Quartic:
    def energy(self, x):
        return x.pow(4).sum() / 4


class Ridge:
    def prox(self, x, step):
        return x / (1 + step)


def denoising(prior, y):
    return ts.Model(ts.operators.Identity(y.shape[-1]), ts.likelihoods.Gaussian(), prior)(y)


def test_a_users_class_works_where_it_offers_enough():
    y = torch.tensor([[2.0, 10.0], [-2.0, 0.0]])
    close(ts.layers.FISTA(500, step_size=0.05)(denoising(Quartic(), y)).mode, [[1.0, 2.0], [-1.0, 0.0]], 1e-6)
    close(ts.layers.ADMM(200)(denoising(Ridge(), y)).mode, y / 2, 1e-6)


def test_a_pairing_that_cannot_work_names_those_that_can():
    with pytest.raises(ValueError, match=r"Ridge has no energy.*These can:.*samplers.MYULA.*layers.ADMM"):
        ts.samplers.MALA()(denoising(Ridge(), torch.ones(2)))


@pytest.mark.host_only
@pytest.mark.parametrize("convert", [lambda x: x.numpy(), lambda x: x.detach().numpy()])
def test_an_energy_that_hides_its_gradient_is_refused(convert):
    class Hidden:
        def energy(self, x):
            return torch.as_tensor((convert(x) ** 2).sum())

    with pytest.raises(ValueError, match="Hidden must be differentiable"):
        ts.layers.FISTA(step_size=0.1)(denoising(Hidden(), torch.ones(2)))
