"""Total-variation deblurring by the random block primal-dual method, with fewer and fewer strips active."""

import math
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job
from torchssim.experiments.deblur import build
from torchssim.experiments.imaging.measures import accuracy

_RESULT = "mode.png"
_NUM_POINTS = 40


def run(config: DictConfig, folder: Path) -> float:
    """Return the objective that the last probability reaches."""
    job = Job(config, folder, (_RESULT,))
    given = [config.probabilities] if isinstance(config.probabilities, int | float) else config.probabilities
    probabilities = [checks.positive("probabilities", each) for each in given]
    if not probabilities:
        raise ValueError("probabilities must hold at least one number")
    if max(probabilities) > 1:
        raise ValueError(f"probabilities must be above 0 and at most 1, got {max(probabilities)}")
    for key in ("num_sweeps", "num_blocks"):
        checks.count(key, config[key])
    task = build(config.data)
    prior = ts.priors.TotalVariation(checks.positive("weight", config.weight))
    model = ts.Model(task.operator, ts.likelihoods.Gaussian(task.noise_std), prior).to(job.device)
    posterior = model(task.y.to(job.device))
    start = task.start.to(job.device)
    figure = Figure(figsize=(14, 4.8), layout="constrained")
    before, after, progress = figure.subplots(1, 3)
    metrics: dict[str, Any] = {}
    with job.logging():
        # A method that tunes itself, run for much longer, stands in for the optimum.
        reference = ts.layers.PrimalDual(5 * config.num_sweeps, progress=False)(posterior, start).mode
        runs = {each: _restore(job, posterior, start, each) for each in probabilities}
        least = min(posterior.energy(reference).item(), *(min(curve.values()) for _, curve in runs.values()))
        lines = [f"{'probability':>11}{'steps':>8}{'relative gap':>14}"]
        for probability, (_, curve) in runs.items():
            gaps = [value / least - 1 for value in curve.values()]
            progress.semilogy(
                [step * probability for step in curve], gaps, label=f"probability {probability:g}"
            )
            metrics[f"gap/{probability:g}"] = gaps[-1]
            lines.append(f"{probability:11g}{max(curve):8}{gaps[-1]:14.1e}")
        x, curve = runs[probabilities[-1]]
        mode = x[task.window].cpu()
        metrics |= {"objective": curve[max(curve)]} | accuracy(task, {"mode": mode})
        for axes, image, title, key in (
            (before, task.shown, "Observed", "psnr_input"),
            (after, mode, "Restored", "psnr"),
        ):
            axes.imshow(image.clamp(0, 1).permute(1, 2, 0).squeeze(-1), cmap="gray", vmin=0, vmax=1)
            axes.set(
                title=f"{title}, {metrics[key]:.1f} dB" if key in metrics else title, xticks=[], yticks=[]
            )
        if "psnr" in metrics:
            lines += ["", f"PSNR rose from {metrics['psnr_input']:.1f} dB to {metrics['psnr']:.1f} dB."]
        progress.set(xlabel="moves of each strip, on average", ylabel="relative gap in the objective")
        progress.legend()
        job.save(figure, metrics, {_RESULT: mode})
    job.conclude(lines)
    return metrics["objective"]


def _restore(
    job: Job, posterior: ts.Posterior, start: Tensor, probability: float
) -> tuple[Tensor, dict[int, float]]:
    """The last iterate, and the objective by step."""
    x = start.clone().requires_grad_()
    operator = posterior.operator
    noise = posterior.likelihood
    optimizer = ts.optim.BlockPrimalDual(
        [x],
        lr=0.99 / (noise.precision * operator.norm().square()).item(),
        regularizer=posterior.prior,
        num_blocks=job.config.num_blocks,
        probability=probability,
        generator=torch.Generator().manual_seed(job.config.seed),
    )
    count = math.ceil(job.config.num_sweeps / probability)
    curve = {0: posterior.energy(x).item()}
    for step in range(1, count + 1):
        optimizer.zero_grad()
        with torch.enable_grad():
            noise.energy(operator(x), posterior.y).sum().backward()
        optimizer.step()
        if step == count or step % max(1, count // _NUM_POINTS) == 0:
            curve[step] = posterior.energy(x).item()
            job.writer.add_scalar(f"objective/{probability:g}", curve[step], step)
    return x.detach(), curve
