"""Small models, written as users write them. Four take their data from posteriordb, and three simulate it."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    Categorical,
    Dirichlet,
    HalfCauchy,
    HalfNormal,
    MixtureSameFamily,
    Normal,
    constraints,
)

import torchssim as ts

Variables = dict[str, Tensor]


class Model(NamedTuple):
    """A log-density, one chain's start, and the constraints."""

    log_prob: Callable[[Variables], Tensor]
    start: dict[str, Any]
    constraints: dict[str, Any]

    def init(self, num_chains: int) -> Variables:
        values = {name: torch.as_tensor(value) for name, value in self.start.items()}
        return {name: value.expand(num_chains, *value.shape).clone() for name, value in values.items()}


def autoregression(data: dict[str, Any]) -> Model:
    order = data["K"]
    y = data["y"]
    lags = y.unfold(0, order, 1)[:-1].flip(-1)

    def log_prob(v: Variables) -> Tensor:
        fit = Normal(v["alpha"][:, None] + v["beta"] @ lags.T, v["sigma"][:, None]).log_prob(y[order:])
        wide = Normal(0.0, 10.0)
        prior = wide.log_prob(v["alpha"]) + wide.log_prob(v["beta"]).sum(-1)
        return fit.sum(-1) + prior + HalfCauchy(2.5).log_prob(v["sigma"])

    return Model(
        log_prob, {"alpha": 0.0, "beta": order * [0.0], "sigma": 1.0}, {"sigma": constraints.positive}
    )


def eight_schools(data: dict[str, Any]) -> Model:
    def log_prob(v: Variables) -> Tensor:
        fit = Normal(effects(v), data["sigma"]).log_prob(data["y"]) + Normal(0.0, 1.0).log_prob(v["z"])
        return fit.sum(-1) + Normal(0.0, 5.0).log_prob(v["mu"]) + HalfCauchy(5.0).log_prob(v["tau"])

    return Model(log_prob, {"z": 8 * [0.0], "mu": 0.0, "tau": 1.0}, {"tau": constraints.positive})


def effects(v: Variables) -> Tensor:
    """Those of the eight schools."""
    return v["mu"][..., None] + v["tau"][..., None] * v["z"]


def kid_scores(data: dict[str, Any]) -> Model:
    def log_prob(v: Variables) -> Tensor:
        line = v["beta"][:, :1] + v["beta"][:, 1:] * data["mom_iq"]
        fit = Normal(line, v["sigma"][:, None]).log_prob(data["kid_score"]).sum(-1)
        return fit + HalfCauchy(2.5).log_prob(v["sigma"])

    return Model(log_prob, {"beta": [0.0, 0.0], "sigma": 1.0}, {"sigma": constraints.positive})


def regression(data: dict[str, Any]) -> Model:
    def log_prob(v: Variables) -> Tensor:
        fit = Normal(v["beta"] @ data["X"].T, v["sigma"][:, None]).log_prob(data["y"]).sum(-1)
        return fit + Normal(0.0, 10.0).log_prob(v["beta"]).sum(-1) + HalfNormal(10.0).log_prob(v["sigma"])

    return Model(
        log_prob, {"beta": data["X"].shape[1] * [0.0], "sigma": 1.0}, {"sigma": constraints.positive}
    )


POSTERIORDB = {
    "arK-arK": autoregression,
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kid_scores,
    "sblrc-blr": regression,
}


def from_posteriordb(reference: Path, name: str) -> tuple[Model, dict[str, Any]]:
    """The model, and the mean and the deviation of each parameter in the reference draws."""
    record = json.loads((reference / "posteriordb" / f"{name}.json").read_text())
    dtype = torch.get_default_dtype()
    data = {k: torch.tensor(v, dtype=dtype) if isinstance(v, list) else v for k, v in record["data"].items()}
    return POSTERIORDB[name](data), record["reference"]


def garch(length: int = 200) -> Model:
    """GARCH(1,1), with a loop over time in Python. β is a share of what α leaves of 1."""
    noise = torch.randn(length, generator=torch.Generator().manual_seed(0))
    y = torch.empty(length)
    variance = 0.25
    for time in range(length):
        y[time] = 5 + math.sqrt(variance) * noise[time]
        variance = 1.5 + 0.5 * float(y[time] - 5) ** 2 + 0.3 * variance

    def log_prob(v: Variables) -> Tensor:
        beta = (1 - v["alpha"]) * v["share"]
        sigmas = [torch.full_like(beta, 0.5)]
        for time in range(1, length):
            shock = (y[time - 1] - v["mu"]) ** 2
            sigmas.append(torch.sqrt(v["omega"] + v["alpha"] * shock + beta * sigmas[-1] ** 2))
        fit = Normal(v["mu"][:, None], torch.stack(sigmas, -1)).log_prob(y).sum(-1)
        return fit + torch.log1p(-v["alpha"])

    unit = constraints.unit_interval
    start = {"mu": 0.0, "omega": 1.0, "alpha": 0.5, "share": 0.5}
    return Model(log_prob, start, {"omega": constraints.positive, "alpha": unit, "share": unit})


def hidden_markov(length: int = 200) -> Model:
    """Two states with normal emissions, summed out by the forward algorithm."""
    generator = torch.Generator().manual_seed(0)
    states = (torch.rand(length, generator=generator) < 0.15).cumsum(0) % 2
    y = 3.0 * states + torch.randn(length, generator=generator)

    def log_prob(v: Variables) -> Tensor:
        stay = v["stay"]
        moves = torch.stack([stay[:, 0], 1 - stay[:, 0], 1 - stay[:, 1], stay[:, 1]], -1).view(-1, 2, 2).log()
        emissions = Normal(v["means"][:, None], v["sigma"][:, None, None]).log_prob(y[:, None])
        forward = emissions[:, 0] - math.log(2)
        for time in range(1, length):
            forward = torch.logsumexp(forward[:, :, None] + moves, 1) + emissions[:, time]
        prior = Normal(0.0, 5.0).log_prob(v["means"]) + Beta(2.0, 2.0).log_prob(stay)
        return forward.logsumexp(-1) + prior.sum(-1) + HalfNormal(2.0).log_prob(v["sigma"])

    supports = {
        "means": ts.constraints.ordered,
        "stay": constraints.unit_interval,
        "sigma": constraints.positive,
    }
    return Model(log_prob, {"means": [-1.0, 1.0], "stay": [0.5, 0.5], "sigma": 1.0}, supports)


def gaussian_mixture(length: int = 1000) -> Model:
    """Three components, each with its own weight and scale."""
    generator = torch.Generator().manual_seed(0)
    y = 4.0 * torch.randint(-1, 2, (length,), generator=generator) + torch.randn(length, generator=generator)

    def log_prob(v: Variables) -> Tensor:
        mixture = MixtureSameFamily(
            Categorical(v["weights"][:, None]), Normal(v["means"][:, None], v["scales"][:, None])
        )
        prior = Normal(0.0, 5.0).log_prob(v["means"]) + HalfNormal(2.0).log_prob(v["scales"])
        return (
            mixture.log_prob(y).sum(-1)
            + prior.sum(-1)
            + Dirichlet(torch.full((3,), 2.0)).log_prob(v["weights"])
        )

    supports = {
        "means": ts.constraints.ordered,
        "scales": constraints.positive,
        "weights": constraints.simplex,
    }
    return Model(log_prob, {"means": [-3.0, 0.0, 3.0], "scales": 3 * [1.0], "weights": 3 * [1 / 3]}, supports)


SIMULATED = {"GARCH(1,1)": garch, "hidden Markov model": hidden_markov, "Gaussian mixture": gaussian_mixture}
