"""The cost of a sampler against the dimension, beside the rates that theory gives."""

import warnings
from pathlib import Path

import numpy as np
import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job


def run(config: DictConfig, folder: Path) -> float:
    """Return the largest difference between a measured exponent and its theory."""
    job = Job(config, folder)
    sizes = sorted({checks.count("dimensions", size) for size in config.dimensions})
    num_chains = checks.count("num_chains", config.num_chains)
    if len(sizes) < 2:
        raise ValueError(f"dimensions must hold at least two sizes, got {sizes}")
    samplers = {name: job.prepare(instantiate(settings)) for name, settings in config.samplers.items()}
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    metrics = {}
    lines = []
    errors = [0.0]
    axes = figure.subplots()
    with job.logging():
        for index, (name, sampler) in enumerate(samplers.items()):
            print(name, flush=True)
            costs = [_cost(sampler, torch.randn(num_chains, size, device=job.device)) for size in sizes]
            for size, cost in zip(sizes, costs, strict=True):
                job.writer.add_scalar(f"cost/{name}", cost, size)
                metrics[f"{name}/cost_at_{size}"] = cost
            metrics[f"{name}/exponent"] = exponent = float(np.polyfit(np.log(sizes), np.log(costs), 1)[0])
            label = f"{name}: N^{exponent:.2f}".replace("$", r"\$")
            axes.loglog(sizes, costs, "o", color=f"C{index}", label=label)
            lines.append(f"{name:12} cost grows as N^{exponent:.2f}")
            if (theory := config.theory.get(name)) is not None:
                line = costs[-1] * (np.array(sizes) / sizes[-1]) ** theory
                axes.loglog(sizes, line, "--", color=f"C{index}", label=f"theory: N^{theory:.2f}")
                lines[-1] += f"; theory says N^{theory:.2f}"
                errors.append(abs(exponent - theory))
        axes.set(
            xlabel="dimension N", ylabel="evaluations per independent move", title="A standard normal target"
        )
        axes.legend()
        job.save(figure, metrics)
    job.conclude(lines)
    return max(errors)


def _standard_normal(x: Tensor) -> Tensor:
    return -0.5 * x.square().sum(-1)


def _cost(sampler: ts.samplers.Sampler, exact_draws: Tensor) -> float:
    """Evaluations of the density until an entry's squared jumps add up to 2, as one between independent draws does.

    The optimal scalings are about this jump distance. Unlike an effective sample size, a short run measures it.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\w+ has not mixed", ts.ConvergenceWarning)
        draws = sampler(_standard_normal, exact_draws)
    steps = draws.stats["num_steps"].mean().item() if "num_steps" in draws.stats else 1
    return 2 * steps * draws.thinning / draws.samples.diff(dim=1).square().mean().item()
