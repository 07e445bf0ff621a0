import pytest
import torch
from oracles import close, short_run

import torchssim as ts


def lasso(matrix):
    return ts.Model(
        ts.operators.Matrix(matrix), ts.likelihoods.Gaussian(0.5), ts.priors.L1(2.0, learnable=True)
    )


def test_energy_sums_over_each_problem():
    matrix, y, x = torch.randn(4, 3), torch.randn(2, 4), torch.randn(5, 2, 3)
    posterior = lasso(matrix)(y)
    assert (posterior.batch_shape, posterior.event_shape) == ((2,), (3,))
    close(posterior.log_prob(x), -2 * (x @ matrix.T - y).square().sum(-1) - 2 * x.abs().sum(-1))


@short_run
@pytest.mark.parametrize("engine", [ts.layers.FISTA(5), ts.samplers.MYULA(5, 2), ts.samplers.MALA(20, 10)])
def test_inference_inside_a_network(engine, float32):
    layers = (
        torch.nn.Linear(2, 4),
        lasso(torch.randn(4, 3)),
        engine,
        ts.PointEstimate(),
        torch.nn.Linear(3, 1),
    )
    net, inputs = torch.nn.Sequential(*layers), 5 * torch.randn(6, 2)
    with torch.autocast("cpu"):
        net(inputs).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())
    with torch.inference_mode():
        assert net(inputs).shape == (6, 1)


def test_integer_observations_are_taken():
    model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Poisson(), ts.priors.NonNegative())
    close(ts.layers.ADMM(300)(model(torch.tensor([3, 0]))).mode, [3.0, 0.0], 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model(torch.zeros(3)), r"y must have shape \(\*batch, 4\)"),
        (lambda model: model(torch.tensor([0, torch.nan, 0, 0])), r"y must be finite.*\(1,\)"),
        (lambda model: ts.layers.FISTA()(model), "condition it first"),
        (lambda model: ts.Model(torch.eye(3), model.likelihood, model.prior), "operators.Matrix"),
        (lambda model: ts.Model(model.operator, model.prior, model.likelihood), "likelihood must be"),
        (lambda model: ts.PointEstimate()(torch.zeros(2)), "must come from an engine"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(lasso(torch.randn(4, 3)))
