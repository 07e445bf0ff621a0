"""Marginals and log Z of a discrete model in a UAI or libDAI file."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim._base import checks
from torchssim.io._tokens import write_lines

from .command.choices import build
from .command.runtime import Job

_MARGINALS, _PARTITION = "marginals.MAR", "partition.PR"
_MAX_POINTS = 20_000
_DEMO_SIDE = 8


def run(config: DictConfig, folder: Path) -> float | None:
    """Return log₁₀ Z, which a sampler does not give."""
    job = Job(config, folder, (_MARGINALS, _PARTITION))
    graph, reference = _load(config.data)
    problem = graph.to(job.device)()
    if problem.batch_shape:
        raise ValueError(f"data.evidence holds {problem.batch_shape[0]} samples; this experiment takes one")
    engines = [job.prepare(build(config[key])) for key in ("method", "fallback") if config[key] is not None]
    if not engines or any(getattr(engine, "rule", "sum-product") != "sum-product" for engine in engines):
        raise ValueError("method must be an engine that gives marginals")
    with job.logging():
        residuals: dict[str, list[tuple[int, float]]] = {}
        for engine in engines:
            name = type(engine).__name__
            result = _solve(job, engine, problem, residuals)
            if getattr(result, "impossible", False):
                raise ValueError("the evidence is impossible: the model gives it probability zero")
            if result.converged:
                break
        marginals = result.marginals.cpu()
        metrics = {"converged": bool(result.converged), "used_fallback": engine is not engines[0]}
        figures, lines = _describe(name, result)
        lines.insert(
            0, f"{graph.num_variables} variables, {sum(len(g.variables) for g in problem.groups)} factors"
        )
        if reference is not None:
            distances = (marginals - reference).abs().sum(-1) / 2
            figures |= {
                "mean_total_variation": distances.mean().item(),
                "max_total_variation": distances.max().item(),
            }
            lines.append(
                f"Total variation from the reference: mean {distances.mean():.2g}, largest {distances.max():.2g}"
            )
        figure = _draw(name, marginals, graph.num_states, reference, residuals)
        ts.graphs.write_marginals(folder / _MARGINALS, marginals, graph.num_states)
        if "log10_partition" in figures:
            write_lines(folder / _PARTITION, ["PR", repr(figures["log10_partition"])])
        job.save(figure, metrics | {key: value for key, value in figures.items() if math.isfinite(value)})
    job.conclude(lines)
    return figures.get("log10_partition")


def _solve(job: Job, engine: Any, problem: Any, traces: dict[str, list[tuple[int, float]]]) -> Any:
    name = type(engine).__name__

    def follow(progress: Any) -> None:
        if "residual" in progress.metrics:
            traces.setdefault(name, []).append((progress.iteration, progress.metrics["residual"].item()))

    return engine(problem, callbacks=[*job.callbacks(name), follow])


def _describe(name: str, result: Any) -> tuple[dict[str, float], list[str]]:
    """Figures to store, and lines to print."""
    verdict = f"{name} {'converged' if result.converged else 'did NOT converge'}"
    if hasattr(result, "standard_error"):
        error = result.standard_error.max().item()
        return {"max_standard_error": error}, [verdict, f"Largest standard error  {error:.2g}"]
    log10 = result.log_partition.item() / math.log(10)
    lines = [f"{verdict} in {int(result.num_layers)} layers", f"Estimated log10 Z     {log10:.6g}"]
    return {"log10_partition": log10, "residual": result.residual.item()}, lines


def _load(data: DictConfig) -> tuple[ts.graphs.FactorGraph, Tensor | None]:
    """The graph, and the marginals to compare with."""
    if data.path is None:
        if data.evidence is not None or data.reference is not None:
            raise ValueError("data.evidence and data.reference need the model, as data.path")
        return _demonstration()
    path, limit = str(data.path), checks.count("data.max_entries", data.max_entries)
    if not path.lower().removesuffix(".gz").endswith(".fg"):
        graph = ts.graphs.read_uai(path, None if data.evidence is None else str(data.evidence), limit)
    elif data.evidence is None:
        graph = ts.graphs.read_fg(path, limit)
    else:
        raise ValueError("data.evidence goes with a UAI model, not with a libDAI file")
    if data.reference is None:
        return graph, None
    reference = ts.graphs.read_marginals(str(data.reference), limit)
    if reference.shape != (graph.num_variables, graph.max_states):
        raise ValueError(
            f"data.reference has {len(reference)} variables of up to {reference.shape[1]} states, but the model has "
            f"{graph.num_variables} of up to {graph.max_states}"
        )
    return graph, reference


def _demonstration() -> tuple[ts.graphs.FactorGraph, Tensor]:
    """A spin glass. With each row merged into one variable it is a chain, which gives the exact marginals."""
    side = _DEMO_SIDE
    couplings, field = 0.6 * torch.randn(2 * side * (side - 1)), 0.5 * torch.randn(side, side)
    graph = ts.graphs.ising((side, side), couplings, field).double()
    rows = graph.merge(torch.arange(side**2).view(side, side).tolist())
    return graph, rows.split(ts.layers.BeliefPropagation(side)(rows()).marginals)


def _draw(
    name: str,
    marginals: Tensor,
    counts: Tensor,
    reference: Tensor | None,
    residuals: dict[str, list[tuple[int, float]]],
) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    *first, certainty, comparison = figure.subplots(1, 3 if residuals else 2)
    for label, trace in residuals.items():
        layers, values = zip(*trace, strict=True)
        first[0].semilogy(layers, [max(value, 1e-16) for value in values], ".-", label=label)
        first[0].set(title="Largest disagreement of the beliefs", xlabel="layer")
        first[0].legend()
    certainty.hist(marginals.amax(-1).clamp_max(1), bins=40, range=(0, 1))
    certainty.set(title="Probability of the likeliest state", ylabel="variables")
    if reference is None:
        shown = marginals[:100]
        figure.colorbar(
            comparison.imshow(shown.T, aspect="auto", interpolation="nearest", vmin=0, vmax=1), ax=comparison
        )
        comparison.set(
            title=f"Marginals of the first {len(shown)} variables", xlabel="variable", ylabel="state"
        )
        comparison.locator_params(integer=True)
    else:
        used = torch.arange(marginals.shape[1]) < counts[:, None]
        step = int(used.sum()) // _MAX_POINTS + 1
        comparison.plot([0, 1], [0, 1], "k:")
        comparison.plot(reference[used][::step], marginals[used][::step], ".", alpha=0.6)
        comparison.set(title="Marginals", xlabel="reference", ylabel=name)
    return figure
