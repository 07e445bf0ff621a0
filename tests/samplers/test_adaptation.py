"""What warm-up learns, and the parts of the Hamiltonian and manifold kernels that an accept step would hide."""

import math

import pytest
import torch
from oracles import close, finite_difference, seeded, short_run
from torch.distributions import MultivariateNormal, Normal

import torchssim as ts
from torchssim import samplers

pytestmark = short_run


def correlated():
    return MultivariateNormal(
        torch.ones(3), torch.tensor([[4.0, 1.8, 0.0], [1.8, 1.0, 0.0], [0.0, 0.0, 0.01]])
    )


def normal(x):
    return -0.5 * x.square().sum(-1)


@pytest.mark.parametrize(
    ("sampler", "rate"),
    [
        (samplers.RandomWalkMetropolis, 0.234),
        (samplers.MALA, 0.574),
        (samplers.HMC, 0.651),
        (samplers.NUTS, 0.8),
    ],
)
def test_default_acceptance_rates(sampler, rate):
    assert abs(sampler(40, 150)(normal, torch.randn(64, 30)).acceptance_rate.mean() - rate) < 0.05


@pytest.mark.parametrize(
    ("sampler", "warmup"), [(samplers.RandomWalkMetropolis, 600), (samplers.MALA, 150), (samplers.NUTS, 100)]
)
def test_the_covariance_is_learned(sampler, warmup):
    factor = sampler(1, warmup, num_chains=64)(correlated()).state["tuning"]["factor"]
    ratios = torch.linalg.eigvalsh(factor.T @ correlated().precision_matrix @ factor)
    assert ratios.max() / ratios.min() < 1.6 and 0.5 < ratios.mean() < 1.5


def test_a_diagonal_mass_is_learned():
    scales = torch.tensor([0.01, 1.0, 30.0])
    state = samplers.HMC(1, 80, mass="diagonal")(lambda x: normal(x / scales), torch.zeros(8, 3)).state
    close(state["tuning"]["scale"], scales, 1e-6)


def test_chees_finds_the_widest_direction():
    """For a normal of width σ and a uniform share of T, the criterion peaks at T = 2.25σ."""
    scales = torch.tensor([10.0, 1.0, 1.0, 1.0])
    draws = samplers.HMC(1, 200, mass="identity")(lambda x: normal(x / scales), scales * torch.randn(256, 4))
    assert 15 < draws.state["tuning"]["duration"] < 30


def test_hmc_is_the_leapfrog_of_the_survey():
    mass, x = torch.tensor([4.0, 0.25, 100.0]), torch.randn(5, 3)
    draws = samplers.HMC(1, 0, step_size=0.3, num_steps=4, mass=mass)(correlated(), x, generator=seeded())
    p = mass.sqrt() * torch.randn(5, 3, generator=seeded())
    before = (p.square() / mass).sum(-1) / 2 - correlated().log_prob(x)
    for _ in range(4):
        p = p - 0.15 * (x - 1) @ correlated().precision_matrix
        x = x + 0.3 * p / mass
        p = p - 0.15 * (x - 1) @ correlated().precision_matrix
    after = (p.square() / mass).sum(-1) / 2 - correlated().log_prob(x)
    close(draws.acceptance_rate, (before - after).exp().clamp_max(1))


def test_mala_accepts_by_the_proposal_densities():
    covariance, x = torch.diag(torch.tensor([1.0, 0.5, 0.01])) + 0.005, correlated().sample((5,))

    def proposal(point):
        return MultivariateNormal(
            point - 0.1 * (point - 1) @ correlated().precision_matrix @ covariance, 0.2 * covariance
        )

    draws = samplers.MALA(1, 0, step_size=0.1, covariance=covariance)(correlated(), x, generator=seeded())
    new = proposal(x).mean + torch.randn(5, 3, generator=seeded()) @ proposal(x).scale_tril[0].T
    ratio = (
        correlated().log_prob(new)
        + proposal(new).log_prob(x)
        - correlated().log_prob(x)
        - proposal(x).log_prob(new)
    )
    close(draws.acceptance_rate, ratio.exp().clamp_max(1))


def test_nuts_turns_after_half_a_period():
    draws = samplers.NUTS(20, 0, step_size=0.1)(normal, torch.randn(16, 200))
    assert set(draws.sample_stats["num_steps"].unique().tolist()) <= {31.0, 63.0}  # π / 0.1 is 31.4


def test_divergences_are_counted_and_exported():
    with pytest.warns(ts.ConvergenceWarning, match="diverged"):
        draws = samplers.NUTS(10, 0, step_size=50.0)(normal, torch.ones(3, 4))
    assert draws.num_divergences.tolist() == [10] * 3
    assert draws.to_arviz().sample_stats["diverging"].values.all()


def test_a_saturated_tree_is_named():
    with pytest.warns(ts.ConvergenceWarning, match="max_depth"):
        samplers.NUTS(2, 0, step_size=1e-3, max_depth=7)(normal, torch.ones(2, 20))


def test_warm_up_leaves_a_small_state():
    sizes = [
        sum(t.numel() for t in samplers.NUTS(1, n)(normal, torch.zeros(8, 3)).state["tuning"].values())
        for n in (5, 60)
    ]
    assert sizes[0] == sizes[1]


def bent(x):
    return -0.5 * (x[..., 0].square() / 4 + (x[..., 1] - x[..., 0].square()).square()) - x[..., 1] ** 4 / 10


def softabs(point):
    values, vectors = torch.linalg.eigh(-torch.autograd.functional.hessian(bent, point))
    return vectors @ (values / torch.tanh(2 * values)).diag() @ vectors.T


def coupled(x):
    return torch.eye(2) + x.exp()[..., :, None] * x.exp()[..., None, :]


@pytest.mark.parametrize(("metric", "oracle"), [("softabs", softabs), (coupled, coupled)])
def test_the_drift_of_manifold_mala(metric, oracle):
    """G⁻¹∇log π + Γ, with Γᵢ = Σⱼ ∂ⱼ(G⁻¹)ᵢⱼ by finite differences."""
    x = torch.tensor([0.7, -0.4])
    sampler = samplers.ManifoldMALA(metric=metric, sharpness=2.0)
    drift = sampler.kernel(sampler._bind(bent, x[None], None, False)).state_at(x[None])["drift"][0]
    gamma = sum((oracle(x + h).inverse() - oracle(x - h).inverse()) @ h for h in 1e-6 * torch.eye(2)) / 2e-12
    close(drift, oracle(x).inverse() @ finite_difference(bent, x) + gamma, 1e-6)


def test_softabs_has_a_derivative_at_repeated_eigenvalues():
    draws = samplers.ManifoldMALA(5, 0, step_size=0.5)(
        lambda x: normal(x) - x.pow(4).sum(-1), torch.zeros(8, 3)
    )
    assert not draws.stats["failure"].any() and draws.acceptance_rate.mean() > 0.1


def test_the_fisher_metric_of_logistic_regression():
    matrix, x = torch.randn(20, 3), torch.randn(1, 3)
    model = ts.Model(ts.operators.Matrix(matrix), ts.likelihoods.Logistic(), ts.priors.Gaussian(std=2.0))
    sampler, p = samplers.ManifoldMALA(metric="fisher"), (matrix @ x[0]).sigmoid()
    metric = sampler.kernel(sampler._bind(model(torch.ones(20)), x, None, False)).metric(x)[0]
    close(metric, matrix.T @ ((p * (1 - p))[:, None] * matrix) + torch.eye(3) / 4)


def test_the_generalised_leapfrog_is_of_second_order():
    """A wrong force would leave an error in the energy that is of first order in the step, or larger."""
    x = torch.randn(200, 2) / 2

    def error(step):
        sampler = samplers.ManifoldHMC(1, 0, metric=coupled, step_size=step, num_steps=1)
        return (1 - sampler(bent, x, generator=seeded()).acceptance_rate).mean()

    assert math.log2(error(0.2) / error(0.1)) > 2.5


def test_bad_settings_are_named():
    for settings in (
        {"mass": "full"},
        {"mass": -torch.ones(2)},
        {"mass": torch.ones(2, 2)},
        {"max_depth": 0},
    ):
        with pytest.raises(ValueError, match=next(iter(settings))):
            samplers.NUTS(**settings)
    with pytest.raises(ValueError, match="has size 2, but a problem has 3"):
        samplers.HMC(mass=torch.ones(2))(correlated())
    with pytest.raises(ValueError, match="metric must give shape"):
        samplers.ManifoldMALA(metric=lambda x: x)(correlated())
    with pytest.raises(ValueError, match=r"impossible start.*metric"):
        samplers.ManifoldHMC(metric=lambda x: -torch.eye(3))(correlated())
    with pytest.raises(ValueError, match="metric='fisher' needs"):
        samplers.ManifoldMALA(metric="fisher")(Normal(0.0, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("num_steps", [1, 4])
def test_a_compiled_trajectory_equals_an_eager_one(num_steps):
    eager, compiled = (samplers.HMC(5, 0, step_size=0.2, num_steps=num_steps) for _ in range(2))
    x = torch.randn(3, 2)
    close(
        compiled.compile()(bent, x, generator=seeded()).samples,
        eager(bent, x, generator=seeded()).samples,
        1e-7,
    )
