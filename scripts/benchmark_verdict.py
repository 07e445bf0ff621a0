"""How often `converged` is wrong, on targets whose moments are known.

Each seed is one problem of a batch, with four chains from the library's own starts. After one warm-up, each sampler
makes a short run and a long one, so that many runs lie near the edge of the verdict. Trajectories are capped at
32 steps, since all seeds wait for the longest.
"""

import argparse
import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import timing
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily, Normal, constraints

import torchssim as ts
from torchssim.experiments.sampling.targets import SCHOOL_EFFECTS, SCHOOL_ERRORS, banana, eight_schools

NUM_CHAINS = 4
BAD_ERROR = 0.3
# A setting is good if its errors over the seeds are those of an ESS of 400, which is what Stan asks for.
GOOD_MEAN_ERROR = 0.05
GOOD_STD_ERROR = 0.1
ACCURATE_ERROR = 0.1

LogDensity = Callable[[Tensor], Tensor]


class Known(NamedTuple):
    """A log-density on vectors, or a distribution of one number; and the moments of each entry."""

    density: LogDensity | Distribution
    mean: Tensor
    std: Tensor


class Copies(Distribution):
    """One problem for each seed. It cannot be drawn from, so the starts know nothing of its modes."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(self, known: Known, num_seeds: int) -> None:
        super().__init__(torch.Size([num_seeds]), known.mean.shape, validate_args=False)
        self.example = known.mean
        self.density: Any = known.density

    def log_prob(self, value: Tensor) -> Tensor:
        return self.density(value)


def normal(size: int) -> Known:
    std = torch.logspace(-0.3, 0.3, size)
    return Known(lambda x: -(x / std).square().sum(-1) / 2, torch.zeros(size), std)


def correlated() -> Known:
    rotation, _ = torch.linalg.qr(torch.randn(20, 20))
    scales = torch.logspace(-1, 1, 20)
    whitening = rotation / scales
    return Known(
        lambda x: -(x @ whitening).square().sum(-1) / 2, torch.zeros(20), (rotation * scales).norm(dim=1)
    )


def funnel(size: int, width: float) -> Known:
    def log_prob(x: Tensor) -> Tensor:
        log_variance = x[..., 0]
        rest = x[..., 1:].square().sum(-1) * (-log_variance).exp() + (size - 1) * log_variance
        return -((log_variance / width).square() + rest) / 2

    return Known(log_prob, torch.zeros(size), torch.tensor([width] + (size - 1) * [math.exp(width**2 / 4)]))


def hierarchy(y: Tensor, errors: Tensor, scale: float, centred: bool) -> Known:
    """y ~ N(θ, errors²) and θ ~ N(μ, τ²), with μ ~ N(0, scale²) and τ half-Cauchy.

    The entries are μ, log τ, and θ or its z-scores.
    """

    def log_prob(x: Tensor) -> Tensor:
        mu, log_tau, theta = x.split([1, 1, len(y)], -1)
        groups = ((y - theta) / errors).square() + ((theta - mu) / log_tau.exp()).square() + 2 * log_tau
        top = -(mu / scale).square() / 2 - (log_tau.exp() / scale).square().log1p() + log_tau
        return top[..., 0] - groups.sum(-1) / 2

    # Given μ and τ the rest is Gaussian, so quadrature over those two gives every moment.
    grid = torch.cartesian_prod(scale * torch.linspace(-5, 5, 301), torch.linspace(-12, 6, 301)).double()
    mu, log_tau = grid.split(1, -1)
    tau = log_tau.exp()
    total = tau.square() + errors.square()
    evidence = Normal(mu, total.sqrt()).log_prob(y).sum(-1, keepdim=True)
    weights = (evidence - (mu / scale).square() / 2 - (tau / scale).square().log1p() + log_tau).softmax(0)
    z = tau * (y - mu) / total
    z_variance = errors.square() / total
    means = torch.cat([grid, mu + tau * z if centred else z], -1)
    variances = torch.cat([0 * grid, tau.square() * z_variance if centred else z_variance], -1)
    mean = (weights * means).sum(0)
    std = (weights * (variances + (means - mean).square())).sum(0).sqrt()
    return Known(log_prob if centred else eight_schools(y.device).log_prob, mean.float(), std.float())


def schools(centred: bool) -> Known:
    return hierarchy(torch.tensor(SCHOOL_EFFECTS), torch.tensor(SCHOOL_ERRORS), 5.0, centred)


def two_modes(distance: float) -> Known:
    modes = Normal(torch.tensor([10.0, 10.0 + distance]), 1.0)
    mixture = MixtureSameFamily(Categorical(torch.tensor([0.25, 0.75])), modes)
    return Known(mixture, mixture.mean[None], mixture.stddev[None])


def hidden_modes(size: int) -> Known:
    """Standard normal entries, but for one with modes at ±5."""

    def log_prob(x: Tensor) -> Tensor:
        odd = 5 * x[..., size // 3]
        return torch.logaddexp(odd + math.log(0.2), math.log(0.8) - odd) - x.square().sum(-1) / 2

    is_odd = torch.arange(size) == size // 3
    return Known(log_prob, -3.0 * is_odd, torch.where(is_odd, 17**0.5, 1.0))


def student(size: int, degrees: float) -> Known:
    std = torch.full((size,), (degrees / (degrees - 2)) ** 0.5)
    return Known(
        lambda x: -(degrees + 1) / 2 * (x.square() / degrees).log1p().sum(-1), torch.zeros(size), std
    )


def log_gamma() -> Known:
    shape = torch.tensor([0.5, 2.0])
    return Known(lambda x: (shape * x - x.exp()).sum(-1), shape.digamma(), shape.polygamma(1).sqrt())


TARGETS: dict[str, Callable[[], Known]] = {
    "Normal, 10": partial(normal, 10),
    "Correlated normal, 20": correlated,
    "Banana, 2": lambda: Known(
        banana(torch.device("cpu")).log_prob, torch.tensor([0.0, 0.5]), torch.tensor([1.0, 1.5]).sqrt()
    ),
    "Log-gamma, 2": log_gamma,
    "Student's t₃, 2": partial(student, 2, 3.0),
    "Student's t₅, 50": partial(student, 50, 5.0),
    "Mild funnel, 3": partial(funnel, 3, 1.0),
    "Neal's funnel, 10": partial(funnel, 10, 3.0),
    "Eight schools, non-centred, 10": partial(schools, centred=False),
    "Eight schools, centred, 10": partial(schools, centred=True),
    "Centred random effects, 42": lambda: hierarchy(1.09**0.5 * torch.randn(40), torch.ones(40), 1.0, True),
    "Two near modes, 1": partial(two_modes, 4.0),
    "Two far modes, 1": partial(two_modes, 12.0),
    "Normal, 3000": partial(normal, 3000),
    "Two modes in one entry of 1000": partial(hidden_modes, 1000),
}


class Method(NamedTuple):
    """A sampler, the length of its warm-up and of its short run, and the most entries that it is given."""

    build: Callable[..., ts.samplers.Sampler]
    length: int
    max_size: float = math.inf


def gibbs(*lengths: int, **settings: Any) -> ts.samplers.Sampler:
    blocks = {"first": ts.samplers.RandomWalkMetropolis(target_acceptance=0.44), "rest": ts.samplers.MALA()}
    return ts.samplers.Gibbs(*lengths, blocks=blocks, **settings)


METHODS = {
    "RandomWalkMetropolis": Method(ts.samplers.RandomWalkMetropolis, 800),
    "MetropolisHastings": Method(ts.samplers.MetropolisHastings, 800, max_size=50),
    "MALA": Method(ts.samplers.MALA, 500),
    "ULA": Method(ts.samplers.ULA, 800, max_size=50),
    "Gibbs": Method(gibbs, 200, max_size=10),
    "HMC": Method(partial(ts.samplers.HMC, max_steps=32), 150),
    "NUTS": Method(partial(ts.samplers.NUTS, max_depth=5), 100),
    "ManifoldMALA": Method(ts.samplers.ManifoldMALA, 200, max_size=3),
    "ManifoldHMC": Method(partial(ts.samplers.ManifoldHMC, num_steps=3), 40, max_size=2),
}
LONG_RUN = 4
LARGE = 1000
"""Targets with this many entries get a quarter of the seeds."""


def count(method: Method, known: Known, num_seeds: int) -> Counter[str]:
    """How many runs are of each kind, and how many of those were misjudged."""
    if len(known.mean) >= LARGE:
        num_seeds = math.ceil(num_seeds / 4)
    density = known.density
    target: Any = (
        density.expand((num_seeds,)) if isinstance(density, Distribution) else Copies(known, num_seeds)
    )
    init = None
    if method.build is gibbs:
        start = ts.samplers.MALA(num_chains=NUM_CHAINS).init(target)["position"]
        init = {"first": start[..., :1], "rest": start[..., 1:]}
        target = partial(lambda whole, variables: whole.log_prob(joined(variables)), target)
    counts: Counter[str] = Counter()
    for length in (method.length, LONG_RUN * method.length):
        draws = method.build(length, method.length, num_chains=NUM_CHAINS, store_samples=False)(target, init)
        init = draws.state
        mean_errors = ((joined(draws.mean).reshape(num_seeds, -1) - known.mean) / known.std).abs()
        std_errors = (joined(draws.std).reshape(num_seeds, -1) / known.std - 1).abs()
        is_good = typical(mean_errors) <= GOOD_MEAN_ERROR and typical(std_errors) <= GOOD_STD_ERROR
        kinds = {
            "good": torch.full((num_seeds,), is_good),
            "accurate": mean_errors.maximum(std_errors).amax(-1) <= ACCURATE_ERROR,
            "bad": ~(mean_errors.amax(-1) < BAD_ERROR),
        }
        counts["runs"] += num_seeds
        for kind, members in kinds.items():
            counts[kind] += int(members.sum())
            counts[f"{kind} misjudged"] += int((members & (draws.converged == (kind == "bad"))).sum())
    return counts


def joined(values: Any) -> Tensor:
    return torch.cat([values["first"], values["rest"]], -1) if isinstance(values, dict) else values


def typical(errors: Tensor) -> float:
    """The root mean square over the seeds, of the worst entry."""
    return errors.square().mean(0).sqrt().max().item()


def row(label: str, counts: Counter[str]) -> str:
    cells = [f"{counts[f'{kind} misjudged']} of {counts[kind]}" for kind in ("good", "accurate", "bad")]
    return f"| {label} | {counts['runs']} | {' | '.join(cells)} |"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--samplers", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = timing.start(__doc__, parser)
    torch.set_default_device(arguments.device)
    targets = {name: build() for name, build in TARGETS.items()}
    by_sampler: dict[str, Counter[str]] = {name: Counter() for name in arguments.samplers}
    by_target: dict[str, Counter[str]] = {name: Counter() for name in targets}
    for sampler in by_sampler:
        method = METHODS[sampler]
        for name, known in targets.items():
            if len(known.mean) > method.max_size or (method.build is gibbs and len(known.mean) == 1):
                continue
            torch.manual_seed(1)
            counts = count(method, known, arguments.seeds)
            print(row(f"{sampler}: {name}", counts), flush=True)
            by_sampler[sampler] += counts
            by_target[name] += counts
    print(
        "\n| | Runs | Good, but doubted | Accurate, but doubted | Off by 0.3 sd, but passed |\n|---|---|---|---|---|"
    )
    for label, counts in (by_target | by_sampler | {"All": sum(by_sampler.values(), Counter())}).items():
        print(row(label, counts))


if __name__ == "__main__":
    main()
