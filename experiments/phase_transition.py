"""Where sparse recovery begins to succeed, measured and by state evolution."""

import copy
import warnings
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job
from torchssim.experiments.data import sensing

_SUCCESS = 1e-3
_THEORY_LAYERS = 300


def run(config: DictConfig, folder: Path) -> float:
    """Return the mean distance of the measured boundary from the predicted one, as a ratio M / N."""
    job = Job(config, folder)
    layer = job.prepare(instantiate(config.layer))
    data = config.data
    size = checks.count("data.size", data.size)
    steps = checks.count("data.grid", data.grid, minimum=2)
    noise = ts.likelihoods.Gaussian(checks.positive("data.noise_std", data.noise_std))
    ratios = (torch.arange(steps) + 0.5) / steps
    shares = 0.8 * ratios
    prior = ts.priors.BernoulliGaussian(shares[:, None, None])
    x = prior.sample((steps, checks.count("data.num_signals", data.num_signals), size)).to(job.device)
    # Failures are the subject here.
    with job.logging(), warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        columns = []
        for ratio in ratios.tolist():
            matrix = ts.operators.Matrix(sensing.random_matrix(max(1, round(ratio * size)), size))
            model = ts.Model(matrix, noise, prior).to(job.device)
            error = (layer(model(model.simulate(x))).mean - x).square().sum(-1)
            columns.append((error <= _SUCCESS * x.square().sum(-1).clamp_min(1)).float().mean(-1).cpu())
            job.writer.add_scalar("recovered", columns[-1].mean(), round(ratio * size))
        rates = torch.stack(columns, -1)
        measured = 1 - rates.mean(-1)
        predicted = _boundary(layer, noise.cpu(), shares)
        figure = Figure(figsize=(7.5, 5.5), layout="constrained")
        axes = figure.subplots()
        figure.colorbar(axes.pcolormesh(ratios, shares, rates, vmin=0, vmax=1), label="share recovered")
        axes.plot(predicted, shares, color="red", label="state evolution")
        axes.set(xlabel="measurements per entry", ylabel="non-zeros per entry")
        axes.set_title(f"{type(layer).__name__}, N = {size}")
        axes.legend(loc="upper left")
        metrics = {"boundary_error": (measured - predicted).abs().mean().item()}
        job.save(figure, metrics)
    job.conclude(
        [f"The measured boundary is within {metrics['boundary_error']:.3f} N measurements of theory."]
    )
    return metrics["boundary_error"]


def _boundary(layer: Any, noise: ts.likelihoods.Gaussian, shares: Tensor) -> Tensor:
    """For each share of non-zeros, the least ratio at which the predicted error is a success."""
    deep = copy.copy(layer)
    found = []
    deep.num_layers = max(layer.num_layers, _THEORY_LAYERS)
    ratios = torch.linspace(0.01, 1, 100)
    for share in shares.tolist():
        model = ts.Model(ts.operators.Identity(2), noise, ts.priors.BernoulliGaussian(share))
        errors = ts.layers.state_evolution(deep, model, ratio=ratios)[-1]
        found.append((errors > _SUCCESS * share).float().mean() + 0.005)
    return torch.stack(found)
