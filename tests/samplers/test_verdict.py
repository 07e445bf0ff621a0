"""`converged` on runs that are known to be right, and on runs that are known to be wrong."""

import pytest
import torch
from oracles import assert_mean, close, short_run
from torch.distributions import Categorical, LKJCholesky, MixtureSameFamily, Normal

import torchssim as ts
from torchssim import samplers
from torchssim.samplers.driver.kernel import Kernel


class Autoregression(samplers.Sampler):
    """Leaves N(0, I) invariant. An entry with correlation ρ has an ESS of (1 − ρ)/(1 + ρ) for each draw."""

    def __init__(self, correlation, num_samples, **settings):
        super().__init__(num_samples, 0, store_samples=False, **settings)
        self.correlation = torch.as_tensor(correlation)

    def kernel(self, target):
        rho = self.correlation

        class Step(Kernel):
            def transition(self, state, controls, noise):
                return {"position": rho * state["position"] + (1 - rho**2).sqrt() * noise[0]}, {}

        return Step(target)


def standard(x):
    return -x.square().sum(-1) / 2


def doubted(pattern, sampler, *arguments, **keywords):
    """The draws, which must not have converged, and their one warning."""
    with pytest.warns(ts.ConvergenceWarning, match=pattern) as caught:
        draws = sampler(*arguments, **keywords)
    (message,) = [str(item.message) for item in caught if item.category is ts.ConvergenceWarning]
    assert not draws.converged.any()
    return draws, message


def test_thousands_of_good_entries_raise_no_alarm():
    assert Autoregression(0.3, 200)(standard, torch.randn(4, 3000)).converged


@pytest.mark.parametrize("num_chains", [1, 4])
def test_one_stuck_entry_among_thousands_is_named(num_chains):
    correlation = torch.zeros(3000).index_fill(0, torch.tensor(1234), 0.9999)
    doubted(
        r"x\[1234\]", Autoregression(correlation, 600 // num_chains), standard, torch.randn(num_chains, 3000)
    )


def test_each_variable_is_judged_by_itself():
    sampler = Autoregression(torch.tensor([0.0] * 200 + [0.99]), 200)
    init = {"effects": torch.randn(4, 200), "scale": torch.randn(4)}
    _, message = doubted("in scale", sampler, lambda v: standard(v["effects"]) - v["scale"] ** 2 / 2, init)
    assert "effects" not in message


@short_run
def test_the_error_rates_over_many_runs():
    """A hundred problems for each effective sample size."""
    sizes = torch.tensor([5.0, 10, 20, 40, 80, 400, 800]).repeat_interleave(100)
    correlation = (1600 - sizes) / (1600 + sizes)
    draws = Autoregression(correlation[:, None], 400)(standard, torch.randn(4, len(sizes), 3))
    wrong = draws.mean.abs().amax(-1) > 0.3
    assert wrong.sum() > 100
    assert draws.converged[wrong].double().mean() <= 0.02
    assert draws.converged[sizes >= 400].double().mean() >= 0.98


def test_entries_that_a_constraint_fixes_are_left_out():
    draws = samplers.MALA(200, 100, num_chains=16)(LKJCholesky(2, 2.0))
    assert draws.converged
    assert_mean(draws.samples[..., 1, 0].square(), 1 / 5)


@pytest.mark.parametrize("as_model", [True, False])
def test_chains_start_far_enough_apart_to_see_a_second_mode(as_model):
    weights, means, stds = torch.tensor([[0.5, 0.5], [-3.0, 3.0], [0.3, 0.3]])
    target = MixtureSameFamily(Categorical(weights), Normal(means, stds))
    if as_model:
        prior = ts.priors.GaussianMixture(weights, means, stds)
        target = ts.Model(ts.operators.Identity(1), ts.likelihoods.Gaussian(3.0), prior)(torch.tensor([0.5]))
    draws, _ = doubted("different modes", samplers.MALA(150, 50, num_chains=4), target)
    assert draws.samples.min() < -2 and draws.samples.max() > 2


def test_a_stranded_chain_is_the_first_cause_and_is_named():
    def log_prob(x):
        return standard(x) - 1e30 * (x[..., 0] > 50) * x[..., 0].square()

    init = torch.tensor([[0.0], [1.0], [100.0], [-1.0]])
    _, message = doubted("never left", samplers.RandomWalkMetropolis(60, 0, step_size=1e-3), log_prob, init)
    assert "chain 2" in message.splitlines()[0] and "has not mixed" in message and "float64" not in message


def test_saturated_trees_count():
    sampler = samplers.NUTS(2, 0, step_size=1e-4, max_depth=7)
    draws, _ = doubted("^Many trajectories were cut short", sampler, standard, torch.randn(2, 3))
    assert (draws.sample_stats["tree_depth"] == 7).all()


def test_unsolved_implicit_steps_count():
    sampler = samplers.ManifoldHMC(8, 0, num_steps=2, step_size=1.0, max_iterations=1)
    doubted("implicit steps", sampler, lambda x: -3 * (x[..., 0].square() / 5).log1p(), torch.randn(4, 1))


def test_a_low_bfmi_counts():
    def funnel(x):
        return -(x[..., 0] ** 2 / 9 + x[..., 1:].square().sum(-1) * (-x[..., 0]).exp() + 50 * x[..., 0]) / 2

    doubted("E-BFMI", samplers.HMC(300, 30, num_steps=4), funnel, torch.randn(4, 51))


def test_one_chain_on_a_picture_is_judged_as_a_whole():
    model = ts.Model(
        ts.operators.Identity((1, 32, 32)), ts.likelihoods.Gaussian(0.1), ts.priors.TotalVariation()
    )
    posterior = model(torch.rand(1, 32, 32))
    assert samplers.SKROCK(80, 10, num_stages=4, prox_iterations=1)(posterior).converged
    doubted("has not mixed", samplers.MYULA(80, 0, step_size=1e-6, prox_iterations=1), posterior)


@short_run
@pytest.mark.parametrize(
    "build",
    [
        lambda: samplers.Gibbs(100, 0, blocks={"x": lambda v: Normal(0 * v["x"] + 2.5, 1.0)}),
        lambda: samplers.Gibbs(100, 40, blocks={"x": samplers.RandomWalkMetropolis()}),
        lambda: samplers.MetropolisHastings(100, 40, proposal=lambda v: {"x": Normal(1.0 * v["x"], 2.0)}),
        lambda: samplers.MALA(100, 40),
    ],
)
def test_an_integer_start_is_not_truncated(build):
    draws = build()(lambda v: -((v["x"] - 2.5) ** 2) / 2, {"x": torch.zeros(32, dtype=torch.long)})
    assert_mean(draws.samples["x"], 2.5)
    close(draws.samples["x"].frac().abs().mean(), 0.5, 0.1)
