"""Standard targets, on which samplers are compared. Each maps ``(chains, N)`` to a log-density."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

# Rubin (1981), "Estimation in parallel randomized experiments": the coaching effects and their standard errors.
SCHOOL_EFFECTS = (28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0)
SCHOOL_ERRORS = (15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0)


class Target(NamedTuple):
    log_prob: Callable[[Tensor], Tensor]
    dimension: int


def gaussian(device: torch.device) -> Target:
    """20 correlated entries, whose principal standard deviations run from 0.1 to 10."""
    rotation, _ = torch.linalg.qr(torch.randn(20, 20, generator=torch.Generator().manual_seed(0)))
    whitening = (rotation / torch.logspace(-1, 1, 20)).to(device)
    return Target(lambda x: -0.5 * (x @ whitening).square().sum(-1), 20)


def banana(device: torch.device) -> Target:
    """A standard normal in two dimensions, bent along a parabola."""
    return Target(lambda x: -0.5 * (x[..., 0].square() + (x[..., 1] - x[..., 0].square() / 2).square()), 2)


def eight_schools(device: torch.device) -> Target:
    """The non-centred hierarchical model, over (μ, log τ, z), with μ ~ N(0, 5²) and τ half-Cauchy of scale 5."""
    y = torch.tensor(SCHOOL_EFFECTS, device=device)
    errors = torch.tensor(SCHOOL_ERRORS, device=device)

    def log_prob(x: Tensor) -> Tensor:
        mu, log_tau, z = x.split([1, 1, 8], -1)
        tau = log_tau.exp()
        schools = (((y - mu - tau * z) / errors).square() + z.square()).sum(-1, keepdim=True)
        return (-0.5 * (schools + (mu / 5).square()) - torch.log1p((tau / 5).square()) + log_tau)[..., 0]

    return Target(log_prob, 10)


def logistic_regression(features: Tensor, labels: Tensor) -> Target:
    """Weights with a standard normal prior, given labels 0 and 1."""
    signed = (features * (2 * labels[:, None] - 1)).T.contiguous()
    return Target(
        lambda w: nn.functional.logsigmoid(w @ signed).sum(-1) - 0.5 * w.square().sum(-1), len(signed)
    )


def logistic(device: torch.device) -> Target:
    """Logistic regression on 500 simulated rows of 25 correlated features."""
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(500, 25, generator=generator) + torch.randn(500, 1, generator=generator)
    odds = features @ torch.randn(25, generator=generator) / 2
    return logistic_regression(
        features.to(device), torch.bernoulli(odds.sigmoid(), generator=generator).to(device)
    )


TARGETS = {target.__name__: target for target in (gaussian, banana, eight_schools, logistic)}
