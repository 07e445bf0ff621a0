"""Supports beyond those of torch's own bijections, against Jacobians by autograd and known moments."""

import math

import pytest
import torch
from oracles import assert_mean, close, short_run
from torch import distributions
from torch.distributions import Categorical, MixtureSameFamily, constraints

import torchssim as ts
from torchssim._base.bijections import bijection

pytestmark = short_run


@pytest.mark.parametrize(
    "constraint",
    [
        constraints.lower_triangular,
        constraints.symmetric,
        constraints.lower_cholesky,
        constraints.positive_definite,
        ts.constraints.ordered,
        ts.constraints.positive_ordered,
    ],
    ids=str,
)
def test_the_inverse_and_the_jacobian(constraint):
    transform = bijection(constraint)
    x = torch.randn(6)
    y = transform(x)
    jacobian = torch.autograd.functional.jacobian(transform, x)
    if y.ndim == 2:
        jacobian = jacobian[tuple(torch.tril_indices(3, 3))]
    assert constraint.check(y)
    close(transform.inv(y), x)
    close(transform.log_abs_det_jacobian(x, y), jacobian.slogdet().logabsdet)


@pytest.mark.parametrize(
    "build",
    [
        lambda: distributions.Wishart(torch.tensor(5.0), torch.tensor([[1.0, 0.5], [0.5, 2.0]])),
        lambda: MixtureSameFamily(
            Categorical(torch.ones(2)), distributions.Gamma(torch.tensor([2.0, 5.0]), 1.0)
        ),
        lambda: MixtureSameFamily(
            Categorical(torch.ones(2)),
            distributions.Uniform(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 4.0])),
        ),
        lambda: distributions.Uniform(torch.tensor(1.0), 3.0),
    ],
    ids=["Wishart", "gammas", "uniforms", "uniform"],
)
def test_a_distribution_has_its_mean(build):
    target = build()
    assert_mean(ts.samplers.MALA(100, 60, num_chains=64)(target).samples, target.mean)


def test_ordered_variables_are_order_statistics():
    def log_prob(v):
        return -v["normal"].square().sum(-1) / 2 - v["exponential"].sum(-1)

    start = torch.tensor([0.5, 1.0]).expand(64, 2)
    supports = {"normal": ts.constraints.ordered, "exponential": ts.constraints.positive_ordered}
    draws = ts.samplers.MALA(150, 100)(log_prob, dict.fromkeys(supports, start), constraints=supports)
    assert_mean(draws.samples["normal"], torch.tensor([-1.0, 1.0]) / math.sqrt(math.pi))
    assert_mean(draws.samples["exponential"], torch.tensor([0.5, 1.5]))
    with pytest.raises(ValueError, match="outside Ordered"):
        ts.samplers.MALA()(lambda x: x.sum(-1), start.flip(-1), constraints=ts.constraints.ordered)
