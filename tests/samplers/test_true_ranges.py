"""Distributions whose support is not the one that torch declares, in every place that takes a distribution."""

import math

import pytest
import torch
from oracles import close, seeded
from torch import distributions as dist

import torchssim as ts
from torchssim._base.supports import support_of


def transformed(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


def shifted_exponential():
    return transformed(dist.Exponential(1.0), dist.AffineTransform(2.0, 1.0))


def log_uniform():
    return transformed(dist.Uniform(1.0, 2.0), dist.ExpTransform())


def two_paretos():
    return dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.3, 0.7])), dist.Pareto(torch.tensor([1.0, 1.2]), 6.0)
    )


def two_boxes():
    boxes = dist.Uniform(torch.zeros(2, 2), torch.tensor([[1.0, 1.0], [2.0, 3.0]]))
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.2, 0.8])), dist.Independent(boxes, 1))


RANGES = {
    "shifted": (shifted_exponential, 2, math.inf),
    "log-uniform": (log_uniform, math.e, math.e**2),
    "mirrored": (lambda: transformed(dist.Gamma(3.0, 1.0), dist.AffineTransform(1.0, -2.0)), -math.inf, 1),
    "scaled": (lambda: transformed(dist.Beta(2.0, 3.0), dist.AffineTransform(2.0, 3.0)), 2, 5),
    "composed": (
        lambda: transformed(
            dist.Normal(0.0, 1.0),
            dist.ComposeTransform([dist.SigmoidTransform(), dist.AffineTransform(1.0, 4.0)]),
        ),
        1,
        5,
    ),
    "mixture": (two_paretos, 1, math.inf),
}


@pytest.mark.parametrize(("build", "lower", "upper"), RANGES.values(), ids=RANGES)
def test_the_true_range(build, lower, upper):
    support = support_of(build())
    assert (support.lower_bound.item(), support.upper_bound.item()) == pytest.approx((lower, upper))


@pytest.mark.parametrize("build", [two_boxes, *(build for build, *_ in RANGES.values())])
@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")  # the mixtures have steps
def test_as_a_target(build):
    target = build()
    exact = target.sample((20_000,))
    draws = ts.samplers.RandomWalkMetropolis(300, 150, num_chains=128)(target)
    assert ((draws.mean - exact.mean(0)).abs() < 0.1 * exact.std(0)).all()


@pytest.mark.parametrize("build", [shifted_exponential, log_uniform, two_paretos])
@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")
def test_as_a_hyperprior(build):
    """With x integrated out, y is normal with the variance 1 + std². Draws of the prior are weighted by that."""
    y = torch.tensor([0.5, -1.0, 2.0])
    stds = build().sample((100_000,))
    weights = dist.Normal(0, (1 + stds[:, None] ** 2).sqrt()).log_prob(y).sum(-1).softmax(0)
    model = ts.Model(
        ts.operators.Matrix(torch.eye(3)), ts.likelihoods.Gaussian(build()), ts.priors.Gaussian()
    )
    draws = ts.samplers.MALA(300, 150, num_chains=128)(model(y))
    assert draws.mean["likelihood.std"].item() == pytest.approx((weights @ stds).item(), rel=0.03)


def test_as_a_scalar_prior():
    energies = ts.priors.ScalarDensity(shifted_exponential()).energy(
        torch.tensor([[1.0], [3.5]]), event_ndim=1
    )
    assert energies.tolist() == [math.inf, 1.5]
    mixture = ts.priors.ScalarDensity(two_paretos())
    close(mixture.energy(torch.tensor([1.1])), -math.log(0.3 * 6 / 1.1**7))


def test_an_infinite_end_passes_no_gradient():
    scale = torch.tensor(3.0, requires_grad=True)
    support = support_of(transformed(dist.Pareto(2.0, 4.0), dist.AffineTransform(0.0, scale)))
    assert torch.autograd.grad(support.lower_bound, scale) == (2,)


@pytest.mark.parametrize("build", [shifted_exponential, lambda: dist.VonMises(0.0, 4.0)])
@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")
def test_a_checkpoint_in_the_coordinates_of_the_declared_support_carries_on(build, tmp_path):
    def interrupt(progress):
        if progress.phase == "sampling":
            raise KeyboardInterrupt

    sampler = ts.samplers.RandomWalkMetropolis(100, 30)
    start = torch.full((4,), 2.5)
    declared = {"constraints": build().support}
    whole = sampler(build(), start, generator=seeded(), **declared)
    sampler(
        build(), start, generator=seeded(), checkpoint=tmp_path / "run.pt", callbacks=[interrupt], **declared
    )
    with pytest.raises(ValueError, match="is of another target"):
        sampler(dist.Gamma(2.0, 1.0), start, checkpoint=tmp_path / "run.pt")
    assert torch.equal(sampler(build(), start, checkpoint=tmp_path / "run.pt").samples, whole.samples)


@pytest.mark.parametrize("is_hyperprior", [False, True])
@pytest.mark.filterwarnings("ignore::torchssim.ConvergenceWarning")
def test_a_state_whose_angle_has_gone_round_the_circle_carries_on(is_hyperprior):
    target = dist.VonMises(0.0, 4.0)
    start = torch.full((4,), 2 * math.pi)
    declared = target.support
    if is_hyperprior:
        model = ts.Model(
            ts.operators.Identity(3), ts.likelihoods.Gaussian(1.0), ts.priors.Gaussian(mean=target)
        )
        target = model(torch.full((3,), 2 * math.pi))
        start = {"x": start[:, None].expand(4, 3), "prior.mean": start}
        declared = {"prior.mean": declared}
    sampler = ts.samplers.RandomWalkMetropolis(10, 10)
    state = sampler(target, start, constraints=declared).state
    expected = sampler(target, state, constraints=declared).samples
    torch.testing.assert_close(sampler(target, state).samples, expected, rtol=0, atol=0)
