"""Sparse signals from few measurements: the error after each layer, beside state evolution."""

import math
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

from torchssim.experiments import Job
from torchssim.experiments.data import sensing

_NUM_SHOWN = 100
_WORST_SHOWN = 5.0  # dB


def run(config: DictConfig, folder: Path) -> float:
    """Return the least error of the last layers, in dB."""
    job = Job(config, folder)
    model = sensing.sparse_model(config.data, instantiate(config.noise))
    layers = {name: job.prepare(instantiate(layer)) for name, layer in config.layers.items() if layer}
    if not layers:
        raise ValueError("layers must hold at least one layer")
    posterior, x = sensing.draw(model, config.data.num_signals, job.device)
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    curves, signal = figure.subplots(1, 2)
    metrics: dict[str, Any] = {}
    results = {}
    lines = [f"{'':16}{'NMSE':>10}{'predicted':>12}{'diverged':>10}"]
    with job.logging():
        for name, layer in layers.items():
            errors, results[name] = sensing.errors_by_layer(layer, posterior, x)
            predicted = sensing.predicted_errors(layer, model)
            depths = range(1, len(errors) + 1)
            (dots,) = curves.plot(depths, errors, "o", markersize=4, label=name)
            metrics[f"{name}/nmse_db"] = errors[-1] if math.isfinite(errors[-1]) else math.inf
            metrics[f"{name}/diverged"] = results[name].diverged.float().mean().item()
            for depth, error in zip(depths, errors, strict=True):
                job.writer.add_scalar(f"{name}/nmse_db", error, depth)
            if predicted is not None:
                curves.plot(depths, predicted, color=dots.get_color())
                metrics[f"{name}/predicted_db"] = predicted[-1]
                for depth, error in zip(depths, predicted, strict=True):
                    job.writer.add_scalar(f"{name}/predicted_db", error, depth)
            theory = f"{predicted[-1]:9.1f} dB" if predicted else f"{'':12}"
            lines.append(f"{name:16}{errors[-1]:7.1f} dB{theory}{metrics[f'{name}/diverged']:10.0%}")
        best = min(layers, key=lambda name: metrics[f"{name}/nmse_db"])
        lowest = min(value for key, value in metrics.items() if key.endswith("_db"))
        curves.set(xlabel="layer", ylabel="NMSE (dB)", title="Measured (dots) and state evolution (lines)")
        curves.set_ylim(min(lowest, 0) - 2, min(curves.get_ylim()[1], _WORST_SHOWN))
        curves.locator_params("x", integer=True)
        curves.legend()
        _draw_signal(signal, results[best], x, best)
        job.save(figure, metrics)
    job.conclude(lines)
    return metrics[f"{best}/nmse_db"]


def _draw_signal(axes: Axes, result: Any, x: Tensor, name: str) -> None:
    truth, mean, std = (part[0, :_NUM_SHOWN].cpu() for part in (x, result.mean, result.std))
    axes.plot(truth, "o", color="black", fillstyle="none", label="true")
    axes.errorbar(range(len(truth)), mean, 2 * std, fmt=".", label=f"{name}: mean ± 2 std")
    axes.set(xlabel="entry", title="The start of one signal")
    axes.legend()
