"""HMC transitions of 16 leapfrog steps: torchssim beside BlackJAX, with few chains and with many.

Run it with nothing else on the machine; it needs the `benchmarks` extra. docs/benchmarks.md has the method.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import sklearn.datasets
import torch
from timing import Work, empty_compile_cache, milliseconds_per_step, seconds, start
from torch import Tensor

import torchssim as ts
from torchssim.experiments.sampling import targets

NUM_STEPS = 16
DRAWS = 2000

Problem = tuple[targets.Target, Callable[[Any], Any], float, int]
"""Our target, the same log-density of one point in JAX, the step, and transitions times chains per timed run."""


def logistic(device: str) -> Problem:
    """scikit-learn's breast cancer table, standardised, with an intercept: 569 rows and 31 weights."""
    table, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    features = np.c_[(table - table.mean(0)) / table.std(0), np.ones(len(table))].astype(np.float32)
    target = targets.logistic_regression(
        *(torch.tensor(np.float32(a), device=device) for a in (features, labels))
    )
    signed = jnp.asarray(features * (2 * labels[:, None] - 1))
    return target, lambda w: jax.nn.log_sigmoid(signed @ w).sum() - 0.5 * w @ w, 0.05, 40_000


def eight_schools(device: str) -> Problem:
    y = jnp.asarray(targets.SCHOOL_EFFECTS)
    errors = jnp.asarray(targets.SCHOOL_ERRORS)

    def log_prob(x: Any) -> Any:
        mu = x[0]
        tau = jnp.exp(x[1])
        z = x[2:]
        schools = (((y - mu - tau * z) / errors) ** 2 + z**2).sum()
        return -0.5 * (schools + (mu / 5) ** 2) - jnp.log1p((tau / 5) ** 2) + x[1]

    return targets.eight_schools(torch.device(device)), log_prob, 0.25, 1_000_000


def peer(log_prob: Callable[[Any], Any], step_size: float, x: Tensor, count: int) -> Callable[[], Any]:
    """A whole run in one compiled scan over vectorised chains. It returns the draws and the acceptance rate."""
    kernel = blackjax.hmc(log_prob, step_size, jnp.ones(x.shape[1]), NUM_STEPS)

    def transition(state: Any, key: Any) -> Any:
        state, info = jax.vmap(kernel.step)(jax.random.split(key, len(x)), state)
        return state, (state.position, info.acceptance_rate)

    @jax.jit
    def run(position: Any) -> Any:
        keys = jax.random.split(jax.random.key(0), count)
        draws, rates = jax.lax.scan(transition, jax.vmap(kernel.init)(position), keys)[1]
        return draws, rates.mean()

    position = jnp.asarray(x.numpy(force=True))
    return lambda: jax.block_until_ready(run(position))


def compare(problem: Problem, num_chains: int, device: str, repeats: int, longest: int) -> None:
    """Print one row. Both start from the same draws of the target, and store every draw."""
    (log_prob, dimension), peer_log_prob, step_size, budget = problem
    count = max(50, min(longest, budget // num_chains))
    hmc = partial(ts.samplers.HMC, warmup=0, step_size=step_size, num_steps=NUM_STEPS, progress=False)
    x = hmc(20, step_size=step_size / 2)(log_prob, torch.zeros(num_chains, dimension, device=device)).state[
        "position"
    ]
    jobs: dict[str, tuple[Work, int]] = {
        "compiled": (partial(hmc(count).compile(), log_prob, x), count),
        "eager": (partial(hmc(20), log_prob, x), 20),
        "peer": (peer(peer_log_prob, step_size, x, count), count),
    }
    first = {name: seconds(jobs[name][0], device) for name in ("compiled", "peer")}
    times = milliseconds_per_step(jobs, device, repeats)
    compiling = [max(0, first[name] - times[name] * count / 1e3) for name in first]
    rates = jobs["compiled"][0]().acceptance_rate.mean(), jobs["peer"][0]()[1]
    print(
        f"{num_chains:7}{count:8}{times['compiled']:10.4f}{times['eager']:8.1f}{times['peer']:10.4f}"
        f"{times['peer'] / times['compiled']:7.2f}×{compiling[0]:8.1f} /{compiling[1]:4.1f}"
        f"{rates[0]:9.3f} /{rates[1]:6.3f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 64, 1024])
    parser.add_argument("--only", default="", help="run the problems whose name contains this")
    arguments = start(__doc__, parser)
    print(
        f"blackjax {blackjax.__version__}, jax {jax.__version__}. Milliseconds per transition of all chains."
    )
    with empty_compile_cache(), torch.no_grad():
        for build in (build for build in (logistic, eight_schools) if arguments.only in build.__name__):
            print(f"\n{build.__name__}")
            print(" chains   draws  compiled   eager  BlackJAX   ratio  compiling (s)       acceptance")
            problem = build(arguments.device)
            for num_chains in arguments.chains:
                compare(problem, num_chains, arguments.device, arguments.repeats, DRAWS)
            # The set-up and the verdict of a run take milliseconds, which only a run of few chains feels.
            compare(problem, min(arguments.chains), arguments.device, arguments.repeats, 5 * DRAWS)


if __name__ == "__main__":
    main()
