"""Sparse spike deconvolution with a Bernoulli-Gaussian prior: partially collapsed against plain Gibbs."""

import time
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job

_TITLES = {"plain": "Plain Gibbs", "collapsed": "Partially collapsed Gibbs"}
_LEAST_PROBABILITY = 0.02
_NUM_LAGS = 40


def run(config: DictConfig, folder: Path) -> float:
    """Return the error of the collapsed sampler's mean, in dB."""
    job = Job(config, folder)
    model, truth = _simulate(config.data)
    samplers = {name: job.prepare(instantiate(config.samplers[name])) for name in _TITLES}
    y = model.simulate(truth)
    posterior = model.to(job.device)(y.to(job.device))
    figure = Figure(figsize=(12, 7), layout="constrained")
    panels = figure.subplot_mosaic([["signal", "signal"], list(_TITLES), ["memory", "memory"]])
    panels["signal"].plot(y, color="grey", label="observed")
    panels["signal"].vlines(truth.nonzero()[:, 0], 0, truth[truth != 0], color="black", label="true spikes")
    panels["signal"].legend()
    metrics: dict[str, Any] = {}
    lines = [f"{'':27}{'error':>9}{'worst R-hat':>13}{'least ESS':>11}{'per s':>8}"]
    with job.logging():
        for name, sampler in samplers.items():
            began = time.perf_counter()
            draws = sampler(posterior, callbacks=job.callbacks(name))
            samples = draws.samples.cpu()
            row = _measure(samples, truth, time.perf_counter() - began) | {"converged": bool(draws.converged)}
            metrics |= {f"{name}/{key}": value for key, value in row.items()}
            lines.append(
                f"{_TITLES[name]:27}{row['nmse_db']:6.1f} dB{row['rhat']:13.2f}"
                f"{row['ess']:11.0f}{row['ess_per_second']:8.1f}"
            )
            _draw_support(panels[name], samples, truth, _TITLES[name])
            curves = ts.diagnostics.autocorrelation(_active(samples)).mean(0)[:_NUM_LAGS]
            panels["memory"].plot(curves.nan_to_num().amax(-1), label=_TITLES[name])
        panels["memory"].set(xlabel="lag, in sweeps", ylabel="largest autocorrelation")
        panels["memory"].legend()
        job.save(figure, metrics)
    job.conclude(lines)
    return metrics["collapsed/nmse_db"]


def _simulate(data: DictConfig) -> tuple[ts.Model, Tensor]:
    """Spikes from the prior, under a Ricker pulse as in seismic reflection."""
    size = checks.count("data.length", data.length)
    width = checks.positive("data.pulse_width", data.pulse_width)
    p_nonzero = checks.fraction("data.p_nonzero", data.p_nonzero)
    times = torch.arange(-round(4 * width), round(4 * width) + 1) / width
    pulse = ts.operators.Convolution((1 - times.square()) * (-times.square() / 2).exp(), size, "zeros")
    noise = ts.likelihoods.Gaussian(checks.positive("data.noise_std", data.noise_std))
    support = torch.randperm(size) < max(1, round(p_nonzero * size))
    return ts.Model(pulse, noise, ts.priors.BernoulliGaussian(p_nonzero)), support * torch.randn(size)


def _active(samples: Tensor) -> Tensor:
    """Mixing is judged on the entries that are not nearly always zero."""
    shares = (samples != 0).float().mean((0, 1))
    return samples[..., shares >= shares.max().clamp_max(_LEAST_PROBABILITY)]


def _measure(samples: Tensor, truth: Tensor, seconds: float) -> dict[str, Any]:
    active = _active(samples)
    ess = ts.diagnostics.ess(active).nan_to_num().min().item()
    return {
        "nmse_db": 10 * ((samples.mean((0, 1)) - truth).square().sum() / truth.square().sum()).log10().item(),
        "rhat": ts.diagnostics.rhat(active).nan_to_num(1, 99).max().item(),
        "ess": ess,
        "ess_per_second": ess / seconds,
    }


def _draw_support(axes: Axes, samples: Tensor, truth: Tensor, title: str) -> None:
    axes.imshow(
        (samples != 0).float().mean(1), cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest"
    )
    places = truth.nonzero()[:, 0]
    axes.plot(places, torch.full(places.shape, -0.9), "kv", markersize=4, clip_on=False)
    axes.set(title=f"{title}: probability of a spike (▼ true)", xlabel="sample", ylabel="chain")
