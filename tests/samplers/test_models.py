"""Networks and Pyro models as targets, and what ArviZ gets, against conjugate regression."""

import pytest
import torch
from oracles import assert_mean, assert_moments, close, gaussian_model, gaussian_posterior, short_run
from torch import nn
from torch.distributions import Categorical, LogNormal, Normal

import torchssim as ts
from torchssim import samplers

pytestmark = [short_run, pytest.mark.host_only]


@pytest.fixture
def regression():
    """A matrix, data with noise of 0.5, and the posterior's moments under a prior with a deviation of 2."""
    matrix = torch.randn(12, 2)
    y = matrix.sum(-1) + 0.5 * torch.randn(12)
    return matrix, y, *gaussian_posterior(matrix, y, 0.5, 2.0)


@pytest.mark.parametrize(
    ("likelihood", "prior"),
    [
        (ts.likelihoods.Gaussian(0.5), ts.priors.Gaussian(std=2.0)),
        (lambda z: Normal(z, 0.5), Normal(0.0, 2.0)),
    ],
)
def test_a_linear_network_has_the_posterior_of_a_regression(regression, likelihood, prior):
    matrix, y, mean, covariance = regression
    network = nn.Linear(2, 1, bias=False)
    before = network.weight.detach().clone()
    posterior = samplers.NetworkPosterior(network, matrix, y[:, None], likelihood=likelihood, prior=prior)
    draws = samplers.MALA(60, 60, num_chains=32)(posterior)
    assert_moments(draws.samples["weight"][:, :, 0], mean, covariance.diagonal())
    new = torch.tensor([[1.0, -2.0]])
    close(posterior.predict(draws, new), new @ draws.samples["weight"].mT)
    assert torch.equal(network.weight, before)


def test_a_network_that_cannot_be_vectorized():
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm = nn.LSTM(1, 2, batch_first=True)

        def forward(self, inputs):
            return self.lstm(inputs)[0][:, -1]

    network, inputs, labels = Recurrent(), torch.randn(5, 3, 1), torch.tensor([0, 1, 1, 0, 1])
    posterior = samplers.NetworkPosterior(
        network, inputs, labels, likelihood=lambda logits: Categorical(logits=logits), prior=Normal(0.0, 1.0)
    )
    draws = samplers.MALA(3, 3, num_chains=2)(posterior)
    network.load_state_dict({name: values[1, 2] for name, values in draws.samples.items()})
    close(posterior.predict(draws, inputs)[1, 2], network(inputs).detach())
    assert posterior.simulate(draws, inputs).shape == (2, 3, 5)


def test_targets_that_would_broadcast_are_refused():
    with pytest.raises(ValueError, match=r"targets must have shape \(4, 1\)"):
        samplers.NetworkPosterior(
            nn.Linear(1, 1),
            torch.ones(4, 1),
            torch.ones(4),
            likelihood=ts.likelihoods.Gaussian(),
            prior=Normal(0, 1),
        )


def test_a_transformer_keeps_its_gradient():
    network = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, batch_first=True)
    inputs, targets = torch.randn(2, 5, 3, 4)
    posterior = samplers.NetworkPosterior(
        network, inputs, targets, likelihood=ts.likelihoods.Gaussian(1.0), prior=Normal(0.0, 1.0)
    )
    weights = {
        name: value.detach().expand(2, *value.shape).requires_grad_()
        for name, value in network.named_parameters()
    }
    posterior.log_prob(weights).sum().backward()
    ((network(inputs) - targets).square().sum() / 2).backward()
    for name, value in network.named_parameters():
        close(weights[name].grad[0], -value.grad - value.detach())


def test_a_pyro_model_runs_once_for_all_chains(regression):
    pyro = pytest.importorskip("pyro")
    matrix, y, mean, covariance = regression
    calls = []

    def model(matrix, y):
        calls.append(None)
        weights = pyro.sample("weights", pyro.distributions.Normal(torch.zeros(2), 2.0).to_event(1))
        pyro.sample("spare", pyro.distributions.LogNormal(0.0, 0.5))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", pyro.distributions.Normal(matrix @ weights, 0.5), obs=y)

    target = samplers.PyroModel(model, matrix, y)
    draws = samplers.MALA(60, 60, num_chains=32)(target)
    assert len(calls) < 2 * 120
    assert_moments(draws.samples["weights"], mean, covariance.diagonal())
    assert_mean(draws.samples["spare"], LogNormal(0.0, 0.5).mean)
    some = {name: values[0] for name, values in draws.samples.items()}
    close(target.log_likelihood(some)["y"], Normal(some["weights"] @ matrix.T, 0.5).log_prob(y))


def test_a_pyro_model_with_a_flat_prior_and_data_whose_range_it_shifts():
    """The onset lies before the first event, by an exponential time whose rate is the number of events."""
    pyro = pytest.importorskip("pyro")
    laws = pyro.distributions
    times = torch.tensor([3.0, 3.5, 4.0, 6.0])

    def model():
        onset = pyro.sample("onset", laws.ImproperUniform(laws.constraints.real, (), ()))
        shift = laws.transforms.AffineTransform(onset, 1.0)
        with pyro.plate("events", len(times)):
            pyro.sample("times", laws.TransformedDistribution(laws.Exponential(1.0), shift), obs=times)

    draws = samplers.RandomWalkMetropolis(150, 100, num_chains=64)(samplers.PyroModel(model))
    assert draws.samples["onset"].max() <= 3
    assert_mean(draws.samples["onset"], 3 - 1 / 4)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_arviz_gets_what_its_checks_need(regression):
    arviz = pytest.importorskip("arviz")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    matrix, y, *_ = regression
    draws = samplers.NUTS(40, 30, num_chains=8)(gaussian_model(matrix, 0.5, 2.0)(y))
    data = draws.to_arviz(dims={"x": ["term"], "y": ["row"]}, coords={"term": ["age", "dose"]})
    stats = {name: torch.as_tensor(values.values) for name, values in data.sample_stats.items()}
    fits = Normal(draws.samples @ matrix.T, 0.5)

    close(torch.as_tensor(data.posterior["x"].sel(term="dose").values), draws.samples[..., 1])
    close(torch.as_tensor(data.observed_data["y"].values), y)
    close(torch.as_tensor(data.log_likelihood["y"].values), fits.log_prob(y))
    assert_mean((torch.as_tensor(data.posterior_predictive["y"].values) - fits.mean).square().mean(-1), 0.25)
    close((stats["lp"] - fits.log_prob(y).sum(-1) + draws.samples.square().sum(-1) / 8).std(), 0.0)
    assert_mean(stats["energy"] + stats["lp"], 1.0)  # the kinetic energy, in two dimensions
    assert (stats["n_steps"] < 2 ** stats["tree_depth"]).all() and (stats["step_size"] > 0).all()
    assert arviz.bfmi(data.sample_stats["energy"].values).min() > 0.3
    arviz.plot_energy(data)
    if arviz.__version__.startswith("0."):
        assert 0 < arviz.loo(data).p_loo < 6
        arviz.plot_ppc(data, num_pp_samples=2)
    else:
        assert 0 < arviz.loo(data).p < 6
        arviz.plot_ppc_dist(data, num_samples=2)
    pyplot.close("all")
