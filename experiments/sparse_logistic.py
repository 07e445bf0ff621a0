"""Sparse logistic regression: each method's gap against passes and seconds, and the weights that survive."""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, write_table
from torchssim.io import Table, read_libsvm, read_table

_WEIGHTS = "weights.csv"
_FLOOR = 1e-14
_NUM_BARS = 20
_MAX_ROUNDED_VALUES = 9  # a number and its four neighbours on either side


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
    max_passes = checks.count("max_passes", config.max_passes)
    weight = checks.positive("weight", config.weight)
    if not methods:
        raise ValueError("methods must name at least one optimizer")
    if config.l1_ratio == 1 and ts.optim.SDCA in methods:
        print("SDCA needs a ridge, and is left out at l1_ratio=1.")
        methods.remove(ts.optim.SDCA)
    table = _read(config.data)
    y, classes = _two_classes(table)
    matrix, centre, scale = _design(table.features, config.data)
    size, width = table.features.shape
    prior = ts.priors.ElasticNet(weight * size, config.l1_ratio)
    model = ts.Model(ts.operators.Matrix(matrix), ts.likelihoods.Logistic(), prior)
    posterior = model.to(job.device)(y.to(job.device))
    solve = functools.partial(ts.optim.solve, posterior, intercept=bool(config.data.intercept))
    with torch.no_grad():
        best = solve(tolerance=1e-9, progress=config.progress and None)
        curves = {method.__name__: _trace(solve, method, max_passes, size) for method in methods}
    with job.logging():
        logits = model.operator(best.mode) + best.intercept
        energy = model.likelihood.energy(logits, posterior.y).sum() + prior.energy(best.mode)
        least = min(energy.item() / size, *(min(curve.objectives) for curve in curves.values()))
        mode = best.mode.cpu()
        predicted = (logits > 0).cpu()
        metrics: dict[str, Any] = {"objective": least, "converged": bool(best.converged)}
        metrics |= {
            "num_nonzero": int(mode.count_nonzero()),
            "accuracy": (predicted == y).double().mean().item(),
        }
        lines = [f"{'':22}{'passes':>7}{'seconds':>9}{'gap':>10}{'converged':>11}"]
        for name, curve in curves.items():
            for passes, objective in zip(curve.passes, curve.objectives, strict=True):
                job.writer.add_scalar(f"gap/{name}", objective - least, passes)
            gap = curve.objectives[-1] - least
            converged = bool(curve.solution.converged)
            metrics |= {
                f"{name}/gap": gap,
                f"{name}/passes": curve.passes[-1],
                f"{name}/seconds": curve.seconds[-1],
            }
            lines.append(f"{name:22}{curve.passes[-1]:7}{curve.seconds[-1]:9.2f}{gap:10.1e}{converged!s:>11}")
        raw = mode / scale  # in the units of the user's columns
        intercept = best.intercept.item() - (raw @ centre).item()
        rows = zip([*table.names, "(intercept)"], [*raw.tolist(), intercept], strict=True)
        write_table(folder / _WEIGHTS, [("feature", "weight"), *rows])
        job.save(_draw(curves, least, mode, table.names, classes[1]), metrics)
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
        features = torch.from_numpy(bundled.data)
        labels = torch.from_numpy(bundled.target).double()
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
    centre = torch.zeros(features.shape[1], dtype=torch.float64)
    scale = torch.ones_like(centre)
    if features.is_sparse or not data.standardize:
        return features, centre, scale
    constant = torch.tensor([_is_constant(column) for column in features.T])
    scale = features.std(0).where(~constant, 1)
    if not data.intercept:
        return features / scale, centre, scale
    centre = features.mean(0)
    return ((features - centre) / scale).where(~constant, 0), centre, scale


def _is_constant(column: Tensor) -> bool:
    """Whether it varies only by rounding, which standardising would blow up into a feature."""
    values = column.unique()
    span = values[-1] - values[0]
    size = values.abs().max()
    if span <= 1e-14 * size:
        return True
    if len(values) > _MAX_ROUNDED_VALUES:
        return False
    if size < 1e-12:  # what is left of a difference that should be zero: small multiples of a power of two
        units = values / values[values != 0].abs().min().log2().floor().sub(3).exp2()
        return bool((units - units.round()).abs().max() < 1e-4)
    # Computed in float32, or written with seven digits. Whole numbers, such as dates, are exact.
    return bool(span <= 1e-6 * size and (values != values.round()).any())


def _trace(solve: Callable[..., ts.optim.Solution], method: type, max_passes: int, num_rows: int) -> _Curve:
    points: list[tuple[int, float, float]] = []

    def record(progress: ts.callbacks.Progress) -> None:
        objective = progress.metrics["objective"].item() / num_rows
        points.append((progress.iteration, time.perf_counter() - began, objective))

    # The table says which methods did not converge.
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        solve(method, max_passes=1, progress=False)  # a first call loads code
        began = time.perf_counter()
        solution = solve(method, max_passes=max_passes, callbacks=[record], progress=False)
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
