"""Default NUTS, compiled, on seven small models, each in a new process and from an empty cache.

Run it with nothing else on the machine. docs/benchmarks.md has the method.
"""

import argparse
import os
import statistics
import time
import warnings
from pathlib import Path

import torch
from sampling_models import POSTERIORDB, SIMULATED, from_posteriordb
from timing import empty_compile_cache, in_new_process, start

import torchssim as ts

NUM_CHAINS = 4
REFERENCE = Path(os.environ.get("TORCHSSIM_REFERENCE", Path(__file__).parents[2] / "shared" / "reference"))


def sample(name: str, seed: int) -> tuple[float, float, str]:
    """The seconds, the least bulk ESS, and the back end."""
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    torch.manual_seed(seed)
    model = SIMULATED[name]() if name in SIMULATED else from_posteriordb(REFERENCE, name)[0]
    sampler = ts.samplers.NUTS(progress=False).compile()
    began = time.perf_counter()
    draws = sampler(model.log_prob, model.init(NUM_CHAINS), constraints=model.constraints)
    elapsed = time.perf_counter() - began
    least = min(float(ts.diagnostics.ess(values).min()) for values in draws.samples.values())
    return elapsed, least, " ".join(sampler.backend)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--only", default="", help="run the models whose name contains this")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = start(__doc__, parser)
    print(f"{'':42}{'seconds':>8}{'from the cache':>16}{'least ESS':>11}  back end")
    for name in [*(POSTERIORDB if REFERENCE.is_dir() else ()), *SIMULATED]:
        if arguments.only in name:
            cold = []
            cached = []
            for seed in range(arguments.seeds):
                with empty_compile_cache():
                    cold.append(in_new_process(sample, name, seed))
                    cached.append(in_new_process(sample, name, seed))
            first, again = (statistics.median(run[0] for run in runs) for runs in (cold, cached))
            least = statistics.median(run[1] for run in cold)
            print(f"{name:42}{first:8.1f}{again:16.1f}{least:11.0f}  {cold[0][2]}", flush=True)


if __name__ == "__main__":
    main()
