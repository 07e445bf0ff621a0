"""Marginals and log Z of a discrete model in a UAI, BIF or libDAI file."""

import math
import re
from importlib import resources
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, build, prefers, write_table
from torchssim.experiments.data import evidence

_MARGINALS = "marginals.MAR"
_PARTITION = "partition.PR"
_TABLE = "marginals.csv"
_MAX_POINTS = 20_000
_MAX_NAMED = 60
_DEMO_SIDE = 8


def run(config: DictConfig, folder: Path) -> float | None:
    """Return log₁₀ Z, which a sampler does not give."""
    job = Job(config, folder, (_MARGINALS, _PARTITION, _TABLE))
    graph, reference = _load(config.data)
    problem = graph.to(job.device)()
    if problem.batch_shape:
        raise ValueError(f"data.evidence holds {problem.batch_shape[0]} samples; this experiment takes one")
    tree = _junction_tree(config)
    engines = [job.prepare(build(config[key])) for key in ("method", "fallback") if config[key] is not None]
    if not engines or any(getattr(engine, "rule", "sum-product") != "sum-product" for engine in engines):
        raise ValueError("method must be an engine that gives marginals")
    lines = [f"{graph.num_variables} variables, {sum(len(g.variables) for g in problem.groups)} factors"]
    with job.logging():
        residuals: dict[str, list[tuple[int, float]]] = {}
        for engine in engines if tree is None else [tree, *engines]:
            name = type(engine).__name__
            try:
                result = _solve(job, engine, problem, residuals)
            except ts.layers.TooLarge as error:
                if engine is not tree:
                    raise
                reason = f"Exact inference needs {error.size}, and max_tree_entries is {error.limit}"
                if config.exact is True:
                    raise ValueError(f"{reason}. Raise that, or approximate with exact=auto") from None
                lines.append(reason)
                continue
            if getattr(result, "impossible", False):
                raise ValueError("the evidence is impossible: the model gives it probability zero")
            if result.converged:
                break
        marginals = result.marginals.cpu()
        metrics = {
            "exact": bool(result.exact),
            "converged": bool(result.converged),
            "used_fallback": engine not in (tree, engines[0]),
        }
        figures, verdict = _describe(name, result)
        lines += verdict
        if reference is not None:
            distances = (marginals - reference).abs().sum(-1) / 2
            figures |= {
                "mean_total_variation": distances.mean().item(),
                "max_total_variation": distances.max().item(),
            }
            lines.append(
                f"Total variation from the reference: mean {distances.mean():.2g}, largest {distances.max():.2g}"
            )
        figure = _draw(name, marginals, graph, reference, residuals)
        ts.graphs.write_marginals(folder / _MARGINALS, marginals, graph.num_states)
        if "log10_partition" in figures:
            with ts.io.atomic_write(folder / _PARTITION) as partial:
                partial.write_bytes(f"PR\n{figures['log10_partition']!r}\n".encode())
        if graph.state_labels:
            lines = [*_write_by_name(folder / _TABLE, graph.by_name(marginals)), "", *lines]
        job.save(figure, metrics | {key: value for key, value in figures.items() if math.isfinite(value)})
    job.conclude(lines)
    return figures.get("log10_partition")


def _junction_tree(config: DictConfig) -> ts.layers.JunctionTree | None:
    """The exact engine, unless the user has chosen or tuned the others."""
    is_wanted = prefers(config, "exact", method="belief_propagation")
    shipped = resources.files("torchssim.conf").joinpath("experiment", "uai.yaml").read_text("utf-8")
    if is_wanted and config.fallback != OmegaConf.create(shipped).fallback:
        if config.exact is True:
            raise ValueError("fallback and its keys have no effect with exact=true; leave one of them out")
        is_wanted = False
    default_limit = ts.layers.JunctionTree().max_entries
    limit = checks.count("max_tree_entries", config.get("max_tree_entries", default_limit))
    if not is_wanted and limit != default_limit:
        raise ValueError("max_tree_entries has no effect with exact=false, or once method or fallback is set")
    return ts.layers.JunctionTree(max_entries=limit) if is_wanted else None


def _write_by_name(path: Path, marginals: dict[str, dict[str, float]]) -> list[str]:
    """Write the table, and return its beginning as lines to print."""
    rows = [(variable, *pair) for variable, own in marginals.items() for pair in own.items()]
    write_table(path, [("variable", "state", "probability"), *rows])
    shown = list(marginals)[:_MAX_NAMED]
    width = max(map(len, shown))
    lines = [f"{v:{width}}  " + "  ".join(f"{s} {p:.4g}" for s, p in marginals[v].items()) for v in shown]
    if len(marginals) > len(shown):
        lines.append(f"and {len(marginals) - len(shown)} more in {_TABLE}")
    return lines


def _solve(job: Job, engine: Any, problem: Any, traces: dict[str, list[tuple[int, float]]]) -> Any:
    name = type(engine).__name__

    def follow(progress: Any) -> None:
        if "residual" in progress.metrics and not isinstance(engine, ts.layers.JunctionTree):
            traces.setdefault(name, []).append((progress.iteration, progress.metrics["residual"].item()))

    return engine(problem, callbacks=[*job.callbacks(name), follow])


def _describe(name: str, result: Any) -> tuple[dict[str, float], list[str]]:
    """Figures to store, and lines to print."""
    verdict = f"{name} {'converged' if result.converged else 'did NOT converge'}"
    if hasattr(result, "standard_error"):
        error = result.standard_error.max().item()
        return {"max_standard_error": error}, [
            verdict,
            f"The answer is approximate, with standard errors of up to {error:.2g}",
        ]
    log10 = result.log_partition.item() / math.log(10)
    if name != "JunctionTree":
        verdict += f" in {int(result.num_layers)} layers"
    if result.exact:
        lines = [verdict.replace("converged", "found the exact answer"), f"log10 Z  {log10:.6g}"]
    else:
        warning = "The answer is approximate, and convergence says nothing of its error"
        lines = [verdict, warning, f"Estimated log10 Z     {log10:.6g}"]
    return {"log10_partition": log10, "residual": result.residual.item()}, lines


def _load(data: DictConfig) -> tuple[ts.graphs.FactorGraph, Tensor | None]:
    """The graph, and the marginals to compare with."""
    if data.path is None:
        if data.evidence is not None or data.reference is not None:
            raise ValueError("data.evidence and data.reference need the model, as data.path")
        return _demonstration()
    path = str(data.path)
    limit = checks.count("data.max_entries", data.max_entries)
    suffix = Path(re.sub(r"(\.(gz|bz2|xz|txt))+$", "", path.lower())).suffix
    reader = {".bif": ts.graphs.read_bif, ".fg": ts.graphs.read_fg}.get(suffix)
    if reader is None and data.evidence is not None and evidence.is_file(data.evidence):
        graph = ts.graphs.read_uai(path, str(data.evidence), limit)
    else:
        graph = reader(path, limit) if reader else ts.graphs.read_uai(path, None, limit)
        if data.evidence is not None:
            evidence.observe(graph, data.evidence)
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
    couplings = 0.6 * torch.randn(2 * side * (side - 1))
    field = 0.5 * torch.randn(side, side)
    graph = ts.graphs.ising((side, side), couplings, field).double()
    rows = graph.merge(torch.arange(side**2).view(side, side).tolist())
    return graph, rows.split(ts.layers.BeliefPropagation(side)(rows()).marginals)


def _draw(
    name: str,
    marginals: Tensor,
    graph: ts.graphs.FactorGraph,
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
        if graph.labels and len(graph.labels) <= _MAX_NAMED:
            labels = [str(label)[:24] for label in graph.labels]
            comparison.set_xticks(
                range(len(labels)), labels, rotation=90, fontsize="x-small", parse_math=False
            )
    else:
        used = torch.arange(marginals.shape[1]) < graph.num_states[:, None]
        step = int(used.sum()) // _MAX_POINTS + 1
        comparison.plot([0, 1], [0, 1], "k:")
        comparison.plot(reference[used][::step], marginals[used][::step], ".", alpha=0.6)
        comparison.set(title="Marginals", xlabel="reference", ylabel=name)
    return figure
