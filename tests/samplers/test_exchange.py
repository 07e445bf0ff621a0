"""The exchange algorithm, against the enumerated partition function of a small Potts field."""

import itertools

import pytest
import torch
from oracles import Z, assert_moments, close, seeded, short_run, standard_errors
from torch.distributions import Gamma, Uniform

import torchssim as ts
from torchssim.samplers import Exchange, Intractable

pytestmark = short_run
LABELS = [[0, 0, 1], [0, 0, 1], [0, 1, 1]]


def equal_pairs(z):
    return (z[..., 1:] == z[..., :-1]).sum((-2, -1)) + (z[..., 1:, :] == z[..., :-1, :]).sum((-2, -1))


def exact_granularities(count):
    pairs = equal_pairs(torch.tensor(list(itertools.product(range(2), repeat=9))).reshape(-1, 3, 3))
    grid = (torch.arange(2000) + 0.5) / 1000
    weights = (grid * equal_pairs(torch.tensor(LABELS)) - (grid[:, None] * pairs).logsumexp(1)).softmax(0)
    mean = weights @ grid
    return grid[torch.multinomial(weights, count, True)], mean, weights @ (grid - mean).square()


def problem(field=None, labels=LABELS):
    return Intractable(field or ts.priors.Potts(2, num_sweeps=8), torch.as_tensor(labels), Uniform(0.0, 2.0))


def test_the_posterior_is_invariant():
    start, mean, variance = exact_granularities(5000)
    draws = Exchange(8, 0, step_size=1.5)(problem(), start)
    assert_moments(draws.samples, mean, variance)
    assert draws.acceptance_rate.mean() > 0.3


def test_a_simulation_that_does_nothing_is_found():
    class Idle(ts.priors.Potts):
        def simulate(self, labels, granularity):
            return labels

    start, mean, _ = exact_granularities(5000)
    assert standard_errors(Exchange(8, 0, step_size=1.5)(problem(Idle(2)), start).samples.mean(1), mean) > Z


def test_a_users_own_field_with_exact_simulation():
    class Exponentials:
        def energy(self, data, rate):
            return rate * data.sum(-1)

        def simulate(self, data, rate):
            return torch.distributions.Exponential(
                rate[..., None].expand(*rate.shape, data.shape[-1])
            ).sample()

    data = torch.tensor([[0.5, 1.0, 0.2], [3.0, 1.0, 2.0]])
    draws = Exchange(100, 100, num_chains=128)(Intractable(Exponentials(), data, Gamma(2.0, 1.0)))
    rate = 1 + data.sum(-1)
    assert_moments(draws.samples, 5 / rate, 5 / rate**2)


def test_it_resumes_and_runs_on_the_meta_device():
    whole = Exchange(6, 12, num_chains=2)(problem(), generator=seeded())
    first = Exchange(2, 12, num_chains=2)(problem(), generator=seeded())
    close(Exchange(4)(problem(), first.state).samples, whole.samples[:, 2:])
    prior = Uniform(torch.zeros((), device="meta"), torch.ones((), device="meta"), validate_args=False)
    assert Exchange(2, 2)(
        Intractable(ts.priors.Potts(2), torch.tensor(LABELS, device="meta"), prior)
    ).mean.is_meta


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"unknown normalising constant.*samplers\.Exchange"):
        ts.samplers.NUTS()(problem())
    with pytest.raises(ValueError, match="labels must be integers from 0 to 1"):
        problem(labels=[[0, 2]])
    rate = torch.tensor(1.0, requires_grad=True)
    with pytest.raises(RuntimeError, match="cannot be given"):
        Exchange(3, 0)(
            Intractable(ts.priors.Potts(2), torch.tensor(LABELS), Gamma(2.0, rate))
        ).mean.backward()
