"""Learned layers start as their classical algorithms, and every weight learns."""

import copy

import pytest
import torch
from oracles import close, exported

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors
from torchssim.layers.learned.base import LearnedLayer

CASES = {
    "LISTA": (layers.LISTA, {}, layers.ForwardBackward(3), priors.L1(2.0)),
    "LearnedAMP": (
        layers.LearnedAMP,
        {},
        layers.AMP(3, variance_from="residual"),
        priors.BernoulliGaussian(),
    ),
    "soft threshold": (layers.LearnedAMP, {"threshold": 1.2}, layers.AMP(3, threshold=1.2), priors.L1()),
    "LearnedVAMP": (layers.LearnedVAMP, {}, layers.VAMP(3), priors.BernoulliGaussian()),
}
every = pytest.mark.parametrize("name", CASES)
tying = pytest.mark.parametrize("tied", [True, False])


def build(name, dtype=torch.float64, **settings):
    kind, own, classical, prior = CASES[name]
    matrix = operators.Matrix(torch.randn(20, 30, dtype=dtype) / 20**0.5)
    model = ts.Model(matrix, likelihoods.Gaussian(0.1), copy.deepcopy(prior))
    y = model.simulate(priors.BernoulliGaussian().sample((4, 30), dtype=dtype))
    return kind(model, 3, **own, **settings), classical, model, y


estimate = ts.PointEstimate()


def test_every_exported_one_has_a_case():
    assert set(exported(layers, LearnedLayer)) == {case[0] for case in CASES.values()}


@every
@tying
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_starts_as_the_classical_algorithm(name, tied, dtype):
    learned, classical, model, y = build(name, dtype, tied=tied)
    ours, theirs = learned(model(y)), classical(model(y))
    close(estimate(ours), estimate(theirs), 1e-7)
    if getattr(theirs, "free_energy", None) is not None:
        close(ours.free_energy, theirs.free_energy, 1e-7)


@every
@tying
def test_every_weight_gets_a_gradient_in_both_modes(name, tied):
    learned, _, model, y = build(name, tied=tied)

    def gradients():
        return torch.autograd.grad(estimate(learned(model(y))).square().sum(), list(learned.parameters()))

    unrolled, learned.gradient = gradients(), "checkpoint"
    for first, second in zip(unrolled, gradients(), strict=True):
        assert first.isfinite().all() and first.any()
        close(first, second)
    assert not list(model.parameters())


@every
def test_weights_survive_a_save_and_a_change_of_precision(name, tmp_path):
    learned, _, model, y = build(name, tied=False)
    fresh = copy.deepcopy(learned).float()
    with torch.no_grad():
        for weight in learned.parameters():
            weight.add_(0.05 * torch.randn_like(weight))
    torch.save(learned.state_dict(), tmp_path / "weights.pt")
    fresh.load_state_dict(torch.load(tmp_path / "weights.pt", weights_only=True))
    expected = estimate(learned(model(y)))
    with torch.inference_mode():
        close(estimate(fresh(model.float()(y.float()))), expected, 1e-3)


@every
def test_meta_device(name):
    learned, _, model, y = build(name)
    estimate(learned.to("meta")(model.to("meta")(y.to("meta")))).sum().backward()
    assert all(weight.grad.is_meta for weight in learned.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LISTA", "soft threshold"])
def test_compiled_equals_eager(name):
    learned, _, model, y = build(name, tied=False)
    with torch.no_grad():
        for weight in learned.parameters():
            weight.add_(0.05 * torch.randn_like(weight))
        close(estimate(learned(model(y))), estimate(learned.compile()(model(y))))


@every
def test_another_shape_is_refused(name):
    model = ts.Model(operators.Identity(4), likelihoods.Gaussian(), CASES[name][3])
    with pytest.raises(ValueError, match="the weights are for an operator"):
        build(name)[0](model(torch.randn(4)))
