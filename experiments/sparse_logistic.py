"""Sparse logistic regression: each method's gap against passes and seconds, and the weights that survive."""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim._base import checks
from torchssim.io import Table, read_libsvm, read_table

from .command.runtime import Job
from .command.tables import write_table

_WEIGHTS = "weights.csv"
_FLOOR, _NUM_BARS = 1e-14, 20


class _Curve(NamedTuple):
    passes: list[int]
    seconds: list[float]
    objectives: list[float]
    solution: ts.optim.Solution


def run(config: DictConfig, folder: Path) -> float:
    """Return the least objective: the mean loss plus the penalty."""
    job = Job(config, folder, (_WEIGHTS,))
    methods = [
        _method(name) for name in ([config.methods] if isinstance(config.methods, str) else config.methods)
    ]
    max_passes, weight = (
        checks.count("max_passes", config.max_passes),
        checks.positive("weight", config.weight),
    )
    if not methods:
        raise ValueError("methods must name at least one optimizer")
    if config.l1_ratio == 1 and ts.optim.SDCA in methods:
        print("SDCA needs a ridge, and is left out at l1_ratio=1.")
        methods.remove(ts.optim.SDCA)
    table = _read(config.data)
    y, classes = _two_classes(table)
    matrix, centre, scale = _design(table.features, config.data)
    size, width = table.features.shape
    ratios = torch.zeros(matrix.shape[1], dtype=torch.float64)  # the intercept has a slight ridge, and no ℓ1
    ratios[:width] = checks.as_tensor("l1_ratio", config.l1_ratio)
    weights = torch.full_like(ratios, weight * size)
    weights[width:] *= 0.1
    model = ts.Model(
        ts.operators.Matrix(matrix), ts.likelihoods.Logistic(), ts.priors.ElasticNet(weights, ratios)
    )
    posterior = model.to(job.device)(y.to(job.device))
    with torch.no_grad():
        best = ts.optim.solve(posterior, tolerance=1e-9, progress=config.progress and None)
        curves = {method.__name__: _trace(posterior, method, max_passes) for method in methods}
    with job.logging():
        least = min(posterior.energy(best.mode).item() / size, *(min(c.objectives) for c in curves.values()))
        mode, predicted = best.mode.cpu(), (model.operator(best.mode) > 0).cpu()
        metrics: dict[str, Any] = {"objective": least, "converged": bool(best.converged)}
        metrics |= {
            "num_nonzero": int(mode[:width].count_nonzero()),
            "accuracy": (predicted == y).double().mean().item(),
        }
        lines = [f"{'':22}{'passes':>7}{'seconds':>9}{'gap':>10}{'converged':>11}"]
        for name, curve in curves.items():
            for passes, objective in zip(curve.passes, curve.objectives, strict=True):
                job.writer.add_scalar(f"gap/{name}", objective - least, passes)
            gap, converged = curve.objectives[-1] - least, bool(curve.solution.converged)
            metrics |= {
                f"{name}/gap": gap,
                f"{name}/passes": curve.passes[-1],
                f"{name}/seconds": curve.seconds[-1],
            }
            lines.append(f"{name:22}{curve.passes[-1]:7}{curve.seconds[-1]:9.2f}{gap:10.1e}{converged!s:>11}")
        raw = mode[:width] / scale  # in the units of the user's columns
        intercept = (mode[width:].sum() - raw @ centre).item()
        rows = zip([*table.names, "(intercept)"], [*raw.tolist(), intercept], strict=True)
        write_table(folder / _WEIGHTS, [("feature", "weight"), *rows])
        job.save(_draw(curves, least, mode[:width], table.names, classes[1]), metrics)
    summary = f"{metrics['num_nonzero']} of {width} weights are not zero; {metrics['accuracy']:.1%} of the {size} rows"
    job.conclude(
        [*lines, "", f"{summary} are fitted. A positive weight speaks for the label {classes[1]!r}."]
    )
    return least


def _method(name: str) -> type:
    if name not in ts.optim.__all__:
        raise ValueError(f"methods: torchssim.optim has no {name!r}")
    return getattr(ts.optim, name)


def _read(data: DictConfig) -> Table:
    if data.path is None:
        from sklearn.datasets import load_breast_cancer

        bundled = load_breast_cancer()
        features, labels = torch.from_numpy(bundled.data), torch.from_numpy(bundled.target).double()
        return Table(
            features, labels, tuple(map(str, bundled.feature_names)), tuple(map(str, bundled.target_names))
        )
    try:
        if data.label is None:
            return read_libsvm(str(data.path))
        decimal = {"point": ".", "comma": ","}.get(data.decimal, data.decimal)
        settings = {"ignore": data.ignore, "separator": data.separator, "encoding": data.encoding}
        return read_table(str(data.path), str(data.label), decimal=decimal, **settings)
    except ValueError as error:
        hint = " For a table, name its column of labels with data.label." if data.label is None else ""
        hint = (
            " Here that is data.decimal=point or data.decimal=comma."
            if "give decimal" in str(error)
            else hint
        )
        raise ValueError(f"data.path: {str(error).rstrip('.?')}.{hint}") from None


def _two_classes(table: Table) -> tuple[Tensor, list[str]]:
    """The labels as 0 and 1, and what these stand for."""
    values = table.labels.unique().tolist()
    names = [table.classes[int(value)] if table.classes else f"{value:g}" for value in values]
    if len(values) != 2:
        raise ValueError(
            f"the labels must take two values, but take {len(values)}: {', '.join(map(repr, names[:6]))}"
        )
    return (table.labels == values[1]).double(), names


def _design(features: Tensor, data: DictConfig) -> tuple[Tensor, Tensor, Tensor]:
    """The matrix, and the centre and the scale that were taken out of each column."""
    ones = torch.ones(len(features), int(bool(data.intercept)), dtype=torch.float64)
    centre, scale = ones.new_zeros(features.shape[1]), ones.new_ones(features.shape[1])
    if features.is_sparse:
        return torch.cat([features, ones.to_sparse()], 1), centre, scale
    if data.standardize:
        centre = features.mean(0) if data.intercept else centre
        scale = features.std(0).where((features != features[0]).any(0), 1)
    return torch.cat([(features - centre) / scale, ones], 1), centre, scale


def _trace(posterior: ts.Posterior, method: type, max_passes: int) -> _Curve:
    points: list[tuple[int, float, float]] = []

    def record(progress: ts.callbacks.Progress) -> None:
        objective = progress.metrics["objective"].item() / len(posterior.y)
        points.append((progress.iteration, time.perf_counter() - began, objective))

    with warnings.catch_warnings(
        action="ignore", category=ts.ConvergenceWarning
    ):  # the table says which did not
        ts.optim.solve(posterior, method, max_passes=1, progress=False)  # a first call loads code
        began = time.perf_counter()
        solution = ts.optim.solve(
            posterior, method, max_passes=max_passes, callbacks=[record], progress=False
        )
    passes, seconds, objectives = zip(*points, strict=True)
    return _Curve(list(passes), list(seconds), list(objectives), solution)


def _draw(
    curves: dict[str, _Curve], least: float, mode: Tensor, names: tuple[str, ...], positive: str
) -> Figure:
    figure = Figure(figsize=(15, 5.5), layout="constrained")
    by_passes, by_seconds, bars = figure.subplots(1, 3, width_ratios=(3, 3, 2))
    for index, (name, curve) in enumerate(curves.items()):
        gaps = [max(objective - least, _FLOOR) for objective in curve.objectives]
        style = {"color": colormaps["tab10"](index % 10), "linestyle": ("-", "--", ":")[index // 10 % 3]}
        by_passes.semilogy(curve.passes, gaps, label=name, **style)
        by_seconds.semilogy(curve.seconds, gaps, **style)
    by_passes.set(xlabel="passes over the data", ylabel="gap to the least objective")
    by_seconds.set(xlabel="seconds")
    figure.legend(loc="outside lower center", ncols=6)
    largest = [index for index in mode.abs().argsort()[-_NUM_BARS:].tolist() if mode[index] != 0]
    bars.barh(range(len(largest)), mode[largest])
    bars.set_yticks(range(len(largest)), [names[index][:30] for index in largest], parse_math=False)
    bars.locator_params(axis="x", nbins=4)
    bars.set_title(f"Largest weights, for {positive[:20]!r}", parse_math=False)
    return figure
