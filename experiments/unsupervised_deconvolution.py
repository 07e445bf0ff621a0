"""Deblurring with the noise level and the prior's scale unknown: Gibbs over the image (RJPO) and both."""

from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim.experiments import Job
from torchssim.experiments.deblur import build
from torchssim.experiments.imaging import report
from torchssim.experiments.imaging.figure import draw_overview
from torchssim.experiments.imaging.measures import accuracy, posterior_images

_UNKNOWNS = {"noise_std": "likelihood.precision", "prior_std": "prior.precision"}


def run(config: DictConfig, folder: Path) -> float | None:
    """The prior is Gaussian on the image's differences. Return the PSNR if there is a truth."""
    job = Job(config, folder, report.FILES)
    task = build(config.data)
    hyperprior = instantiate(config.hyperprior)
    sampler = job.prepare(instantiate(config.method, _convert_="all"))
    differences = ts.operators.FiniteDifference(task.operator.input_shape)
    prior = ts.priors.OnOperator(ts.priors.Gaussian(precision=hyperprior), differences)
    model = ts.Model(task.operator, ts.likelihoods.Gaussian(precision=hyperprior), prior).to(job.device)
    traces: dict[str, list[float]] = {name: [] for name in ("sweep", *_UNKNOWNS)}

    def scale(precision: Tensor) -> float:
        return precision.rsqrt().mean().item() * task.white

    def follow(progress: ts.callbacks.Progress) -> None:
        assert isinstance(progress.position, dict)
        traces["sweep"].append(progress.iteration)
        for name, variable in _UNKNOWNS.items():
            traces[name].append(scale(progress.position[variable]))
            job.writer.add_scalar(f"method/{name}", traces[name][-1], progress.iteration)

    # Both scales start at that of the observation's own differences, which is too large for the noise.
    start = task.start.to(job.device)
    init = {"x": start} | dict.fromkeys(_UNKNOWNS.values(), 1 / differences(start).square().mean())
    report.announce(job, task, sampler)
    with job.logging():
        draws = job.solve(
            "method",
            sampler,
            model(task.y.to(job.device)),
            init,
            callbacks=[*job.callbacks("method"), follow],
        )
        images = posterior_images(
            draws.mean["x"], draws.std["x"], draws.samples["x"] if draws.thinning else None
        )
        images = {name: image[task.window].cpu() for name, image in images.items()}
        metrics: dict[str, Any] = {name: scale(draws.mean[variable]) for name, variable in _UNKNOWNS.items()}
        metrics |= {"converged": bool(draws.converged)} | accuracy(task, images)
        if config.data.observed is None:
            metrics["true_noise_std"] = task.noise_std * task.white

        figure = draw_overview(task, images, metrics, num_plots=1)
        (axes,) = (axes for axes in figure.axes if axes.get_label() == "plot")
        for name, label in (("noise_std", "noise level"), ("prior_std", "prior's scale")):
            axes.semilogy(traces["sweep"], traces[name], label=label)
        if "true_noise_std" in metrics:
            axes.axhline(metrics["true_noise_std"], color="black", linestyle=":", label="true noise level")
        axes.set(xlabel="sweep", title="Unknown scales")
        axes.legend()
        report.finish(job, task, figure, images, metrics)
    return metrics.get("psnr")
