"""Any prior, likelihood and engine, on a small simulated problem or on the user's own."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, build, build_prior, regression
from torchssim.experiments.data.sensing import nmse

_NUM_STEPS = 8
_NUM_SHOWN = 200
# The keys of `data` that serve only one of the two kinds of run, with their defaults.
_OF_SIMULATION = {"operator": "matrix", "measurements": 64, "gain": 5.0}
_OF_FILES: dict[str, Any] = {"label": None, "ignore": [], "decimal": None, "intercept": False}
_SIMULATED_SHAPE = (32,)


def run(config: DictConfig, folder: Path) -> float:
    """Return the error of the point estimate, in dB; for the user's own data, its misfit."""
    shape = checks.as_shape("data.shape", config.data.shape)
    has_files = any(config.data.get(key) is not None for key in ("path", "observed"))
    for key, default in (_OF_SIMULATION if has_files else _OF_FILES).items():
        if config.data.get(key, default) != default:
            raise ValueError(f"data.{key} has no effect {'with' if has_files else 'without'} data.path")
    if has_files:
        return regression.run(config, folder, None if shape == _SIMULATED_SHAPE else shape)
    return _simulate(config, folder, shape)


def _simulate(config: DictConfig, folder: Path, shape: tuple[int, ...]) -> float:
    job = Job(config, folder)
    prior = build_prior(config.prior, shape, weight=1.0)
    likelihood = build(config.likelihood)
    counts = getattr(likelihood, "link", None) == "identity"  # a rate must not be negative
    model = ts.Model(_operator(config.data, shape, counts), likelihood, prior)
    x = _signal(prior, shape).detach()
    x = (x.abs() if counts else x).to(job.device)
    engine = job.prepare(build(config.method, model=model.to(job.device))).to(job.device)
    posterior = model(model.simulate(x).detach())
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplots()
    with job.logging():
        metrics: dict[str, Any] = {}
        if config.get("estimator"):
            found = job.prepare(build(config.estimator))(posterior, callbacks=job.callbacks("estimator"))
            posterior = getattr(found, "posterior", posterior)
            metrics = _estimates(found, x)
        result = job.solve("method", engine, posterior, callbacks=job.callbacks("method"))
        metrics |= {"nmse_db": nmse(result, x), "converged": bool(result.converged)}
        axes.plot(_shown(x), "o", color="black", fillstyle="none", label="true")
        axes.plot(_shown(ts.PointEstimate()(result)), ".", label=type(engine).__name__)
        if hasattr(result, "interval") and getattr(result, "thinning", True):
            lower, upper = result.interval(0.9)
            metrics["coverage"] = ((lower.real <= x.real) & (x.real <= upper.real)).float().mean().item()
            axes.vlines(range(len(_shown(x))), _shown(lower), _shown(upper), label="90% interval")
        axes.set(
            xlabel="entry", title=f"{type(prior).__name__} prior, {type(likelihood).__name__} likelihood"
        )
        axes.legend()
        job.save(figure, metrics)
    job.conclude(
        [
            f"{name:20}{value if isinstance(value, bool) else f'{value:.4g}'}"
            for name, value in metrics.items()
        ]
    )
    return metrics["nmse_db"]


def _operator(data: DictConfig, shape: tuple[int, ...], positive: bool) -> ts.operators.Operator:
    kind = checks.one_of("data.operator", data.operator, ("matrix", "blur", "identity"))
    gain = checks.positive("data.gain", data.gain)
    size = math.prod(shape)
    if kind == "identity":
        return ts.operators.Diagonal(torch.full(shape, gain))
    if kind == "blur":
        kernel = torch.ones((3,) * max(1, len(shape) - 1))
        return ts.operators.Convolution(gain * kernel / kernel.sum(), shape)
    entries = gain * torch.randn(checks.count("data.measurements", data.measurements), size) / size**0.5
    matrix = ts.operators.Matrix(entries.abs() if positive else entries)
    if len(shape) == 1:
        return matrix
    return matrix @ ts.operators.Mask(torch.ones(shape, dtype=torch.bool))


def _signal(prior: Any, shape: tuple[int, ...]) -> Tensor:
    if hasattr(prior, "sample") and getattr(prior, "has_sample", True):
        return prior.sample(shape)
    size = math.prod(shape)
    levels = torch.rand(_NUM_STEPS) * (torch.arange(_NUM_STEPS) % 2)
    return levels[torch.arange(size) * _NUM_STEPS // size].reshape(shape)


def _estimates(found: Any, x: Tensor) -> dict[str, float]:
    if isinstance(found, ts.estimation.AnnealedEstimate):
        return {"annealed_nmse_db": nmse(found, x)}
    return regression.tuned_values(found)


def _shown(x: Tensor) -> Tensor:
    return x.real.flatten()[:_NUM_SHOWN].cpu()
