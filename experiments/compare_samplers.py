"""Samplers side by side on standard targets: effective draws per second and per gradient."""

import time
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from omegaconf import DictConfig

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job
from torchssim.experiments.sampling.targets import TARGETS, Target

Row = dict[str, Any]


def run(config: DictConfig, folder: Path) -> float:
    """Return the geometric mean of the effective draws per second."""
    job = Job(config, folder)
    targets = {name: TARGETS[checks.one_of("targets", name, TARGETS)](job.device) for name in config.targets}
    samplers = {name: job.prepare(instantiate(settings)) for name, settings in config.samplers.items()}
    num_chains = checks.count("num_chains", config.num_chains)
    if not (targets and samplers):
        raise ValueError("targets and samplers must each name at least one")
    rows: dict[tuple[str, str], Row] = {}
    with job.logging():
        for target_name, target in targets.items():
            for name, sampler in samplers.items():
                print(f"{name} on {target_name}", flush=True)
                rows[target_name, name] = _measure(job, sampler, target, num_chains, f"{target_name}/{name}")
        metrics = {
            f"{target}/{name}/{key}": value
            for (target, name), row in rows.items()
            for key, value in row.items()
        }
        job.save(_draw(rows, list(targets), list(samplers)), metrics)
    lines = [
        f"{target:15}{name:13}{row['ess']:9.0f}{row['ess_per_second']:9.0f}"
        f"{row['ess_per_gradient']:14.4f}  {row['converged']}"
        for (target, name), row in rows.items()
    ]
    job.conclude([f"{'':28}{'least ESS':>9}{'per s':>9}{'per gradient':>14}  converged", *lines])
    return torch.tensor([row["ess_per_second"] for row in rows.values()]).log().mean().exp().item()


def _measure(job: Job, sampler: ts.samplers.Sampler, target: Target, num_chains: int, label: str) -> Row:
    """Time and gradients are counted after warm-up. A random walk's density evaluations count as gradients."""
    began = [time.perf_counter()]

    def note_warmup(progress: ts.callbacks.Progress) -> None:
        if progress.phase == "warmup":
            began[0] = time.perf_counter()

    init = torch.randn(num_chains, target.dimension, device=job.device)
    draws = sampler(target.log_prob, init, callbacks=[*job.callbacks(label), note_warmup])
    ess = ts.diagnostics.ess(draws.samples).min().nan_to_num().item()
    seconds = time.perf_counter() - began[0]
    steps = draws.stats["num_steps"].mean().item() if "num_steps" in draws.stats else 1
    return {
        "ess": ess,
        "ess_per_second": ess / seconds,
        "ess_per_gradient": ess / (steps * num_chains * sampler.num_samples),
        "converged": bool(draws.converged),
    }


def _draw(rows: dict[tuple[str, str], Row], targets: list[str], samplers: list[str]) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    width = 0.8 / len(samplers)
    for axes, key in zip(figure.subplots(1, 2), ("ess_per_second", "ess_per_gradient"), strict=True):
        for (target, name), row in rows.items():
            place = targets.index(target) + (samplers.index(name) + 0.5) * width - 0.4
            axes.bar(
                place,
                row[key],
                width,
                color=f"C{samplers.index(name)}",
                hatch="" if row["converged"] else "//",
            )
        axes.set(
            yscale="log", title=f"Least effective sample size {key.removeprefix('ess_').replace('_', ' ')}"
        )
        axes.set_xticks(range(len(targets)), [name.replace("_", " ") for name in targets])
    keys = [Patch(color=f"C{index}", label=name.replace("$", r"\$")) for index, name in enumerate(samplers)]
    figure.legend(
        handles=[*keys, Patch(fill=False, hatch="//", label="not converged")], loc="outside right center"
    )
    return figure
