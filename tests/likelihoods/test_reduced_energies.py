"""A user's likelihood whose energy is summed or averaged works, or is refused."""

import pytest
import torch
from oracles import close, gaussian_posterior

import torchssim as ts
from torchssim import layers, operators, priors

ROWS = 6
every = pytest.mark.parametrize(
    "reduce",
    [
        torch.sum,
        lambda e: ROWS * e.mean(),
        lambda e: e.sum(-1),
        lambda e: e.sum(-1, keepdim=True),
        lambda e: e.sum(0),
    ],
    ids=["sum", "mean", "last axis", "kept axis", "first axis"],
)


class Reduced:
    def __init__(self, reduce):
        self.reduce = reduce

    def energy(self, z, y):
        return self.reduce((z - y).square() / 2)

    def lipschitz(self, y):
        return torch.ones_like(y)

    def log_normalizer(self, y):
        return torch.full_like(y, 0.92)


@every
def test_each_problem_and_chain_has_its_own_energy(reduce):
    matrix, y, x = torch.randn(ROWS, 2), torch.randn(3, ROWS), torch.randn(4, 3, 2)
    posterior = ts.Model(operators.Matrix(matrix), Reduced(reduce), priors.Gaussian())(y)
    close(posterior.energy(x), ((x @ matrix.T - y).square().sum(-1) + x.square().sum(-1)) / 2)
    close(layers.FISTA(500, tolerance=1e-8)(posterior).mode, gaussian_posterior(matrix, y, 1.0, 1.0)[0], 1e-6)


@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")
def test_a_sampler_makes_the_same_draws():
    matrix, y = operators.Matrix(torch.randn(ROWS, 2)), torch.randn(ROWS)
    draws = []
    for reduce in (torch.sum, torch.clone):
        torch.manual_seed(1)
        draws.append(ts.samplers.MALA(10, 5)(ts.Model(matrix, Reduced(reduce), priors.Gaussian())(y)).samples)
    close(*draws)


@every
@pytest.mark.parametrize(
    "layer", [layers.ExpectationPropagation, layers.FactorizedEP, layers.GAMP, layers.VAMP, layers.ADMMGAMP]
)
def test_message_passing_refuses_it(layer, reduce):
    posterior = ts.Model(operators.Matrix(torch.randn(ROWS, 2)), Reduced(reduce), priors.Gaussian())(
        torch.randn(ROWS)
    )
    with pytest.raises(ValueError, match="summed or averaged"):
        layer()(posterior)


def test_a_summed_scalar_density_is_refused():
    prior = priors.ScalarDensity(lambda x: -x.square().sum())
    for call in (lambda: prior.energy(torch.ones(3)), lambda: prior.moments(torch.ones(3), 1.0)):
        with pytest.raises(ValueError, match="summed or averaged"):
            call()
