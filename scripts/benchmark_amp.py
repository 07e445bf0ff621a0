"""A layer of AMP and of VAMP beside its matrix products and a NumPy loop; a training step; a million unknowns.

Run it with nothing else on the machine. docs/benchmarks.md has the method.
"""

import functools
from typing import Any

import numpy as np
import torch
from timing import empty_compile_cache, milliseconds_per_step, seconds, start
from torch import Tensor

import torchssim as ts
from torchssim.experiments.data.sensing import nmse
from torchssim.training import EngineModule

SIZE = 500
MEASUREMENTS = 250
SIGNALS = 1000
SHARE = 0.1
NOISE = 2e-5
DEPTH = 100
USUAL_DEPTH = 20
SIDE = 1024


def numpy_denoiser(r: Any, tau: float) -> tuple[Any, float]:
    """The Bernoulli-Gaussian posterior's means, and its mean variance."""
    gain = 1 / (1 + tau)
    active = 1 / (1 + (1 - SHARE) / SHARE * (tau * gain) ** -0.5 * np.exp(-r * r * (gain / tau / 2)))
    mean = active * gain * r
    return mean, float(np.mean(active * gain * tau + (1 - active) * gain * r * mean))


def numpy_amp(matrix: Any, measurements: Any) -> Any:
    estimates = []
    for y in measurements:
        x = np.zeros(SIZE, y.dtype)
        z = np.zeros_like(y)
        var = SHARE
        tau = 1.0
        for _ in range(USUAL_DEPTH):
            z = y - matrix @ x + SIZE / MEASUREMENTS * var / tau * z
            tau = float(z @ z) / MEASUREMENTS
            x, var = numpy_denoiser(x + z @ matrix, tau)
        estimates.append(x)
    return np.stack(estimates)


def numpy_vamp(factors: Any, measurements: Any) -> Any:
    (left, values, right) = factors
    estimates = []
    for y in measurements:
        u = np.zeros(SIZE, y.dtype)
        w = SHARE
        rotated = y @ left
        for _ in range(USUAL_DEPTH):
            gains = values / (values**2 + NOISE / w)
            learned = float(gains @ values) / SIZE
            r = u + (gains * (rotated - values * (right @ u))) @ right / learned
            tau = w / learned - w
            x, var = numpy_denoiser(r, tau)
            u = (x - var / tau * r) / (1 - var / tau)
            w = var / (1 - var / tau)
        estimates.append(x)
    return np.stack(estimates)


def products(matrix: Tensor, x: Tensor) -> None:
    for _ in range(DEPTH):
        (x @ matrix.T) @ matrix


def layers(model: ts.Model, x: Tensor, y: Tensor, device: str, repeats: int) -> None:
    print(f"\nMilliseconds a layer for {SIGNALS} signals, set-up and result included.")
    print(
        f"        products  compiled   ratio  at {USUAL_DEPTH} layers    eager    NumPy  NMSE  NumPy's  compiling"
    )
    matrix = model.operator.matrix.numpy(force=True)
    peers = {
        ts.layers.AMP: functools.partial(numpy_amp, matrix, y.numpy(force=True)),
        ts.layers.VAMP: functools.partial(numpy_vamp, np.linalg.svd(matrix, False), y.numpy(force=True)),
    }
    for kind, peer in peers.items():
        deep, usual, eager = (
            functools.partial(layer, model(y))
            for layer in (kind(DEPTH).compile(), kind(USUAL_DEPTH).compile(), kind(USUAL_DEPTH))
        )
        compiling = seconds(usual, device)
        jobs = {
            "products": (functools.partial(products, model.operator.matrix, x), DEPTH),
            "deep": (deep, DEPTH),
            "usual": (usual, USUAL_DEPTH),
            "eager": (eager, USUAL_DEPTH),
        }
        ms = milliseconds_per_step(jobs, device, repeats)
        theirs = 10 * np.log10(np.sum((peer() - x.numpy(force=True)) ** 2) / x.square().sum().item())
        looped = 1e3 * seconds(peer, "cpu") / USUAL_DEPTH
        print(
            f"{kind.__name__:6}{ms['products']:10.2f}{ms['deep']:10.2f}{ms['deep'] / ms['products']:8.2f}"
            f"{ms['usual']:14.2f}{ms['eager']:9.2f}{looped:9.1f}{nmse(usual(), x):6.1f}{theirs:9.1f}{compiling:9.0f} s",
            flush=True,
        )


def training(model: ts.Model, x: Tensor, y: Tensor, device: str, repeats: int) -> None:
    print(f"\nMilliseconds for a training step of six layers on {SIGNALS} signals, with Adam.")
    print("                eager  compiled  compiling")
    for kind in (
        ts.layers.LISTA,
        functools.partial(ts.layers.LearnedAMP, threshold=1.14),
        ts.layers.LearnedVAMP,
    ):
        jobs = {}
        for name in ("eager", "compiled"):
            engine = kind(model, 6)
            module = EngineModule(model, engine.compile() if name == "compiled" else engine).to(device)
            optimizer = torch.optim.Adam(module.parameters(), 1e-3)

            def step(module: EngineModule = module, optimizer: torch.optim.Optimizer = optimizer) -> None:
                optimizer.zero_grad()
                module.loss(module(y), x).backward()
                optimizer.step()

            jobs[name], first = (step, 1), seconds(step, device)
        ms = milliseconds_per_step(jobs, device, repeats)
        print(f"{type(engine).__name__:12}{ms['eager']:9.0f}{ms['compiled']:10.0f}{first:9.0f} s", flush=True)


def matrix_free(device: str, repeats: int) -> None:
    shape = (1, SIDE, SIDE)
    fourier = ts.operators.Fourier(shape, torch.rand(SIDE, SIDE) < 0.3)
    operator = fourier @ ts.operators.Diagonal(torch.randn(shape).sign())
    prior = ts.priors.BernoulliGaussian(SHARE)
    model = ts.Model(operator, ts.likelihoods.Gaussian(NOISE**0.5), prior).to(device)
    x = prior.sample(shape, dtype=torch.complex64)
    work = functools.partial(ts.layers.VAMP(USUAL_DEPTH), model(model.simulate(x)))
    error = nmse(work(), x)
    ms = milliseconds_per_step({"vamp": (work, USUAL_DEPTH)}, device, min(repeats, 3))["vamp"]
    print(
        f"\nVAMP, {SIDE**2} complex unknowns from 30% of their spectrum: {ms:.0f} ms a layer, {error:.1f} dB."
    )


def main() -> None:
    arguments = start(__doc__)
    device = arguments.device
    repeats = arguments.repeats
    matrix = ts.operators.Matrix(torch.randn(MEASUREMENTS, SIZE) / MEASUREMENTS**0.5)
    model = ts.Model(matrix, ts.likelihoods.Gaussian(NOISE**0.5), ts.priors.BernoulliGaussian(SHARE)).to(
        device
    )
    x = model.prior.sample((SIGNALS, SIZE))
    y = model.simulate(x)
    with empty_compile_cache():
        layers(model, x, y, device, repeats)
        training(model, x, y, device, repeats)
        matrix_free(device, repeats)


if __name__ == "__main__":
    main()
