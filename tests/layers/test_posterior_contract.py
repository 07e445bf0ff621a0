"""What every layer that approximates a posterior must do."""

import copy
import functools
import weakref

import pytest
import torch
from oracles import (
    close,
    exported,
    finite_difference,
    gaussian_model,
    gaussian_posterior,
    gradient,
    seeded,
    short_run,
)

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors
from torchssim.layers.messages.approximation import PosteriorLayer

KINDS = [*exported(layers, PosteriorLayer), layers.GaussianVI]
VARIANTS = {kind.__name__: kind for kind in KINDS} | {
    "damped AMP": functools.partial(layers.AMP, damping=0.3),
    "scalar GAMP": functools.partial(layers.GAMP, variances="scalar", damping=0.2),
    "centred GAMP": functools.partial(layers.GAMP, remove_mean=True),
    "VAMP by CG": functools.partial(layers.VAMP, solver="cg", damping=0.1),
    "sequential EP": functools.partial(layers.ExpectationPropagation, schedule="sequential"),
    "ADMMGAMP": functools.partial(layers.ADMMGAMP, inner_iterations=3),
}
every = pytest.mark.parametrize("layer", VARIANTS.values(), ids=VARIANTS)
every_kind = pytest.mark.parametrize("layer", KINDS)


def tall_matrix(dtype=torch.float64):
    """Fixed, as AMP diverges on a few matrices of this size."""
    return torch.randn(24, 4, dtype=dtype, generator=seeded()) / 24**0.5


def sparse_model(matrix, noise=0.5, weight=1.5):
    return ts.Model(operators.Matrix(matrix), likelihoods.Gaussian(noise), priors.L1(weight))


def solve(engine, posterior):
    more = (
        {"generator": seeded()} if isinstance(engine, layers.GaussianVI) and not posterior.y.is_meta else {}
    )
    return engine(posterior, **more)


def summary(result):
    return torch.cat([result.mean, result.var, result.free_energy[..., None]], -1)


@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_means_are_exact_on_a_gaussian_model(layer, dtype):
    matrix, y = tall_matrix(dtype), torch.randn(2, 24, dtype=dtype)
    result = solve(layer(400, tolerance=1e-7), gaussian_model(matrix, 0.5, 0.8)(y))
    mean, covariance = gaussian_posterior(matrix, y, 0.5, 0.8)
    close(result.mean, mean, 1e-5)
    assert result.converged.all() and not result.diverged.any()
    assert ((result.var / covariance.diagonal().real).log().abs() < 0.7).all()
    marginal = 0.64 * matrix @ matrix.mH + 0.25 * torch.eye(24)
    k = 2 if dtype.is_complex else 1
    misfit = (y.conj() * torch.linalg.solve(marginal, y.T).T).real.sum(-1)
    exact = k / 2 * (misfit + torch.linalg.slogdet(2 * torch.pi / k * marginal)[1])
    assert (result.free_energy - exact).abs().max() < 0.6


@every
def test_problems_in_a_batch_stay_apart(layer):
    y, noise = torch.randn(3, 24) * torch.tensor([[1.0], [30.0], [0.0]]), torch.tensor([[0.5], [3.0], [1.0]])
    matrices = torch.stack([tall_matrix(), 2 * tall_matrix(), tall_matrix().flip(0)])
    together = summary(solve(layer(5), sparse_model(matrices, noise)(y)))
    for i in range(3):
        close(together[i], summary(solve(layer(5), sparse_model(matrices[i], noise[i, 0])(y[i]))), 1e-7)


def loss_of(engine):
    y, direction = torch.randn(2, 24, generator=seeded(1))
    change, weights = torch.randn(24, 4) / 5, torch.randn(9)

    def loss(values):
        model = sparse_model(tall_matrix() + values[0] * change, values[1], values[2])
        if isinstance(engine, layers.GaussianVI):  # a kink would show in a finite sample
            model.prior = priors.Huber(values[2], 1.0)
        return summary(solve(engine, model(y + values[3] * direction))) @ weights

    return loss, torch.tensor([0.0, 0.5, 1.5, 0.0])


@every
def test_implicit_gradients_match_finite_differences(layer):
    loss, values = loss_of(layer(400, tolerance=1e-9, gradient="implicit"))
    along = torch.randn(4)
    expected = finite_difference(lambda t: loss(values + t * along), torch.tensor(0.0), 1e-4)
    close(gradient(loss, values) @ along, expected, 1e-3)


@every
@pytest.mark.slow
def test_the_gradient_modes_agree_at_convergence(layer):
    found = []
    for mode in ("implicit", "unroll", "checkpoint"):
        torch.manual_seed(0)
        found.append(gradient(*loss_of(layer(400, tolerance=1e-9, gradient=mode))))
    close(found[1], found[0], 1e-4)
    close(found[2], found[1], 1e-8)


@every_kind
@short_run
def test_implicit_memory_does_not_grow_with_depth(layer):
    def saved(mode, num_layers):
        held, y = weakref.WeakSet(), torch.randn(24, requires_grad=True)

        def pack(tensor):
            held.add(getter := tensor.detach().clone)
            return getter

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda getter: getter()):
            result = layer(num_layers, gradient=mode)(sparse_model(tall_matrix())(y))
        assert result.mean.requires_grad
        return sum(getter().numel() for getter in held)

    assert saved("implicit", 5) == saved("implicit", 1) < saved("unroll", 5)


@every
@pytest.mark.parametrize("mode", ["unroll", "implicit"])
def test_meta_device(layer, mode):
    y = torch.empty(2, 6, device="meta", requires_grad=True)
    result = layer(1, gradient=mode)(sparse_model(torch.randn(6, 2)).to("meta")(y))
    summary(result).sum().backward()
    assert y.grad.is_meta


@every
def test_float32_under_inference_mode_and_autocast(layer):
    model, y = sparse_model(tall_matrix()), torch.randn(24)
    engine = layer(60 if layer is layers.GaussianVI else 6)
    with torch.inference_mode(), torch.autocast(y.device.type):
        single = summary(solve(engine, copy.deepcopy(model).float()(y.float())))
    assert single.dtype == torch.float32
    close(single, summary(solve(engine, model(y))), 0.1 if layer is layers.GaussianVI else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("layer", [layers.AMP, layers.GAMP, layers.VAMP, layers.ExpectationPropagation])
def test_compiled_equals_eager(layer):
    model = sparse_model(tall_matrix())
    model.prior, y = priors.BernoulliGaussian(0.5), torch.randn(2, 24)
    settings = {"improper": "clip"} if layer is layers.ExpectationPropagation else {}

    def results(engine):
        point = y.clone().requires_grad_(layer is layers.VAMP)
        found = summary(engine(model(point)))
        return torch.cat(
            [found, *(torch.autograd.grad(found.sum(), point) if point.requires_grad else ())], -1
        )

    close(results(layer(4, **settings).compile()), results(layer(4, **settings)), 1e-7)


@every_kind
def test_a_pairing_that_cannot_work_names_those_that_can(layer):
    model = ts.Model(operators.Identity((1, 3, 3)), likelihoods.Gaussian(), priors.L1Ball(1.0))
    with pytest.raises(ValueError, match=r"cannot solve this problem.*These can:.*layers.FISTA"):
        layer()(model(torch.randn(1, 3, 3)))


def test_other_engines_point_to_message_passing():
    model = ts.Model(operators.Identity(3), likelihoods.Gaussian(), priors.FiniteAlphabet())
    with pytest.raises(ValueError, match=r"These can:.*layers.VAMP"):
        ts.samplers.MALA()(model(torch.randn(3)))


@every_kind
def test_only_a_missed_tolerance_warns(layer):
    posterior = sparse_model(tall_matrix())(torch.randn(24))
    assert not layer(1)(posterior).converged
    with pytest.warns(ts.ConvergenceWarning, match="Raise num_layers"):
        layer(1, tolerance=1e-9)(posterior)


@pytest.mark.parametrize(
    ("layer", "settings"),
    [
        (layers.AMP, {"damping": 1}),
        (layers.AMP, {"threshold": -1.0}),
        (layers.GAMP, {"rule": "min-sum"}),
        (layers.GAMP, {"damping": "auto"}),
        (layers.VAMP, {"solver": "qr"}),
        (layers.VAMP, {"tune": "noise"}),
        (layers.ExpectationPropagation, {"power": 2.0}),
        (layers.FactorizedEP, {"schedule": "random"}),
        (layers.GaussianVI, {"covariance": "low rank"}),
    ],
)
def test_bad_settings_are_named(layer, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        layer(**settings)


@short_run
def test_a_network_trains_through_vamp():
    prior = priors.BernoulliGaussian(p_nonzero=0.1, std=1.0, learnable=True)
    model = ts.Model(operators.Matrix(torch.randn(10, 20)), likelihoods.Gaussian(std=0.01), prior)
    parts = (
        torch.nn.Linear(3, 10),
        model,
        layers.VAMP(num_layers=10),
        ts.PointEstimate(),
        torch.nn.Linear(20, 1),
    )
    net = torch.nn.Sequential(*parts)
    net(torch.randn(5, 3)).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())


def test_intervals_cover():
    model, x = gaussian_model(torch.randn(3, 5), 0.5, 1.0), torch.randn(4000, 5)
    lower, upper = layers.ExpectationPropagation(1)(model(model.simulate(x))).interval(0.8)
    assert abs(((lower < x) & (x < upper)).double().mean() - 0.8) < 5 * (0.16 / 4000) ** 0.5
