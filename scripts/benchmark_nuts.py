"""NUTS on eight schools, from a cold start: torchssim beside Pyro, NumPyro and nutpie.

Run it with nothing else on the machine; it needs the `benchmarks` extra. docs/benchmarks.md has the method.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from timing import empty_compile_cache, in_new_process, start
from torch.distributions import HalfCauchy, Normal, constraints

import torchssim as ts
from torchssim.experiments.sampling.targets import SCHOOL_EFFECTS, SCHOOL_ERRORS

NUM_CHAINS = 4
NUM_SAMPLES = 1000
WARMUP = 1000

Result = tuple[float, dict[str, Any]]
"""Seconds from the first call to the last draw, and the draws, ``(chains, draws, ...)``."""


def use_device(device: str) -> None:
    """A default device slows every operation down, so the CPU is left unnamed."""
    torch.set_default_device(None if device == "cpu" else device)


def ours(compiled: bool, device: str, seed: int) -> Result:
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    use_device(device)
    torch.manual_seed(seed)
    y = torch.tensor(SCHOOL_EFFECTS)
    errors = torch.tensor(SCHOOL_ERRORS)

    def log_prob(v: dict[str, torch.Tensor]) -> torch.Tensor:
        effects = v["mu"][:, None] + v["tau"][:, None] * v["z"]
        schools = Normal(effects, errors).log_prob(y) + Normal(0.0, 1.0).log_prob(v["z"])
        return schools.sum(-1) + Normal(0.0, 5.0).log_prob(v["mu"]) + HalfCauchy(5.0).log_prob(v["tau"])

    init = {"z": torch.zeros(NUM_CHAINS, 8), "mu": torch.zeros(NUM_CHAINS), "tau": torch.ones(NUM_CHAINS)}
    sampler = ts.samplers.NUTS(NUM_SAMPLES, WARMUP, progress=False)
    began = time.perf_counter()
    draws = (sampler.compile() if compiled else sampler)(
        log_prob, init, constraints={"tau": constraints.positive}
    )
    samples = {name: values.numpy(force=True) for name, values in draws.samples.items()}
    return time.perf_counter() - began, samples


def schools(library: Any, dist: Any, y: Any, errors: Any) -> None:
    """The model, in the words that Pyro and NumPyro share."""
    mu = library.sample("mu", dist.Normal(0.0, 5.0))
    tau = library.sample("tau", dist.HalfCauchy(5.0))
    z = library.sample("z", dist.Normal(0.0, 1.0).expand([8]).to_event(1))
    library.sample("y", dist.Normal(mu + tau * z, errors).to_event(1), obs=y)


def with_pyro(jit: bool, device: str, seed: int) -> Result:
    import pyro

    warnings.simplefilter("ignore", FutureWarning)  # torch has deprecated the JIT
    use_device(device)
    pyro.set_rng_seed(seed)
    y = torch.tensor(SCHOOL_EFFECTS)
    errors = torch.tensor(SCHOOL_ERRORS)
    began = time.perf_counter()
    chains = []
    for _ in range(NUM_CHAINS):
        kernel = pyro.infer.NUTS(
            lambda: schools(pyro, pyro.distributions, y, errors), jit_compile=jit, ignore_jit_warnings=True
        )
        run = pyro.infer.MCMC(kernel, NUM_SAMPLES, WARMUP, disable_progbar=True)
        run.run()
        chains.append(run.get_samples())
    samples = {name: torch.stack([chain[name] for chain in chains]).numpy(force=True) for name in chains[0]}
    return time.perf_counter() - began, samples


def with_numpyro(method: str, device: str, seed: int) -> Result:
    import jax
    import numpyro

    if method == "parallel":
        numpyro.set_host_device_count(NUM_CHAINS)
    y = np.float32(SCHOOL_EFFECTS)
    errors = np.float32(SCHOOL_ERRORS)
    began = time.perf_counter()
    kernel = numpyro.infer.NUTS(lambda: schools(numpyro, numpyro.distributions, y, errors))
    run = numpyro.infer.MCMC(
        kernel,
        num_warmup=WARMUP,
        num_samples=NUM_SAMPLES,
        num_chains=NUM_CHAINS,
        chain_method=method,
        progress_bar=False,
    )
    run.run(jax.random.key(seed))
    samples = {name: np.array(values) for name, values in run.get_samples(group_by_chain=True).items()}
    return time.perf_counter() - began, samples


def with_nutpie(_: None, device: str, seed: int) -> Result:
    """On a PyMC model, which Numba compiles. It runs on the CPU, in float64."""
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={os.environ['TORCHINDUCTOR_CACHE_DIR']}/pytensor"
    import nutpie
    import pymc

    began = time.perf_counter()
    with pymc.Model() as model:
        mu = pymc.Normal("mu", 0.0, 5.0)
        tau = pymc.HalfCauchy("tau", 5.0)
        z = pymc.Normal("z", 0.0, 1.0, shape=8)
        pymc.Normal("y", mu + tau * z, np.array(SCHOOL_ERRORS), observed=np.array(SCHOOL_EFFECTS))
    compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(
        compiled, draws=NUM_SAMPLES, tune=WARMUP, chains=NUM_CHAINS, seed=seed, progress_bar=False
    )
    samples = {name: np.array(trace.posterior[name]) for name in ("mu", "tau", "z")}
    return time.perf_counter() - began, samples


CONTENDERS: dict[str, tuple[Callable[..., Result], Any]] = {
    "torchssim, compiled": (ours, True),
    "torchssim, compiled, from the cache on disk": (ours, True),
    "torchssim, eager": (ours, False),
    "NumPyro, vectorised": (with_numpyro, "vectorized"),
    "NumPyro, sequential": (with_numpyro, "sequential"),
    "NumPyro, parallel": (with_numpyro, "parallel"),
    "nutpie": (with_nutpie, None),
    "nutpie, from the cache on disk": (with_nutpie, None),
    "Pyro": (with_pyro, False),
    "Pyro, with its JIT": (with_pyro, True),
}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "--only", nargs="+", default=[""], help="run the contenders whose name contains one of these"
    )
    parser.add_argument("--seeds", type=int, default=3)
    arguments = start(__doc__, parser)
    rows: dict[str, list[list[float]]] = {
        name: [] for name in CONTENDERS if any(part in name for part in arguments.only)
    }
    for seed in range(arguments.seeds):
        with empty_compile_cache():
            for name, runs in rows.items():
                function, setting = CONTENDERS[name]
                if seed and function is with_pyro:  # it takes minutes
                    continue
                elapsed, samples = in_new_process(function, setting, arguments.device, seed)
                least = min(
                    float(ts.diagnostics.ess(torch.from_numpy(values)).min()) for values in samples.values()
                )
                runs.append([elapsed, least, least / elapsed, samples["tau"].mean()])
    print(f"{'seconds':>8}{'least ESS':>11}{'ESS/s':>8}{'mean of tau':>13}")
    for name, runs in rows.items():
        print("{:8.2f}{:11.0f}{:8.1f}{:13.2f}".format(*np.median(runs, 0)), "", name)


if __name__ == "__main__":
    main()
