"""How long it takes to start: importing, and a compiled sampler's first step with an empty and a filled cache.

Run it with nothing else on the machine. docs/benchmarks.md has the method.
"""

import statistics
import subprocess
import sys

from timing import empty_compile_cache, start

IMPORT = "import time, torch; began = time.perf_counter(); {}; print(time.perf_counter() - began)"
FIRST_STEP = """
import sys, time, torch, torchssim as ts
began = time.perf_counter()
blur = ts.operators.Convolution(torch.ones(5, 5) / 25, (1, 256, 256))
model = ts.Model(blur, ts.likelihoods.Gaussian(0.01), ts.priors.TotalVariation(10.0)).to(sys.argv[1])
with torch.no_grad():
    ts.samplers.SKROCK(1, 0).compile()(model(torch.rand(1, 256, 256, device=sys.argv[1]))).mean.sum().item()
print(time.perf_counter() - began)
"""


def measured(program: str, *arguments: str) -> float:
    """What the program prints, in a new process."""
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True, check=True
    )
    return float(done.stdout)


def main() -> None:
    arguments = start(__doc__)
    for statement in ("import torchssim", "from torchssim import *"):
        median = statistics.median(measured(IMPORT.format(statement)) for _ in range(arguments.repeats))
        print(f"{statement}, after torch: {median:.2f} s")
    with empty_compile_cache():
        for cache in ("empty", "filled"):
            print(
                f"A first compiled SK-ROCK step, cache {cache}: {measured(FIRST_STEP, arguments.device):.1f} s"
            )


if __name__ == "__main__":
    main()
