"""What every MAP layer must do."""

import pytest
import torch
from oracles import close, exported, finite_difference, gradient, short_run

import torchssim as ts
from torchssim import layers, likelihoods, operators, priors
from torchssim.layers.proximal.base import ModeLayer

every = pytest.mark.parametrize("layer", exported(layers, ModeLayer))
modes = pytest.mark.parametrize("mode", ["unroll", "checkpoint", "implicit"])


def deblurring(values=(1.0, 0.5, 0.3), prior=priors.TotalVariation, shape=(1, 3, 4)):
    """The first value is the kernel's centre, and the others the noise level and the prior's weight."""
    kernel = torch.tensor([[0.0, 0.2], [0.1, 0.0]]) + values[0] * torch.tensor([[0.0, 0.0], [0.0, 1.0]])
    return ts.Model(operators.Convolution(kernel, shape), likelihoods.Gaussian(values[1]), prior(values[2]))


@every
@modes
@pytest.mark.parametrize("prior", [priors.L1, priors.TotalVariation, lambda v: priors.Box(-v, v)])
def test_gradients_match_finite_differences(layer, mode, prior):
    y, direction, weights = torch.randn(3, 1, 3, 4)
    engine = layer(1000, tolerance=1e-10, gradient=mode) if mode == "implicit" else layer(12, gradient=mode)

    def loss(values):
        return (weights * engine(deblurring(values, prior)(y + values[3] * direction)).mode).sum()

    values = torch.tensor([1.0, 0.5, 0.3, 0.0])
    close(gradient(loss, values), finite_difference(loss, values, 1e-5), 1e-4)


@modes
def test_gradients_through_autograd_adjoints_and_energies(mode):
    class Soft:
        def __init__(self, weight):
            self.weight = weight

        def energy(self, x):
            return self.weight * x.cosh().log().sum()

    y = torch.randn(3)

    def loss(values):
        operator = operators.LinearFunction(lambda x: x + values[0] * x.roll(1), 3)
        engine = layers.FISTA(60 if mode == "implicit" else 9, step_size=0.4, gradient=mode)
        return engine(ts.Model(operator, likelihoods.Gaussian(), Soft(values[1]))(y)).mode.square().sum()

    values = torch.tensor([0.2, 0.7])
    close(gradient(loss, values), finite_difference(loss, values), 1e-5)


def test_the_gradient_counts_the_start_that_the_data_give():
    def loss(y):
        model = ts.Model(operators.Identity(2), likelihoods.Laplace(), priors.Gaussian())
        return layers.PrimalDual(3)(model(y)).mode.square().sum()

    y = torch.tensor([2.3, -0.4])
    close(gradient(loss, y), finite_difference(loss, y), 1e-6)


@every
@pytest.mark.host_only
def test_memory_of_the_gradient_modes(layer):
    def saved(mode, num_layers):
        sizes, y = [], torch.randn(1, 3, 4, requires_grad=True)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            layer(num_layers, gradient=mode)(deblurring()(y))
        return sum(sizes)

    assert saved("implicit", 300) == saved("implicit", 100)
    assert saved("checkpoint", 100) < saved("unroll", 100) / 5


@every
def test_problems_in_a_batch_stay_apart(layer):
    y, weights = (
        torch.randn(3, 1, 3, 4) * torch.tensor([1.0, 1e3, 0.0]).view(3, 1, 1, 1),
        torch.tensor([0.3, 2, 1]),
    )
    engine = layer(2000, tolerance=1e-4)
    together = engine(deblurring((1.0, 0.5, weights.view(3, 1, 1, 1)))(y))
    for i in range(3):
        alone = engine(deblurring((1.0, 0.5, weights[i]))(y[i]))
        close(together.mode[i], alone.mode)
        assert together.num_layers[i] == alone.num_layers < 2000


@every
@modes
def test_meta_device(layer, mode):
    y = torch.empty(2, 1, 3, 4, device="meta", requires_grad=True)
    layer(2, gradient=mode)(deblurring(prior=priors.L1).to("meta")(y)).mode.sum().backward()
    assert y.grad.is_meta


@every
def test_float32_no_grad_and_inference_mode(layer):
    y = torch.randn(1, 3, 4)
    with torch.inference_mode():
        single = layer(30)(deblurring().float()(y.float())).mode
    assert single.dtype == torch.float32
    close(single, layer(30)(deblurring()(y)).mode, 1e-4)


@every
@pytest.mark.slow
def test_compiled_equals_eager_with_gradients(layer):
    y = torch.randn(2, 1, 3, 4)
    settings = {"prox_iterations": 2} if issubclass(layer, layers.ForwardBackward) else {}

    def results(engine):
        point = y.clone().requires_grad_()
        mode = engine(deblurring()(point)).mode
        return torch.stack([mode, *torch.autograd.grad(mode.square().sum(), point)])

    close(results(layer(6, **settings).compile()), results(layer(6, **settings)))


@every
def test_only_a_missed_tolerance_warns(layer):
    posterior = deblurring()(torch.randn(1, 3, 4))
    estimate = layer(2)(posterior)
    assert not estimate.converged and estimate.num_layers == 2
    with pytest.warns(ts.ConvergenceWarning, match="Raise num_layers"):
        layer(2, tolerance=1e-9)(posterior)


def test_divergence_is_reported():
    with pytest.warns(ts.ConvergenceWarning, match="smaller step_size"):
        estimate = layers.ForwardBackward(400, step_size=50.0)(
            deblurring(prior=priors.L1)(torch.randn(1, 3, 4))
        )
    assert not estimate.converged


@every
@short_run
def test_callbacks_see_the_residual_fall(layer):
    seen = []
    layer(100)(deblurring()(torch.randn(1, 3, 4)), callbacks=[seen.append])
    assert seen[-1].iteration == seen[-1].total == 100
    assert seen[-1].metrics["residual"] < seen[0].metrics["residual"]


@every
@pytest.mark.parametrize("settings", [{"num_layers": 0}, {"tolerance": -1}, {"gradient": "exact"}])
def test_bad_settings_are_named(layer, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        layer(**settings)
