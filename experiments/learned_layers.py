"""Trains LISTA, learned AMP and learned VAMP on compressed sensing, with Lightning."""

import time
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, fit
from torchssim.experiments.data import sensing
from torchssim.training import EngineModule, Simulated


def run(config: DictConfig, folder: Path) -> float:
    """Return the least error after training, in dB."""
    job = Job(config, folder)
    truth = sensing.sparse_model(config.data)
    nets = {name: _build(truth, net) for name, net in config.nets.items() if net}
    if not nets:
        raise ValueError("nets must hold at least one net")
    job.declare([f"{name}.pt" for name in nets])
    data = Simulated(truth, config.batch_size, config.epoch_length, seed=config.seed)
    steps = {name: checks.count(f"nets.{name}.steps", config.nets[name].steps) for name in nets}
    posterior, x = sensing.draw(truth, config.data.num_signals, job.device)
    figure = Figure(figsize=(12, 4.8), layout="constrained")
    history, bars = figure.subplots(1, 2)
    metrics: dict[str, Any] = {}
    lines = [f"{'':14}{'untrained':>11}{'trained':>11}{'seconds':>9}"]
    with job.logging():
        for index, (name, module) in enumerate(nets.items()):
            job.prepare(module.to(job.device).engine, quiet=True)
            before = sensing.nmse(module(posterior.y), x)
            began = time.perf_counter()
            curves = fit(job, name, module, data.loader(), max_steps=steps[name])
            seconds = time.perf_counter() - began
            after = sensing.nmse(module(posterior.y), x)
            torch.save(module.engine.state_dict(), folder / f"{name}.pt")
            metrics |= {f"{name}/untrained_db": before, f"{name}/nmse_db": after, f"{name}/seconds": seconds}
            lines.append(f"{name:14}{before:8.1f} dB{after:8.1f} dB{seconds:9.0f}")
            history.plot(*zip(*curves.get("train/loss", [(0, after)]), strict=True), label=name)
            for offset, value, alpha in ((-0.2, before, 0.35), (0.2, after, 1.0)):
                bars.bar_label(
                    bars.bar(index + offset, value, 0.4, color=f"C{index}", alpha=alpha), fmt="%.1f"
                )
        depth = max(config.nets[name].layer.num_layers for name in nets)
        metrics["matched_vamp/nmse_db"] = matched = sensing.nmse(ts.layers.VAMP(depth)(posterior), x)
        lines.append(f"{'matched VAMP':25}{matched:8.1f} dB")
        for axes in (history, bars):
            axes.axhline(matched, color="black", linestyle=":", label=f"{depth} layers of matched VAMP")
        history.set(xlabel="step", ylabel="NMSE (dB)", title="Training")
        history.legend()
        bars.set_xticks(range(len(nets)), list(nets))
        bars.set_title("New signals, before and after training")
        job.save(figure, metrics)
    job.conclude(lines)
    return min(metrics[f"{name}/nmse_db"] for name in nets)


def _build(truth: ts.Model, net: DictConfig) -> EngineModule:
    """The net starts from the true operator, and from its own prior and likelihood where it has them."""
    likelihood, prior = (
        instantiate(net[key]) if net.get(key) else getattr(truth, key) for key in ("likelihood", "prior")
    )
    model = ts.Model(truth.operator, likelihood, prior)
    engine = instantiate(net.layer, _partial_=True)(model)
    return EngineModule(model, engine, lr=net.lr, layerwise=net.layerwise)
