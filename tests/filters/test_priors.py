"""The proximal filters with priors of every kind."""

import filter_loops as loops
import pytest
import torch
from filter_signals import problem
from oracles import array, close, finite_difference, gradient

import torchssim as ts
from torchssim import filters, priors

proximal = pytest.mark.parametrize(
    "kind", [filters.ForwardBackward, filters.AcceleratedForwardBackward, filters.PrimalDual]
)


class OwnRidge:
    """Written for one problem, with no base class."""

    def __init__(self, weight):
        self.weight = weight

    def prox(self, x, step):
        return x / (1 + step * self.weight)


class OwnEnergy:
    def energy(self, x):
        return 0.02 * x.square().sum() / 2


@pytest.mark.parametrize(
    "prior",
    [
        priors.ElasticNet(0.02),
        priors.GroupL1(0.02),
        priors.L1Ball(1.0),
        priors.NonNegative(),
        priors.Gaussian(std=5.0),
        priors.Huber(0.02),
        priors.OnOperator(priors.L1(0.02), ts.operators.Wavelet((8,), "haar")),
        priors.L1(0.01) + priors.TotalVariation(0.02),
        OwnRidge(0.02),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_forward_backward_applies_the_priors_own_prox(prior):
    x, d = problem(2, 3, 20, num_taps=8)
    update = loops.forward_backward(lambda w, step: array(prior.prox(torch.tensor(w), step)))
    errors, taps = loops.run(
        update, array(x[1, 2]), array(d[1, 2]), 8, step_size=0.5, regularization=1e-3, penalty=1
    )
    out = filters.ForwardBackward(8, prior=prior, inner_iterations=150)(x, d)
    tolerance = 1e-3 if isinstance(prior, priors.Sum) else 1e-9
    close(out.error[1, 2], errors, tolerance)
    close(out.taps[1, 2], taps, tolerance)


def test_a_prior_without_a_prox_gets_a_gradient_step():
    def update(w, rows, d):
        return loops.nlms(w, rows, d, 0.5, 1e-3) - 0.5 * 0.02 * w

    x, d = problem(2, 40)
    for kind in (filters.ForwardBackward, filters.PrimalDual):
        close(kind(6, prior=OwnEnergy())(x, d).taps[1], loops.run(update, array(x[1]), array(d[1]), 6)[1])


@proximal
def test_the_limit_on_fixed_data_is_the_minimiser(kind):
    """When each update fits as many samples as there are taps, f is ½‖w − response‖², whose minimiser is a prox."""
    response, prior = torch.tensor([1.0, 1.1, -0.4, 0.02]), priors.L1(0.05) + priors.TotalVariation(0.1)
    x = torch.tensor([1.0, 0, 0, 0]).repeat(100)
    out = kind(4, prior=prior, order=4, regularization=1e-9)(x, response.repeat(100))
    close(out.taps, prior.prox(response, 1.0), 1e-5)


@proximal
def test_each_stream_can_have_its_own_weight_and_learn_it(kind):
    x, d = problem(2, 30)

    def taps(weights):
        return kind(6, prior=priors.L1(weights) + priors.TotalVariation(weights))(x, d).taps

    weights = torch.tensor([[0.002], [0.01]])
    close(taps(weights)[1], taps(torch.tensor(0.01))[1])
    loss = lambda value: taps(value).square().sum()  # noqa: E731
    close(gradient(loss, weights), finite_difference(loss, weights, 1e-8), 1e-5)


def test_a_learnable_prior_is_among_the_filters_parameters():
    engine = filters.ForwardBackward(6, prior=priors.L1(0.01, learnable=True))
    engine(*problem(30)).taps.abs().sum().backward()
    assert dict(engine.named_parameters())["prior.log_weight"].grad != 0


def test_compiling_keeps_the_gradient_of_a_value_hidden_in_a_users_prior():
    x, d = problem(30)

    def loss(weight):
        return filters.ForwardBackward(6, prior=OwnRidge(weight)).compile()(x, d).taps.square().sum()

    assert gradient(loss, torch.tensor(0.02)) < 0


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (0.1, "prior must have a prox or a gradient"),
        (priors.FiniteAlphabet(torch.tensor([-1.0, 1.0])), "prior must have a prox or a gradient"),
        (priors.L1(torch.ones(9)), r"weight has shape \(9,\).*pass penalty="),
        (priors.L1(torch.distributions.Gamma(1.0, 1.0)), "unknown weight"),
    ],
)
def test_a_prior_that_cannot_work_is_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        filters.ForwardBackward(6, prior=prior)(*problem(9))
