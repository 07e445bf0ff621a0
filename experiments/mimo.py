"""Detection of QAM symbols behind Rayleigh channels: expectation propagation against the linear MMSE detector."""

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


def run(config: DictConfig, folder: Path) -> float:
    """Return the detector's symbol error rate at the last signal-to-noise ratio."""
    job = Job(config, folder)
    data = config.data
    layer = job.prepare(instantiate(config.layer))
    count, receivers, senders = (
        checks.count(f"data.{key}", data[key]) for key in ("num_channels", "receivers", "transmitters")
    )
    levels = list(data.snr_db)
    if not levels or not all(isinstance(level, int | float) for level in levels):
        raise ValueError(f"data.snr_db must be a list of decibels, such as [14,20]; got {levels}")
    alphabet = ts.priors.FiniteAlphabet.qam(data.order).to(job.device)
    rates: dict[str, list[float]] = {"lmmse": [], "ep": []}
    metrics: dict[str, Any] = {}
    lines = [f"{'SNR':>8}{'LMMSE':>10}{type(layer).__name__:>24}"]
    with job.logging():
        for index, level in enumerate(levels):
            channels = torch.randn(count, receivers, senders, dtype=torch.complex64, device=job.device)
            noise = ts.likelihoods.Gaussian((senders * 10 ** (-level / 10)) ** 0.5)
            model = ts.Model(ts.operators.Matrix(channels), noise, alphabet).to(job.device)
            x = alphabet.sample((count, senders))
            y = model.simulate(x)
            for name, estimate in (("lmmse", _unbiased_lmmse(model, y)), ("ep", layer(model(y)).mean)):
                rates[name].append((alphabet.nearest(estimate) != x).float().mean().item())
                metrics[f"{name}/ser_at_{level:g}_db"] = rates[name][-1]
                job.writer.add_scalar(f"{name}/symbol_error_rate", rates[name][-1], index)
            lines.append(f"{level:5g} dB{rates['lmmse'][-1]:10.2e}{rates['ep'][-1]:24.2e}")
        figure = Figure(figsize=(7.5, 5), layout="constrained")
        axes = figure.subplots()
        for name, label in (("lmmse", "LMMSE"), ("ep", type(layer).__name__)):
            axes.semilogy(levels, [rate or float("nan") for rate in rates[name]], "o-", label=label)
        axes.set(xlabel="SNR at each receiver (dB)", ylabel="symbol error rate")
        axes.set_title(f"{data.order}-QAM, {senders} transmitters, {receivers} receivers")
        axes.grid(which="both", alpha=0.3)
        axes.legend()
        job.save(figure, metrics)
    job.conclude(lines)
    return rates["ep"][-1]


def _unbiased_lmmse(model: ts.Model, y: Tensor) -> Tensor:
    """The posterior mean for Gaussian symbols, with its shrinkage undone."""
    result = ts.layers.ExpectationPropagation(1)(
        ts.Model(model.operator, model.likelihood, ts.priors.Gaussian())(y)
    )
    return result.mean / (1 - result.var)
