"""Identification of a sparse echo path that changes suddenly: every adaptive filter's misalignment over time."""

import time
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
from torchssim.experiments.data.echoes import coloured_noise, convolve, decibels, echo_path

_CHUNK = 50
_PER_PANEL = 6
_GOAL_DB = -20


def run(config: DictConfig, folder: Path) -> float:
    """Return the lowest mean misalignment of any filter, in dB."""
    job = Job(config, folder)
    paths, x, d = (tensor.to(job.device) for tensor in _simulate(config.data))
    names = list(config.filters if config.only is None else config.only)
    if not names:
        raise ValueError("only must name at least one filter")
    settings = {name: config.filters[checks.one_of("only", name, list(config.filters))] for name in names}
    filters = {
        name: job.prepare(instantiate(setting, num_taps=paths.shape[-1])).to(job.device)
        for name, setting in settings.items()
    }
    metrics: dict[str, Any] = {}
    curves = {}
    print(f"{'':24}{'samples to −20 dB':>18}{'after the change':>18}{'steady':>11}{'seconds':>9}")
    with job.logging():
        for name, engine in filters.items():
            engine.progress = False
            began = time.perf_counter()
            halves = _misalignment(engine, paths, x, d)
            curves[name] = curve = halves.flatten()
            reached = [
                int(half.argmax() + 1) * _CHUNK if half.any() else None for half in (halves < _GOAL_DB).int()
            ]
            row = {
                "samples_to_20_db": reached[0],
                "samples_to_recover": reached[1],
                "steady_db": halves[1, -max(halves.shape[1] // 8, 1) :].mean().item(),
                "mean_db": curve.mean().item(),
            }
            metrics |= {f"{name}/{key}": value for key, value in row.items() if value is not None}
            for index, value in enumerate(curve.tolist(), 1):
                job.writer.add_scalar(f"misalignment_db/{name}", value, index * _CHUNK)
            counts = "".join(f"{count or 'never':>18}" for count in reached)
            print(
                f"{name:24}{counts}{row['steady_db']:8.1f} dB{time.perf_counter() - began:9.1f}", flush=True
            )
        job.save(_draw(paths[:, 0].cpu(), curves), metrics)
    job.conclude([f"Misalignment is ‖taps − path‖² / ‖path‖², averaged over {x.shape[1]} trials."])
    return min(metrics[f"{name}/mean_db"] for name in names)


def _simulate(data: DictConfig) -> tuple[Tensor, Tensor, Tensor]:
    """The paths and the signals. The first axis is before and after the change, and the second is the trials."""
    num_taps, num_active, num_trials = (
        checks.count(f"data.{key}", data[key]) for key in ("num_taps", "num_active", "num_trials")
    )
    half = checks.count("data.length", data.length, 2 * _CHUNK) // (2 * _CHUNK) * _CHUNK
    if num_active > num_taps:
        raise ValueError(f"data.num_active must be at most data.num_taps, {num_taps}; got {num_active}")
    correlation = checks.fraction("data.correlation", data.correlation) if data.correlation else 0.0
    paths = torch.stack([echo_path(num_trials, num_taps, num_active) for _ in range(2)])
    x = coloured_noise(num_trials, 2 * half, correlation)
    echoes = convolve(x, paths)
    d = torch.stack([echoes[0, :, :half], echoes[1, :, half:]])
    noise = checks.positive("data.noise_std", data.noise_std) * torch.randn_like(d)
    return paths, torch.stack(x.split(half, -1)), d + noise


def _misalignment(engine: ts.filters.AdaptiveFilter, paths: Tensor, x: Tensor, d: Tensor) -> Tensor:
    """In dB after each chunk, ``(2, chunks)``. A filter that has diverged stays at +60 dB."""
    errors = torch.full((2, x.shape[-1] // _CHUNK), 1e6)
    state = None
    for half in range(2):
        for index, chunk in enumerate(zip(x[half].split(_CHUNK, -1), d[half].split(_CHUNK, -1), strict=True)):
            out = engine(*chunk, state)
            if out.diverged.any():
                return decibels(errors)
            errors[half, index], state = (out.taps - paths[half]).square().sum(-1).mean(), out.state
    return decibels(errors)


def _draw(paths: Tensor, curves: dict[str, Tensor]) -> Figure:
    """The first filter is in every panel, as the yardstick."""
    first, *others = curves
    groups = [
        others[start : start + _PER_PANEL - 1] for start in range(0, max(len(others), 1), _PER_PANEL - 1)
    ]
    figure = Figure(figsize=(12, 2 + 2.6 * len(groups)), layout="constrained")
    top, *panels = figure.subplots(1 + len(groups), height_ratios=[2] + [3] * len(groups))
    top.plot(paths.T, label=["before the change", "after"])
    top.set(xlabel="tap", title="The echo path of the first trial")
    top.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    samples = _CHUNK * torch.arange(1, len(curves[first]) + 1)
    for panel, group in zip(panels, groups, strict=True):
        for name in (first, *group):
            colour = "black" if name == first else None
            panel.plot(samples, curves[name], color=colour, label=name.replace("$", r"\$"))
        panel.set(xlabel="sample", ylabel="misalignment, dB", ylim=(None, 8))
        panel.grid(alpha=0.3)
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
