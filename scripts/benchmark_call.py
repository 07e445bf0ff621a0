"""What a call of a layer costs beside its iterations, on a problem so small that only Python's time counts.

Run it with nothing else on the machine. docs/benchmarks.md has the method.
"""

import functools
from collections.abc import Callable

import torch
from timing import milliseconds_per_step, start

import torchssim as ts

CALLS = 100
DEPTH = 21


def call(layer: ts.layers.Layer, model: ts.Model, y: torch.Tensor) -> None:
    with torch.no_grad():
        for _ in range(CALLS):
            layer(model(y))


def main() -> None:
    arguments = start(__doc__)
    operator = ts.operators.Matrix(torch.randn(25, 50) / 5)
    spikes = ts.Model(operator, ts.likelihoods.Gaussian(0.05), ts.priors.BernoulliGaussian())
    lasso = ts.Model(operator, ts.likelihoods.Gaussian(0.05), ts.priors.L1())
    y = spikes.simulate(spikes.prior.sample((4, 50))).to(arguments.device)
    cases: dict[str, tuple[Callable[[int], ts.layers.Layer], ts.Model]] = {
        "AMP": (ts.layers.AMP, spikes),
        "VAMP": (ts.layers.VAMP, spikes),
        "FISTA": (ts.layers.FISTA, lasso),
    }
    for name, (kind, model) in cases.items():
        model.to(arguments.device)
        jobs = {str(depth): (functools.partial(call, kind(depth), model, y), CALLS) for depth in (1, DEPTH)}
        one, deep = milliseconds_per_step(jobs, arguments.device, arguments.repeats).values()
        further = (deep - one) / (DEPTH - 1)
        print(
            f"{name}: a call with one layer {one:.2f} ms, each further layer {further:.3f} ms ({one / further:.1f}×)"
        )


if __name__ == "__main__":
    main()
