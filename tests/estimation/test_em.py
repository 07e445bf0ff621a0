"""The forms of EM, against the marginal likelihood maximised directly."""

import pytest
import scipy.optimize
import torch
from oracles import array, close, dense, gaussian_model
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchssim as ts
from torchssim import estimation, likelihoods, operators, priors


def best(log_likelihood, *start):
    """The positive arguments that maximise it."""
    found = scipy.optimize.minimize(
        lambda v: -log_likelihood(*torch.tensor(v).exp()).item(),
        array(torch.tensor(start).log()),
        method="BFGS",
        jac="3-point",
    )
    return torch.tensor(found.x).exp()


def two_scales(operator, count):
    a = dense(operator)
    model = ts.Model(operator, likelihoods.Gaussian(0.3), priors.Gaussian(std=1.0))
    y = model.simulate(torch.randn(count, *operator.input_shape))

    def evidence(noise, std):
        return (
            MultivariateNormal(0 * a[:, 0], std**2 * a @ a.T + noise**2 * torch.eye(len(a))).log_prob(y).sum()
        )

    prior = priors.Gaussian(std=nn.Parameter(torch.tensor(2.0)))
    return ts.Model(operator, likelihoods.Gaussian(1.0, learnable=True), prior), y, evidence


@pytest.mark.parametrize(
    "build",
    [lambda: operators.Matrix(torch.randn(12, 4)), lambda: operators.Convolution(torch.ones(4) / 2, 8)],
)
def test_em_climbs_to_the_maximum(build):
    model, y, evidence = two_scales(build(), 20)
    found = estimation.EM()(model(y))
    close(torch.stack([model.likelihood.std, model.prior.std]).detach(), best(evidence, 0.3, 1.0), 3e-3)
    climb = torch.stack(list(map(evidence, found.trace["likelihood.std"], found.trace["prior.std"])))
    assert found.converged and (climb.diff() > -1e-8).all()


@pytest.mark.parametrize(
    "estimator", [estimation.SAEM(45), estimation.MonteCarloEM(16)], ids=["SAEM", "MCEM"]
)
def test_the_sampled_forms_agree(estimator):
    model, y, evidence = two_scales(operators.Matrix(torch.randn(12, 4)), 100)
    found = estimator(model(y))
    close(torch.stack(list(found.values.values())) / best(evidence, 0.3, 1.0), [1.0, 1.0], 0.02)


@pytest.mark.parametrize(
    "operator", [operators.FiniteDifference(6), operators.Diagonal(torch.tensor([1.0, 0, 1, 0, 2, 0]))]
)
def test_a_prior_that_leaves_directions_free(operator):
    y = 1.5 * torch.randn(30, 6).cumsum(-1)
    d = dense(operator)

    def evidence(std):
        precision = 4 * torch.eye(6) + d.T @ d / std**2
        fit = 16 * (y @ precision.inverse() * y).sum() - 30 * precision.logdet()
        return fit / 2 - 30 * torch.linalg.matrix_rank(d) * std.log()

    prior = priors.OnOperator(priors.Gaussian(std=nn.Parameter(torch.tensor(1.0))), operator)
    found = estimation.EM()(ts.Model(operators.Identity(6), likelihoods.Gaussian(0.5), prior)(y))
    close(found.values["prior.std"], best(evidence, 1.0)[0], 3e-3)


def test_the_learned_mean_of_differences_is_the_slope():
    y = 0.7 * torch.arange(20.0) + torch.randn(50, 20).cumsum(-1)
    prior = priors.OnOperator(priors.Gaussian(learnable=True), operators.FiniteDifference(20))
    found = estimation.EM()(ts.Model(operators.Identity(20), likelihoods.Gaussian(0.01), prior)(y))
    close(
        torch.stack(list(found.values.values())),
        [y.diff().mean().item(), y.diff().std(correction=0).item()],
        1e-3,
    )


def test_a_sparse_prior_and_exact_zeros():
    x = torch.linspace(-12, 12, 2401)
    y = torch.distributions.Laplace(0.0, 0.5).sample((400, 1)) + 0.2 * torch.randn(400, 1)
    fits = Normal(x, 0.2).log_prob(y).exp()
    model = ts.Model(operators.Identity(1), likelihoods.Gaussian(0.2), priors.L1(learnable=True))
    found = estimation.SAEM(45, sampler=ts.samplers.MALA(num_chains=4))(model(y))
    close(
        found.values["prior.weight"],
        best(lambda w: (fits @ (w * (-w * x.abs()).exp())).log().sum(), 1.0)[0],
        0.03,
    )

    y = (torch.rand(400, 1) < 0.2) * (3 * torch.randn(400, 1)) + 0.2 * torch.randn(400, 1)
    model = ts.Model(
        operators.Identity(1), likelihoods.Gaussian(0.2), priors.BernoulliGaussian(0.5, learnable=True)
    )
    found = estimation.SAEM(45)(model(y))

    def evidence(odds, std):
        on, off = Normal(0, (std**2 + 0.04).sqrt()).log_prob(y).exp(), Normal(0, 0.2).log_prob(y).exp()
        return ((odds * on + off) / (1 + odds)).log().sum()

    odds, std = best(evidence, 0.25, 3.0)
    close(
        torch.stack([found.values["prior.p_nonzero"], found.values["prior.std"] / std]),
        [odds / (1 + odds), 1],
        0.02,
    )


class Shifted(nn.Module):
    """x ~ N(centre, 1) and y ~ N(x, 1), for 200 values of y whose mean is 5."""

    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return -((x - self.centre).square() + (x - torch.linspace(4, 6, 200)).square()).sum(-1) / 2


def test_a_module_as_the_joint_density():
    found = estimation.SAEM(60, sampler=ts.samplers.HMC(warmup=40))(Shifted(), torch.zeros(8, 200))
    close(found.values["centre"], 5.0, 0.02)


@pytest.mark.filterwarnings("ignore:Some chains accept")
@pytest.mark.parametrize("form", [estimation.SAEM, estimation.MonteCarloEM])
def test_a_dead_sampler_raises_and_changes_nothing(form):
    module = Shifted()
    with pytest.raises(ValueError, match="accepts none"):
        form(sampler=ts.samplers.MALA(20, 0, step_size=50.0))(module, torch.ones(2, 200))
    assert module.centre == 0


def test_a_slow_start_is_not_convergence():
    model, y, _ = two_scales(operators.Convolution(torch.tensor([0.2, 0.6, 0.3]), 64), 4)
    model.likelihood.std = 0.005
    with pytest.warns(ts.ConvergenceWarning, match="still moving"):
        assert not estimation.EM(25)(model(y)).converged


def one_scale(name, start):
    """y = x + noise, with deviations of 1 and 0.8, one of which is learned; and its likeliest value."""
    y = torch.randn(1000)
    y = 1.64**0.5 * y / y.square().mean().sqrt()
    stds = {"prior": 1.0, "likelihood": 0.8}
    right = stds[name]
    stds[name] = nn.Parameter(torch.tensor(start * right))
    noise = likelihoods.Gaussian(stds["likelihood"])
    return ts.Model(operators.Identity(1000), noise, priors.Gaussian(std=stds["prior"]))(y), right


@pytest.mark.parametrize("name", ["likelihood", "prior"])
@pytest.mark.parametrize(
    ("estimator", "tolerance"),
    [
        (estimation.EM(), 0.01),
        (estimation.MonteCarloEM(24), 0.06),
        pytest.param(estimation.SAEM(90), 0.08, marks=pytest.mark.slow),
    ],
    ids=["EM", "MCEM", "SAEM"],
)
def test_from_a_scale_fifty_times_too_small(estimator, tolerance, name, float32):
    posterior, right = one_scale(name, 0.02)
    found = estimator(posterior)
    assert found.converged
    close(found.values[f"{name}.std"] / right, 1.0, tolerance)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_creeping_mean_is_learned_in_any_units(unit, float32):
    """The observations are independent normals, so their own mean is the answer. A narrow prior makes EM creep."""
    y = unit * (3 + 4 * torch.randn(200))
    prior = priors.Gaussian(mean=nn.Parameter(torch.tensor(0.0)), std=0.5 * unit)
    found = estimation.EM()(ts.Model(operators.Identity(200), likelihoods.Gaussian(4 * unit), prior)(y))
    assert found.converged
    close(found.values["prior.mean"] / unit, y.mean() / unit, 0.05)


@pytest.mark.parametrize("estimator", [estimation.EM(), estimation.MonteCarloEM(24)], ids=["EM", "MCEM"])
@pytest.mark.parametrize("unit", [1e-8, 1e6])
def test_a_mean_and_two_scales_are_learned_together_in_any_units(estimator, unit, float32):
    """Each column of y measures one entry of x five times: a one-way layout, whose maximum has a closed form."""
    y = 3 + 2 * torch.randn(100) + torch.randn(5, 100)
    matrix = operators.Matrix(torch.eye(100).repeat(5, 1))
    noise = likelihoods.Gaussian(unit, learnable=True)
    found = estimator(
        ts.Model(matrix, noise, priors.Gaussian(std=4 * unit, learnable=True))(unit * y.flatten())
    )
    within = y.var(0).mean()
    between = y.mean(0).var(correction=0) - within / 5
    expected = {"prior.mean": y.mean(), "prior.std": between.sqrt(), "likelihood.std": within.sqrt()}
    for name, value in expected.items():
        close(found.values[name] / unit, value, 0.04)


def test_a_plateau_that_cannot_be_left_is_named():
    with pytest.warns(ts.ConvergenceWarning, match=r"likelihood\.std: the marginal likelihood is flat"):
        assert not estimation.MonteCarloEM(16)(one_scale("likelihood", 1e-6)[0]).converged


@pytest.mark.slow
def test_chains_that_hardly_move_are_not_convergence():
    sampler = ts.samplers.RandomWalkMetropolis(num_chains=2)
    with pytest.warns(ts.ConvergenceWarning, match="too slowly"):
        assert not estimation.SAEM(16, sampler=sampler)(one_scale("likelihood", 0.02)[0]).converged


def test_what_cannot_be_learned_is_named():
    def posterior(prior):
        return ts.Model(operators.Identity(2), likelihoods.Gaussian(), prior)(torch.ones(2))

    with pytest.raises(ValueError, match="learnable=True"):
        estimation.EM()(gaussian_model(torch.eye(2), 1.0, 1.0)(torch.ones(2)))
    with pytest.raises(ValueError, match=r"L1 is not Gaussian.*SAEM"):
        estimation.EM()(posterior(priors.L1(learnable=True)))
    with pytest.raises(ValueError, match="normaliser of a sum"):
        estimation.SAEM()(posterior(priors.L1(learnable=True) + priors.Gaussian()))
    with pytest.raises(ValueError, match="truncates"):
        estimation.SAEM()(
            posterior(priors.L1(learnable=True)), constraints=torch.distributions.constraints.positive
        )


@pytest.mark.parametrize("method", [ts.estimation.EM, ts.estimation.SAEM, ts.estimation.MonteCarloEM])
def test_a_model_built_in_inference_mode_is_refused_with_the_cause(method):
    with torch.inference_mode():
        noise = ts.likelihoods.Gaussian(learnable=True)
        model = ts.Model(ts.operators.Identity(4), noise, ts.priors.Gaussian(std=4.0))
        with pytest.raises(ValueError, match=r"likelihood\.std was made under torch\.inference_mode"):
            method()(model(torch.tensor([5.0, -5.0, 5.0, -5.0])))
