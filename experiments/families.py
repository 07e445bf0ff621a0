"""One sparse posterior through every family of engines: error, coverage and time, side by side."""

import time
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job
from torchssim.experiments.data import sensing

_LEVEL = 0.9


def run(config: DictConfig, folder: Path) -> float:
    """Return the least error, in dB."""
    job = Job(config, folder)
    data = config.data
    shape = checks.count("data.measurements", data.measurements), checks.count("data.size", data.size)
    noise = ts.likelihoods.Gaussian(checks.positive("data.noise_std", data.noise_std))
    prior = ts.priors.L1(checks.positive("data.weight", data.weight))
    model = ts.Model(ts.operators.Matrix(sensing.random_matrix(*shape)), noise, prior)
    engines = {name: job.prepare(instantiate(node)) for name, node in config.engines.items() if node}
    if not engines:
        raise ValueError("engines must hold at least one engine")
    posterior, x = sensing.draw(
        model, checks.count("data.num_signals", data.num_signals, minimum=2), job.device
    )
    rows: dict[str, dict[str, Any]] = {}
    with job.logging():
        for name, engine in engines.items():
            began = time.perf_counter()
            result = job.solve(name, engine, posterior, callbacks=job.callbacks(name))
            rows[name] = {"nmse_db": sensing.nmse(result, x), "seconds": time.perf_counter() - began}
            rows[name] |= {"converged": result.converged.float().mean().item()} | _coverage(result, x)
        job.save(_draw(rows), {f"{name}/{key}": v for name, row in rows.items() for key, v in row.items()})
    lines = [f"{'':20}{'NMSE':>10}{'90% intervals cover':>22}{'seconds':>9}{'converged':>11}"]
    for name, row in rows.items():
        covered = f"{row['coverage']:.1%} ± {row['coverage_error']:.1%}" if "coverage" in row else ""
        lines.append(
            f"{name:20}{row['nmse_db']:7.2f} dB{covered:>22}{row['seconds']:9.2f}{row['converged']:11.0%}"
        )
    job.conclude(lines)
    return min(row["nmse_db"] for row in rows.values())


def _coverage(result: Any, x: Tensor) -> dict[str, float]:
    """With its standard error over the signals, which are independent."""
    if not hasattr(result, "interval"):
        return {}
    lower, upper = result.interval(_LEVEL)
    shares = ((lower <= x) & (x <= upper)).float().mean(-1)
    return {"coverage": shares.mean().item(), "coverage_error": shares.std().item() / len(shares) ** 0.5}


def _draw(rows: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    error, coverage, seconds = figure.subplots(1, 3, sharey=True)
    for index, row in enumerate(rows.values()):
        error.plot(row["nmse_db"], index, "o", color=f"C{index}")
        seconds.barh(index, row["seconds"], color=f"C{index}", log=True)
        if "coverage" in row:
            coverage.errorbar(
                row["coverage"], index, xerr=2 * row["coverage_error"], fmt="o", color=f"C{index}"
            )
    coverage.axvline(_LEVEL, color="black", linestyle=":")
    error.set_yticks(range(len(rows)), list(rows), parse_math=False)
    error.invert_yaxis()
    error.set_xlabel("NMSE (dB)")
    coverage.set_xlabel("coverage of 90% intervals, ± 2 standard errors")
    seconds.set_xlabel("seconds, for all signals")
    for axes in (error, coverage):
        axes.grid(axis="y", alpha=0.3)
    return figure
