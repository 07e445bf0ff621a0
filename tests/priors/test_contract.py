"""What every prior must do. The prox is checked against its definition, and the energy against a formula."""

import numpy as np
import pytest
import torch
from oracles import array, close, exported, finite_difference, gradient

import torchssim as ts
from torchssim import priors

SHAPE = (2, 4, 3)


def variation(x):
    return np.hypot(np.diff(x, axis=1, append=x[:, -1:]), np.diff(x, axis=2, append=x[:, :, -1:]))


def huber(length, delta):
    return np.where(length <= delta, length**2 / 2, delta * (length - delta / 2)).sum()


def indicator(inside):
    return 0 if inside else np.inf


def shrinking_denoiser(x, sigma):
    """The posterior mean under a standard normal prior."""
    return x / (1 + sigma**2)


# name: (builder from one positive value, the energy at the value 0.7)
CASES = {
    "Gaussian": (lambda v: priors.Gaussian(0.5, v), lambda x: ((x - 0.5) ** 2).sum() / 0.98),
    "L1": (priors.L1, lambda x: 0.7 * abs(x).sum()),
    "GroupL1": (lambda v: priors.GroupL1(v, dim=1), lambda x: 0.7 * np.linalg.norm(x, axis=1).sum()),
    "ElasticNet": (lambda v: priors.ElasticNet(v, 0.25), lambda x: 0.7 * (abs(x) / 4 + 3 / 8 * x**2).sum()),
    "Huber": (lambda v: priors.Huber(2.0, v), lambda x: 2 * huber(abs(x), 0.7)),
    "NuclearNorm": (priors.NuclearNorm, lambda x: 0.7 * sum(np.linalg.norm(m, "nuc") for m in x)),
    "Box": (lambda v: priors.Box(-0.2, v), lambda x: indicator(x.min() >= -0.2 and x.max() <= 0.7)),
    "NonNegative": (lambda v: priors.NonNegative(), lambda x: indicator(x.min() >= 0)),
    "L1Ball": (lambda v: priors.L1Ball(5 * v), lambda x: indicator(abs(x).sum() <= 3.5 + 1e-12)),
    "TotalVariation": (priors.TotalVariation, lambda x: 0.7 * variation(x).sum()),
    "TotalVariation smooth": (
        lambda v: priors.TotalVariation(v, smoothing=0.5),
        lambda x: 1.4 * huber(variation(x), 0.5),
    ),
    "OnOperator": (
        lambda v: priors.OnOperator(priors.L1(v), ts.operators.FiniteDifference(SHAPE)),
        lambda x: 0.7 * (abs(np.diff(x, axis=1)).sum() + abs(np.diff(x, axis=2)).sum()),
    ),
    "OnOperator Fourier": (
        lambda v: priors.OnOperator(
            priors.L1(v * torch.tensor([0.0, 2.0, 1.0])), ts.operators.Fourier(SHAPE)
        ),
        lambda x: 0.7 * (abs(np.fft.fft2(x, norm="ortho")) * [0, 2, 1]).sum(),
    ),
    "Sum": (
        lambda v: priors.TotalVariation(v) + priors.NonNegative(),
        lambda x: 0.7 * variation(x).sum() + indicator(x.min() >= 0),
    ),
    "PlugAndPlay": (lambda v: priors.PlugAndPlay(shrinking_denoiser, v), lambda x: (x**2).sum() / 2.98),
}
every = pytest.mark.parametrize("name", CASES)


def test_every_exported_prior_has_a_case():
    """Atoms and densities that are not log-concave have no prox; test_normalizers.py and moments/ check those.

    The learned denoiser has no energy, and is checked in networks/.
    """
    names = {kind.__name__ for kind in exported(priors, priors.Prior) if not kind.has_atoms}
    assert names - set(CASES) == {"GaussianMixture", "ScalarDensity", "LearnedDenoiser"}


def test_energies_of_densities_without_a_prox():
    x, weights, means, stds = torch.randn(5), *torch.tensor([[0.3, 0.7], [-1.0, 0.5], [0.2, 2.0]])
    laws = torch.distributions
    mixture = laws.MixtureSameFamily(laws.Categorical(weights), laws.Normal(means, stds))
    for prior, law in (
        (priors.GaussianMixture(weights, means, stds), mixture),
        (priors.ScalarDensity(laws.StudentT(3.0)), laws.StudentT(3.0)),
    ):
        close(prior.energy(x), -law.log_prob(x).sum())
        close(gradient(prior.energy, x), finite_difference(prior.energy, x), 1e-6)


@pytest.mark.parametrize("name", [name for name in CASES if name != "PlugAndPlay"])
def test_energy_equals_its_formula(name):
    build, energy = CASES[name]
    x = torch.stack([torch.randn(SHAPE), 0.1 * torch.rand(SHAPE)])
    close(build(0.7).energy(x, event_ndim=3), [energy(problem) for problem in array(x)])
    close(build(0.7).energy(x[1]), energy(array(x[1])))


@every
def test_prox_beats_every_other_point(name):
    build, energy = CASES[name]
    x = torch.randn(SHAPE)
    u = build(0.7).prox(x, 0.4)

    def objective(point):
        return 0.4 * energy(array(point)) + (point - x).square().sum().item() / 2

    assert np.isfinite(objective(u))
    # Proxes of nearby points share the kinks and faces on which a wrong answer could hide.
    nearby = build(0.7).prox(x + 0.05 * torch.randn(50, *SHAPE), 0.4, event_ndim=3)
    others = [*nearby, *(u + 0.01 * torch.randn(50, *SHAPE)), 0.99 * u, 1.01 * u, torch.lerp(u, x, 0.01)]
    assert all(objective(v) >= objective(u) + (v - u).square().sum().item() / 2 - 1e-5 for v in others)


@every
def test_problems_have_their_own_step_and_stay_apart(name):
    prior, x, steps = CASES[name][0](0.7), torch.randn(2, *SHAPE), torch.tensor([0.1, 0.6])
    together = prior.prox(x, steps.reshape(2, 1, 1, 1), event_ndim=3)
    close(together, torch.stack([prior.prox(x[i], steps[i]) for i in range(2)]))


@every
def test_prox_gradients_match_finite_differences(name):
    x, direction, weights = torch.randn(3, *SHAPE)

    def loss(values):
        return (weights * CASES[name][0](values[0]).prox(x + values[1] * direction, values[2])).sum()

    values = torch.tensor([0.7, 0.0, 0.1])
    close(gradient(loss, values), finite_difference(loss, values, 1e-5), 2e-3)


@pytest.mark.parametrize(
    "name", [n for n in CASES if "Variation" not in n and n not in ("OnOperator", "Sum")]
)
@pytest.mark.parametrize("outer", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("inner", [torch.func.jacrev, torch.func.jacfwd])
def test_a_second_derivative_of_a_closed_form_prox_is_right_or_raises(name, outer, inner):
    x, direction = torch.randn(2, *SHAPE)
    slope = inner(lambda t: CASES[name][0](0.7).prox(x + t * direction, 0.5).sin().sum())
    zero = torch.zeros(())
    try:
        found = outer(slope)(zero)
    except RuntimeError as error:
        assert "The prox of NuclearNorm has no second derivative" in str(error)
    else:
        close(found, (slope(zero + 1e-6) - slope(zero - 1e-6)) / 2e-6, 1e-5)


@every
@pytest.mark.parametrize("fill", [0.0, 1.0])
def test_prox_gradient_is_finite_at_zeros_and_ties(name, fill, float32):
    value, x = torch.tensor(0.7, requires_grad=True), torch.full(SHAPE, fill, requires_grad=True)
    u = CASES[name][0](value).prox(x, 0.5)
    assert u.dtype == torch.float32
    assert all(g.isfinite().all() for g in torch.autograd.grad(u.sum(), (x, value), materialize_grads=True))


@every
def test_meta_device(name):
    x = torch.empty(SHAPE, device="meta", requires_grad=True)
    CASES[name][0](0.7).to("meta").prox(x, 0.5).sum().backward()
    assert x.grad.shape == SHAPE


@pytest.mark.parametrize("name", [n for n in CASES if n not in ("NonNegative", "Box")])
def test_a_negative_value_is_refused(name):
    with pytest.raises(ValueError, match=r"must be (positive|non-negative)"):
        CASES[name][0](-1.0)
