"""What ``experiment=custom`` does with a user's own A and y: a table of means and error bars."""

import math
import warnings
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_class
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim.experiments import Job, build, build_prior, write_table
from torchssim.experiments.data import measurements
from torchssim.experiments.data.scales import fit_scales

TABLE = "estimates.csv"
_NUM_PRINTED = 20
_NUM_SHOWN = 200
_NUM_NAMED = 40
_LEAST_SPARE_ROWS = 10
_REMEDY = "try another method, such as expectation_propagation or nuts"


def run(config: DictConfig, folder: Path, shape: tuple[int, ...] | None) -> float:
    """Return how badly the estimate fits y. ``shape`` is that of x, if it is no vector."""
    job = Job(config, folder, (TABLE,))
    data = measurements.load(config.data)
    model, metrics, notes = _model(config, data, shape or (len(data.names),))
    engine = job.prepare(build(config.method, model=model.to(job.device))).to(job.device)
    posterior = model(data.y.to(job.device))
    with job.logging():
        if config.get("estimator"):
            estimator = job.prepare(build(config.estimator))
            found = estimator(posterior, callbacks=job.callbacks("estimator"))
            posterior = getattr(found, "posterior", posterior)
            metrics |= tuned_values(found)
        result = job.solve("method", engine, posterior, callbacks=job.callbacks("method"))
        metrics |= tuned_values(result) | {"converged": bool(result.converged.all())}
        columns = {name: x.reshape(-1, len(data.names)).cpu() for name, x in _columns(result).items()}
        if not all(x.isfinite().all() for x in columns.values()):
            raise ValueError(f"{type(engine).__name__} diverged on this matrix; {_REMEDY}")
        fitted = posterior.operator(ts.PointEstimate()(result)).cpu()
        objective, value = _goodness(posterior, fitted)
        metrics[objective] = value
        if not metrics["converged"]:
            _warn(
                f"{type(engine).__name__} did not converge, so its table may be wrong. Run it longer, or {_REMEDY}."
            )
        elif isinstance(posterior.likelihood, ts.likelihoods.Gaussian):
            std = metrics.get("likelihood.std", posterior.likelihood.std)
            _check_noise((data.y - fitted).abs().square().mean().item(), std, data.matrix.shape)
        rows = _rows(columns, data.names, batched=data.y.ndim > 1)
        write_table(folder / TABLE, rows)
        job.save(_draw(columns, data, fitted), metrics)
    if "std" not in columns:
        notes.append(
            f"{type(engine).__name__} finds only the mode; method=expectation_propagation gives error bars."
        )
    if getattr(result, "pooled_var", False):
        notes.append(f"{type(engine).__name__} takes the data to say equally much about every entry.")
    figures = [
        f"{name:20}{value if isinstance(value, bool) else f'{value:.4g}'}" for name, value in metrics.items()
    ]
    size = f"{len(data.matrix)} measurements of {len(data.names)} unknowns"
    job.conclude([size, "", *_printed(rows), "", *figures, *notes])
    return value


def tuned_values(found: Any) -> dict[str, float]:
    """The single numbers that an estimator or an engine has fitted."""
    if isinstance(found, ts.estimation.WeightEstimate):
        values = {"prior.weight": found.weight}
    else:
        values = getattr(found, "values", {})
    return {name: x.item() for name, x in values.items() if x.numel() == 1 and not x.is_complex()}


def _model(
    config: DictConfig, data: ts.io.Measurements, shape: tuple[int, ...]
) -> tuple[ts.Model, dict[str, Any], list[str]]:
    """The model, the scales that it took from the data, and what to say of them."""
    if math.prod(shape) != len(data.names):
        raise ValueError(f"data.shape has {math.prod(shape)} entries, but A has {len(data.names)} columns")
    operator: ts.operators.Operator = ts.operators.Matrix(data.matrix)
    if len(shape) > 1:
        operator = operator @ ts.operators.Mask(torch.ones(shape, dtype=torch.bool))
    likelihood = build(config.likelihood)
    prior = build_prior(config.prior, shape, weight=1.0)
    metrics: dict[str, Any] = {}
    notes = []
    if data.classes:
        if len(data.classes) > 2 or not isinstance(
            likelihood, ts.likelihoods.Logistic | ts.likelihoods.Probit
        ):
            raise ValueError(
                f"y holds {len(data.classes)} different words, such as {data.classes[0]!r}. Measurements must be "
                "numbers, or two classes with likelihood=logistic or likelihood=probit"
            )
        notes.append(f"A positive Ax speaks for {data.classes[-1]!r}.")
    finds_noise = _lacks_scale(config.likelihood, ts.likelihoods.Gaussian)
    finds_prior = _lacks_scale(config.prior, ts.priors.Gaussian)
    if not isinstance(likelihood, ts.likelihoods.Gaussian):
        notes += ["prior.std is 1, as it was not given."] * finds_prior
    elif finds_noise or finds_prior:
        is_gaussian = isinstance(prior, ts.priors.Gaussian)
        center = prior.mean.detach().expand(shape).flatten() if is_gaussian else torch.zeros(len(data.names))
        scales = fit_scales(
            data.matrix,
            data.y - data.matrix @ center.to(data.matrix.dtype),
            None if finds_noise else likelihood.std.detach().square().mean().sqrt().item(),
            prior.std.detach().expand(shape).flatten() if is_gaussian and not finds_prior else None,
        )
        if finds_noise:
            likelihood = build(config.likelihood, std=scales.noise)
            metrics["likelihood.std"] = scales.noise
            notes.append("likelihood.std was not given, and is estimated from the data.")
        if finds_prior:
            std = scales.prior.reshape(shape) if scales.prior.ndim else scales.prior.item()
            prior = build(config.prior, std=std)
            metrics |= {} if scales.prior.ndim else {"prior.std": std}
            by_column = ", in the unit of each column" if scales.prior.ndim else ""
            notes.append(f"prior.std was not given, and is estimated from the data{by_column}.")
        tunes_noise = "likelihood" in (config.method.get("tune") or ()) or config.likelihood.get("learnable")
        if finds_noise and not (scales.is_determined or tunes_noise):
            _warn(
                "these data do not tell noise from signal, so the noise level and the error bars are guesses. Give "
                "likelihood.std, or with a sparse prior use method=vamp method.tune=[prior,likelihood]."
            )
    return ts.Model(operator, likelihood, prior).double(), metrics, notes


def _lacks_scale(node: DictConfig, kind: type) -> bool:
    return get_class(node._target_) is kind and node.get("std") is None and node.get("precision") is None


def _goodness(posterior: ts.Posterior, fitted: Tensor) -> tuple[str, float]:
    """The power of y − Ax over that of y, in dB; or where y is not Ax plus noise, the likelihood's mean energy."""
    y = posterior.y
    z = fitted.to(y.device)
    if not isinstance(posterior.likelihood, ts.likelihoods.Gaussian | ts.likelihoods.Laplace):
        return "mean_energy", posterior.likelihood.energy(z, y).mean().item()
    ratio = (y - z).abs().square().sum().item() / (y.abs().square().sum().item() or 1)
    return "misfit_db", 10 * math.log10(max(ratio, 1e-300))


def _check_noise(misfit: float, std: Any, shape: torch.Size) -> None:
    """A fit leaves at most the noise, and at least the part of it that no x can explain."""
    variance = torch.as_tensor(std).square().mean().item()
    rows, columns = shape
    found = (
        f"the fit leaves a misfit of {math.sqrt(misfit):.3g}, but likelihood.std is {math.sqrt(variance):.3g}"
    )
    if misfit > variance * (2 + 6 * math.sqrt(2 / rows)):
        _warn(
            f"{found}, so the error bars are too short. The noise is larger than that, or the prior too narrow."
        )
    elif rows - columns >= _LEAST_SPARE_ROWS and 16 * misfit * rows < variance * (rows - columns):
        _warn(f"{found}, so the error bars are too long. Leave it out to have it estimated.")


def _warn(message: str) -> None:
    warnings.warn(message, ts.ConvergenceWarning, stacklevel=2)


def _columns(result: Any) -> dict[str, Tensor]:
    """A method that finds the mode has no error bars, and a sampler that stores no draws has no intervals."""
    if getattr(result, "mode", None) is not None or not hasattr(result, "std"):
        return {"mode": ts.PointEstimate()(result)}
    columns = {"mean": result.mean, "std": result.std}
    if getattr(result, "thinning", True):
        columns["lower_90"], columns["upper_90"] = result.interval(0.9)
    return columns


def _rows(columns: dict[str, Tensor], names: tuple[str, ...], batched: bool) -> list[list[Any]]:
    real: dict[str, Tensor] = {}
    for name, x in columns.items():
        real |= {f"{name}_real": x.real, f"{name}_imag": x.imag} if x.is_complex() else {name: x}
    rows: list[list[Any]] = [["problem", "entry", *real]]
    for problem, own in enumerate(torch.stack(list(real.values()), -1).tolist()):
        rows += [[problem, name, *values] for name, values in zip(names, own, strict=True)]
    return rows if batched else [row[1:] for row in rows]


def _printed(rows: list[list[Any]]) -> list[str]:
    cells = [
        [f"{c:.5g}" if isinstance(c, float) else str(c) for c in row] for row in rows[: _NUM_PRINTED + 1]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
    return lines + [f"and {len(rows) - len(cells)} more in {TABLE}"] * (len(rows) > len(cells))


def _draw(columns: dict[str, Tensor], data: ts.io.Measurements, fitted: Tensor) -> Figure:
    """The first problem, and of complex values the real part."""
    figure = Figure(figsize=(13, 4), layout="constrained")
    entries, fit = figure.subplots(1, 2, width_ratios=(2, 1))
    shown = {name: x[0, :_NUM_SHOWN].real for name, x in columns.items()}
    name, estimate = next(iter(shown.items()))
    entries.plot(estimate, ".", label=name)
    if "lower_90" in shown:
        entries.vlines(range(len(estimate)), shown["lower_90"], shown["upper_90"], label="90% interval")
    if len(data.names) <= _NUM_NAMED:
        labels = [own[:24] for own in data.names]
        entries.set_xticks(range(len(labels)), labels, rotation=90, parse_math=False)
    entries.set(xlabel="entry")
    entries.legend()
    count = len(data.matrix)
    step = count // (10 * _NUM_SHOWN) + 1
    fit.plot(fitted.real.flatten()[:count:step], data.y.real.flatten()[:count:step], ".", alpha=0.6)
    fit.set(xlabel="Ax", ylabel="y")
    return figure
