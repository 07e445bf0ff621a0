"""Segmentation with a Potts field whose granularity is estimated too."""

from pathlib import Path
from typing import Any

import skimage.data
import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor
from torch.distributions import Gamma, Normal, Uniform

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job
from torchssim.experiments.imaging.task import read
from torchssim.samplers import Block

_FILES = ("labels.png", "labels.npy", "confidence.npy")
_MIN_SIDE = 4
# On the scale where the pixels have variance 1: a wide prior on each class's mean, and one on its precision that
# keeps a class of identical pixels from collapsing.
_MEAN_PRECISION = 0.1
_PRECISION_SHAPE = 1.0
_PRECISION_RATE = 0.01

Variables = dict[str, Tensor]


def run(config: DictConfig, folder: Path) -> float:
    """Return the posterior mean of the granularity."""
    job = Job(config, folder, _FILES)
    image = _image(config.data)
    field = instantiate(config.field)
    prior = Uniform(
        torch.zeros((), device=job.device), checks.positive("max_granularity", config.max_granularity)
    )
    mixture = _Mixture(image.to(job.device), field)
    init = mixture.start(checks.count("num_chains", config.num_chains), prior.mean / 2)
    blocks = [
        Block("means", mixture.means),
        Block("precisions", mixture.precisions),
        Block("labels", mixture.labels, groups=field.groups(init["labels"])),
        Block(
            "granularity",
            lambda v: ts.samplers.Intractable(field, v["labels"], prior),
            sampler=ts.samplers.Exchange(),
        ),
    ]
    sampler = job.prepare(instantiate(config.method, _partial_=True)(blocks=blocks))

    def follow(progress: Any) -> None:
        job.writer.add_scalar(
            "method/granularity", progress.position["granularity"].mean(), progress.iteration
        )

    with job.logging():
        draws = job.solve("method", sampler, None, init, callbacks=[*job.callbacks("method"), follow])
        labels = draws.samples["labels"]
        granularity = draws.samples["granularity"].cpu()
        shares = (
            torch.stack([(labels == k).sum((0, 1)) for k in range(field.num_classes)])
            / labels.shape[:2].numel()
        )
        confidence, best = shares.cpu().max(0)
        metrics = {
            "granularity": draws.mean["granularity"].item(),
            "granularity_std": draws.std["granularity"].item(),
            "mean_confidence": confidence.mean().item(),
            "converged": bool(draws.converged),
        }
        files = zip(_FILES, (best / (field.num_classes - 1), best, confidence), strict=True)
        job.save(
            _draw(image, best, confidence, granularity), metrics, {name: array[None] for name, array in files}
        )
    job.conclude(
        [
            f"Granularity      {metrics['granularity']:.3f} ± {metrics['granularity_std']:.3f}",
            f"Mean confidence  {metrics['mean_confidence']:.1%}",
            f"Converged        {metrics['converged']}",
        ]
    )
    return metrics["granularity"]


def _image(data: DictConfig) -> Tensor:
    if data.path is None:
        clean = torch.nn.functional.avg_pool2d(torch.from_numpy(skimage.data.camera())[None] / 255, 4)
        return clean + checks.positive("data.noise_std", data.noise_std) * torch.randn_like(clean)
    image = read(data, "path").pixels
    if min(image.shape[1:]) < _MIN_SIDE or (image == image[:, :1, :1]).all():
        raise ValueError(f"data.path must have sides of at least {_MIN_SIDE}, and more than one value")
    return (image / image.abs().max()).float()


class _Mixture:
    """Each class is Gaussian, with its own mean and precision in each channel. The methods are its conditionals."""

    def __init__(self, image: Tensor, field: ts.priors.Potts) -> None:
        centred = image - image.mean((1, 2), keepdim=True)
        self.pixels = (centred / centred.std()).movedim(0, -1)
        self.field = field

    def start(self, num_chains: int, granularity: Tensor) -> Variables:
        """Classes of equal size, in order of brightness."""
        count = self.field.num_classes
        brightness = self.pixels.mean(-1)
        ranks = brightness.flatten().argsort().argsort().reshape(brightness.shape)
        ones = self.pixels.new_ones(count, self.pixels.shape[-1])
        start = {
            "labels": ranks * count // ranks.numel(),
            "means": 0 * ones,
            "precisions": ones,
            "granularity": granularity,
        }
        return {name: value.expand(num_chains, *value.shape) for name, value in start.items()}

    def labels(self, v: Variables) -> torch.distributions.Distribution:
        means = v["means"][:, None, None]
        precisions = v["precisions"][:, None, None]
        fit = (precisions.log() - precisions * (self.pixels[..., None, :] - means).square()).sum(-1) / 2
        return self.field.conditional(v["labels"], v["granularity"], fit)

    def means(self, v: Variables) -> Normal:
        count, total, _ = self._sums(v["labels"])
        precision = _MEAN_PRECISION + count * v["precisions"]
        return Normal(total * v["precisions"] / precision, precision.rsqrt())

    def precisions(self, v: Variables) -> Gamma:
        count, total, squares = self._sums(v["labels"])
        scatter = (squares - 2 * total * v["means"] + count * v["means"].square()).relu()
        return Gamma(_PRECISION_SHAPE + count / 2, _PRECISION_RATE + scatter / 2)

    def _sums(self, labels: Tensor) -> list[Tensor]:
        """Of 1, the pixels and their squares, per chain, class and channel."""
        members = torch.nn.functional.one_hot(labels.flatten(1), self.field.num_classes).mT.double()
        return [members @ self.pixels.flatten(0, 1).double() ** power for power in range(3)]


def _draw(image: Tensor, labels: Tensor, confidence: Tensor, granularity: Tensor) -> Figure:
    figure = Figure(figsize=(14, 3.5), layout="constrained")
    observed, classes, certainty, trace = figure.subplots(1, 4)
    observed.imshow(image.clamp(0, 1).permute(1, 2, 0).squeeze(-1), cmap="gray")
    classes.imshow(labels, cmap="viridis", interpolation="nearest")
    figure.colorbar(certainty.imshow(confidence, cmap="magma", vmax=1), ax=certainty)
    for axes, title in zip(
        (observed, classes, certainty), ("Observed", "Likeliest class", "Its probability"), strict=True
    ):
        axes.set_title(title)
        axes.set_axis_off()
    trace.plot(granularity.T)
    trace.set(title="Granularity", xlabel="draw")
    return figure
