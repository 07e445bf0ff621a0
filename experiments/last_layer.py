"""A Bayesian last layer on a ResNet-18, by expectation propagation, beside the usual maximum-likelihood one.

Each class is a probit regression against the rest. Predictions are conditioned on exactly one of them saying yes.
"""

from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, fit
from torchssim.experiments.data import resnet_features

_BINS = torch.tensor([0.0, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1.01])
_TITLES = {"maximum_likelihood": "Maximum likelihood", "ep": "Expectation propagation"}


class PointHead(pl.LightningModule):
    """Calling a head gives each class's probit."""

    def __init__(self, size: int, num_classes: int) -> None:
        super().__init__()
        self.linear = nn.Linear(size, num_classes, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        return self.linear(features)

    def loss(self, features: Tensor, answers: Tensor) -> Tensor:
        return ts.likelihoods.Probit().energy(self(features), answers).sum(-1).mean()

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        self.log("train/loss", loss := self.loss(*batch))
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.1)


class BayesianHead(PointHead):
    """Training fits the prior's scale, by the gradient of EP's evidence."""

    seen: Tensor
    answers: Tensor

    def __init__(self, features: Tensor, answers: Tensor, layer: nn.Module) -> None:
        pl.LightningModule.__init__(self)
        self.prior = ts.priors.Gaussian(std=1.0, learnable=True)
        self.layer = layer
        self.register_buffer("seen", features)
        self.register_buffer("answers", answers)

    def posterior(self) -> Any:
        model = ts.Model(ts.operators.Matrix(self.seen), ts.likelihoods.Probit(), self.prior)
        return self.layer(model(self.answers.T))

    def forward(self, features: Tensor) -> Tensor:
        weights = self.posterior()
        spread = ((features @ weights.covariance) * features).sum(-1).T
        return features @ weights.mean.T / (1 + spread).sqrt()

    def loss(self, features: Tensor, answers: Tensor) -> Tensor:
        return self.posterior().free_energy.sum() / len(self.seen)


def run(config: DictConfig, folder: Path) -> float:
    """Return the Bayesian layer's negative log-likelihood of a held-out picture's class."""
    job = Job(config, folder)
    data = config.data
    layer = job.prepare(instantiate(config.layer), quiet=True)
    pictures, labels = resnet_features.labelled(data)
    network = resnet_features.backbone(data.weights, config.hub)
    training = _some_of_each(labels, checks.count("data.per_class", data.per_class)).to(job.device)
    features = resnet_features.features(network, pictures, data.image_size, job.device)
    features = _compressed(features, training, checks.count("num_features", config.num_features))
    answers = nn.functional.one_hot(labels).to(features)
    seen = features[training], answers[training]
    heads = {
        "maximum_likelihood": PointHead(features.shape[1], answers.shape[1]),
        "ep": BayesianHead(*seen, layer),
    }
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    metrics: dict[str, Any] = {}
    source = (
        "random weights; give data.weights or hub=true"
        if not (data.weights or config.hub)
        else "trained weights"
    )
    lines = [f"A ResNet-18 with {source}.", f"{'':25}{'accuracy':>9}{'NLL':>8}{'calibration error':>19}"]
    with job.logging():
        for name, head in heads.items():
            loader = DataLoader(TensorDataset(*seen), batch_size=len(seen[0]))
            fit(
                job,
                name,
                head,
                loader,
                max_epochs=checks.count(f"steps.{name}", config.steps[name]),
                log_every_n_steps=1,
            )
            row = _judge(head(features[~training]).cpu(), answers[~training].cpu(), axes, _TITLES[name])
            metrics |= {f"{name}/{key}": value for key, value in row.items()}
            lines.append(
                f"{_TITLES[name]:25}{row['accuracy']:9.1%}{row['nll']:8.3f}{row['calibration_error']:19.1%}"
            )
        axes.plot([0, 1], [0, 1], "k:")
        axes.set(xlabel="probability of the likeliest class", ylabel="share right", title="Held-out pictures")
        axes.legend()
        job.save(figure, metrics)
    job.conclude(lines)
    return metrics["ep/nll"]


def _some_of_each(labels: Tensor, count: int) -> Tensor:
    """A mask of ``count`` pictures of each class, or of half of a small class."""
    chosen = torch.zeros_like(labels, dtype=torch.bool)
    for label in labels.unique():
        members = (labels == label).nonzero()[:, 0]
        chosen[members[torch.randperm(len(members))[: min(count, len(members) // 2)]]] = True
    return chosen


def _compressed(features: Tensor, training: Tensor, size: int) -> Tensor:
    """The leading principal components of the training rows, with rows of about unit norm, and a constant."""
    centred = features - features[training].mean(0)
    centred = centred @ torch.linalg.svd(centred[training], full_matrices=False).Vh[:size].T
    scale = centred[training].square().sum(-1).mean().sqrt().clamp_min(1e-12)
    return nn.functional.pad(centred / scale, (0, 1), value=1.0)


def _judge(probits: Tensor, answers: Tensor, axes: Axes, title: str) -> dict[str, float]:
    log_shares = (torch.special.log_ndtr(probits) - torch.special.log_ndtr(-probits)).log_softmax(-1)
    best, chosen = log_shares.max(-1)
    confidence = best.exp()
    right = answers.gather(1, chosen[:, None])[:, 0]
    bins = torch.bucketize(confidence, _BINS, right=True)
    groups = [
        (confidence[bins == b].mean(), right[bins == b].mean(), (bins == b).float().mean())
        for b in bins.unique()
    ]
    said, was, shares = map(torch.stack, zip(*groups, strict=True))
    error = (shares * (said - was).abs()).sum().item()
    axes.plot(said, was, alpha=0.5)
    axes.scatter(said, was, 10 + 400 * shares, label=f"{title}: off by {error:.1%}")
    nll = -(log_shares * answers).sum(-1).mean().item()
    return {"accuracy": right.mean().item(), "nll": nll, "calibration_error": error}
