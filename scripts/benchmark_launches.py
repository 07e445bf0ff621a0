"""How many kernels an eager iteration launches on a second device, and how often the host waits for that device.

They are counted on the simulated device, so they need no card and no quiet machine. docs/benchmarks.md has the method.
"""

import warnings
from collections.abc import Callable

import simulated_device
import torch

import torchssim as ts
from torchssim import layers, samplers

Case = Callable[[int], object]
"""Runs an engine for this many iterations."""

_FEW = 10
_MANY = 30


def deblurring() -> ts.Posterior:
    blur = ts.operators.Convolution(torch.ones(3, 3) / 9, (1, 16, 16))
    return ts.Model(blur, ts.likelihoods.Gaussian(0.1), ts.priors.TotalVariation(5.0))(torch.rand(1, 16, 16))


def sensing() -> ts.Posterior:
    matrix = ts.operators.Matrix(torch.randn(20, 40) / 20**0.5)
    model = ts.Model(matrix, ts.likelihoods.Gaussian(0.05), ts.priors.BernoulliGaussian())
    return model(model.simulate(model.prior.sample(40)))


def standard_normal(x: torch.Tensor) -> torch.Tensor:
    return -x.square().sum(-1) / 2


CASES: dict[str, Case] = {
    "SKROCK": lambda n: samplers.SKROCK(n, 0)(deblurring()),
    "MYULA": lambda n: samplers.MYULA(n, 0)(deblurring()),
    "FISTA": lambda n: layers.FISTA(n)(deblurring()),
    "PrimalDual": lambda n: layers.PrimalDual(n)(deblurring()),
    "ADMM": lambda n: layers.ADMM(n)(deblurring()),
    "AMP": lambda n: layers.AMP(n)(sensing()),
    "VAMP": lambda n: layers.VAMP(n)(sensing()),
    "BeliefPropagation": lambda n: layers.BeliefPropagation(n)(
        ts.graphs.ising((8, 8), 0.3)(torch.randn(64, 2))
    ),
    "MALA": lambda n: samplers.MALA(n, 50)(standard_normal, torch.randn(4, 10)),
    "HMC": lambda n: samplers.HMC(n, 50, num_steps=8)(standard_normal, torch.randn(4, 10)),
    "NUTS": lambda n: samplers.NUTS(n, 50)(standard_normal, torch.randn(4, 10)),
}


def per_iteration(case: Case) -> tuple[float, float]:
    """Launches and waits. The difference of two runs leaves out what a call costs once."""
    simulated_device.install()
    totals = []
    for count in (_FEW, _MANY):
        torch.manual_seed(0)
        simulated_device.counts.clear()
        with torch.device(simulated_device.NAME), torch.no_grad():
            case(count)
        totals.append(simulated_device.counts.copy())
    launches, waits = ((totals[1][kind] - totals[0][kind]) / (_MANY - _FEW) for kind in ("launches", "waits"))
    return launches, waits


def main() -> None:
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    print(f"{'':20}{'launches':>10}{'waits':>8}")
    for name, case in CASES.items():
        launches, waits = per_iteration(case)
        print(f"{name:20}{launches:10.0f}{max(waits, 0):8.1f}", flush=True)


if __name__ == "__main__":
    main()
