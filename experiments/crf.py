"""A small segmentation network with a CRF on top, trained end to end, beside the same network alone."""

import copy
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from torchssim import checks
from torchssim.experiments import Curves, Job, fit

_LABELS = {"alone": "CNN alone", "crf": "CNN and CRF"}
_NUM_SHOWN = 3


class Segmenter(pl.LightningModule):
    """Minimises the cross-entropy of a network's scores, pixel by pixel."""

    def __init__(self, network: nn.Module, lr: float) -> None:
        super().__init__()
        self.network = network
        self.lr = lr

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        loss = functional.cross_entropy(self.network(batch[0]), batch[1])
        self.log("train/loss", loss)
        return loss

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.log("validation/accuracy", (self.network(batch[0]).argmax(1) == batch[1]).float().mean())

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.lr)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def run(config: DictConfig, folder: Path) -> float:
    """Return the test accuracy of the network with the CRF."""
    job = Job(config, folder)
    steps = checks.count("max_steps", config.max_steps)
    lr = checks.positive("lr", config.lr)
    batch_size = checks.count("batch_size", config.batch_size)
    classes = config.data.num_classes
    field = instantiate(config.crf, num_classes=classes)
    job.prepare(field.engine).progress = False
    training, validation, test = (
        _scenes(config.data, key) for key in ("num_training", "num_validation", "num_test")
    )
    network = _network(classes, checks.count("width", config.width), checks.count("depth", config.depth))
    networks = {"alone": network, "crf": nn.Sequential(copy.deepcopy(network), field)}
    curves = {}
    predictions = {}
    metrics = {}
    with job.logging():
        for name, model in networks.items():
            order = torch.Generator().manual_seed(config.seed)  # the same start and the same batches for both
            batches = DataLoader(training, batch_size, shuffle=True, generator=order)
            curves[name] = fit(
                job, name, Segmenter(model, lr), batches, DataLoader(validation, batch_size), max_steps=steps
            )
            scores = torch.cat(
                [model(part.to(job.device)).cpu() for part in test.tensors[0].split(batch_size)]
            )
            predictions[name] = scores.argmax(1)
            metrics[f"accuracy_{name}"] = (predictions[name] == test.tensors[1]).float().mean().item()
            metrics[f"cross_entropy_{name}"] = functional.cross_entropy(scores, test.tensors[1]).item()
        metrics["coupling"] = field.coupling.item()
        job.save(_draw(test, predictions, curves, classes), metrics)
    rows = [
        f"{label:12} accuracy {metrics[f'accuracy_{name}']:.1%}, cross-entropy {metrics[f'cross_entropy_{name}']:.3f}"
        for name, label in _LABELS.items()
    ]
    job.conclude(["On the test scenes", *rows, f"Learned coupling {metrics['coupling']:.2f}"])
    return metrics["accuracy_crf"]


def _scenes(data: DictConfig, key: str) -> TensorDataset:
    """Smooth random regions. Each class has a hue, under heavy noise."""
    count = checks.count(f"data.{key}", data[key])
    side = checks.count("data.side", data.side, minimum=4)
    classes = checks.count("data.num_classes", data.num_classes, minimum=2)
    coarse = torch.randn(count, classes, side // 16 + 2, side // 16 + 2)
    labels = functional.interpolate(coarse, (side, side), mode="bicubic").argmax(1)
    hues = torch.arange(classes)[:, None] / classes + torch.arange(3) / 3
    clean = (2 * torch.pi * hues).cos()[labels].movedim(-1, 1)
    return TensorDataset(
        clean + checks.positive("data.noise_std", data.noise_std) * torch.randn_like(clean), labels
    )


def _network(classes: int, width: int, depth: int) -> nn.Module:
    layers: list[nn.Module] = []
    for index in range(depth):
        layers += [nn.Conv2d(width if index else 3, width, 3, padding=1), nn.ReLU()]
    return nn.Sequential(*layers, nn.Conv2d(width, classes, 1))


def _draw(
    test: TensorDataset, predictions: dict[str, Tensor], curves: dict[str, Curves], classes: int
) -> Figure:
    figure = Figure(figsize=(13, 6), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=(8, 5))
    examples = figure.add_subfigure(halves[0])
    training = figure.add_subfigure(halves[1])
    images, truth = test.tensors
    maps = {"Truth": truth} | {_LABELS[name]: labels for name, labels in predictions.items()}
    panels = examples.subplots(min(_NUM_SHOWN, len(images)), 1 + len(maps), squeeze=False)
    for row, (photo, *others) in enumerate(panels):
        photo.imshow((images[row] / images[row].std() / 4 + 0.5).clamp(0, 1).permute(1, 2, 0))
        for axes, labels in zip(others, maps.values(), strict=True):
            axes.imshow(labels[row], vmin=0, vmax=classes - 1, interpolation="nearest")
    for axes in panels.flat:
        axes.set_axis_off()
    for axes, title in zip(panels[0], ("Input", *maps), strict=True):
        axes.set_title(title)
    titles = {"train/loss": "Training cross-entropy", "validation/accuracy": "Validation accuracy"}
    for axes, (key, title) in zip(training.subplots(2, 1), titles.items(), strict=True):
        for name, own in curves.items():
            points = own.get(key, [])
            axes.plot([step for step, _ in points], [value for _, value in points], ".-", label=_LABELS[name])
        axes.set(title=title, xlabel="step")
        axes.legend()
    return figure
