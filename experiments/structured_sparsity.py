"""A network trained with Lightning under a group lasso, which removes whole units: accuracy against zeros."""

import inspect
import itertools
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from hydra.utils import instantiate
from matplotlib.figure import Figure
from omegaconf import DictConfig
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, fit
from torchssim.training import FiniteSumCallback

_NUM_HELD_OUT = 450


class _Classifier(pl.LightningModule):
    """Each group is all the weights that leave one pixel or unit, so that a zero group removes it."""

    def __init__(self, sizes: list[int], optimizer: Any, weight: float, num_batches: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList(itertools.starmap(nn.Linear, itertools.pairwise(sizes)))
        self.build_optimizer = optimizer
        self.weight = weight
        self.num_batches = num_batches

    def forward(self, x: Tensor) -> Tensor:
        for index, layer in enumerate(self.layers):
            x = layer(x.relu() if index else x)
        return x

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = nn.functional.cross_entropy(self(batch[0]), batch[1])
        self.log_dict({"loss": loss, "zeros": self.share_of_zeros()})
        return loss

    def matrices(self) -> list[Tensor]:
        return [param for param in self.parameters() if param.ndim == 2]

    def share_of_zeros(self) -> Tensor:
        return torch.cat([(matrix == 0).flatten() for matrix in self.matrices()]).float().mean()

    def prune(self) -> None:
        """Zero the weights into each unit that nothing reads, which leaves the network's function as it is."""
        for later, earlier in itertools.pairwise(reversed(self.matrices())):
            earlier[~later.any(0)] = 0

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": self.matrices(), "regularizer": ts.priors.GroupL1(self.weight, dim=0)},
            {"params": [param for param in self.parameters() if param.ndim == 1]},
        ]
        finite = "num_batches" in inspect.signature(self.build_optimizer.func).parameters
        optimizer = self.build_optimizer(groups, **({"num_batches": self.num_batches} if finite else {}))
        return [optimizer], [
            torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs or 1)
        ]


def _check_optimizer(kind: type) -> None:
    if "matrix" in inspect.signature(kind).parameters:
        raise ValueError(f"{kind.__name__} fits linear models, not networks; see experiment=sparse_logistic")
    if not hasattr(kind, "estimate"):
        raise ValueError(f"{kind.__name__} takes no proximal step, so it leaves no zeros; try prox_sgd")


def run(config: DictConfig, folder: Path) -> float:
    """Return the largest share of zeros at which held-out accuracy is within two points of the best."""
    job = Job(config, folder)
    epochs = checks.count("epochs", config.epochs)
    weights = sorted(checks.non_negative("weights", weight) for weight in config.weights)
    optimizers = {name: instantiate(each) for name, each in config.optimizers.items() if each is not None}
    if not (weights and optimizers):
        raise ValueError("weights and optimizers must each hold at least one entry")
    for optimizer in optimizers.values():
        _check_optimizer(optimizer.func)
    sizes = [64, *(checks.count("hidden", size) for size in config.hidden), 10]
    pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    pixels = (pixels - pixels.mean(0)).float() / 8
    order = torch.randperm(len(labels))
    held_out = order[:_NUM_HELD_OUT]
    training = order[_NUM_HELD_OUT:]
    batches = ts.optim.FixedBatches(len(training), config.batch_size, seed=config.seed)
    loader = DataLoader(TensorDataset(pixels[training], labels[training]), batch_sampler=batches)
    figure = Figure(figsize=(12, 5), layout="constrained")
    trade, picture = figure.subplots(1, 2)
    results = []
    metrics = dict[str, Any]()
    print(f"{'':12}{'weight':>8}{'zeros':>8}{'accuracy':>10}   pixels and units in use")
    with job.logging():
        for name, optimizer in optimizers.items():
            for weight in weights:
                torch.manual_seed(config.seed)  # every run starts from the same network
                net = _Classifier(sizes, optimizer, weight, len(batches))
                key = f"{name}/{weight:g}"
                fit(job, key, net, loader, callbacks=[FiniteSumCallback()], max_epochs=epochs)
                with net.trainer.optimizers[0].estimate():  # type: ignore[attr-defined]
                    net.prune()
                    right = net(pixels[held_out].to(job.device)).argmax(-1).cpu() == labels[held_out]
                    zeros = net.share_of_zeros().item()
                    accuracy = right.float().mean().item()
                    matrices = [matrix.detach().cpu().clone() for matrix in net.matrices()]
                results.append((zeros, accuracy, key, matrices[0]))
                metrics |= {f"{key}/zeros": zeros, f"{key}/accuracy": accuracy}
                in_use = ", ".join(f"{matrix.any(0).sum()} of {matrix.shape[1]}" for matrix in matrices)
                print(f"{name:12}{weight:8g}{zeros:8.1%}{accuracy:10.1%}   {in_use}", flush=True)
            points = [(100 * zeros, 100 * accuracy) for zeros, accuracy, *_ in results[-len(weights) :]]
            trade.plot(*zip(*points, strict=True), "o-", label=name)
        enough = max(result[1] for result in results) - 0.02
        zeros, accuracy, key, first = max(
            (each for each in results if each[1] >= enough), key=lambda each: each[0]
        )
        trade.set(xlabel="weights that are exactly zero, %", ylabel="accuracy on held-out digits, %")
        trade.legend()
        norms = first.norm(dim=0).reshape(8, 8)
        figure.colorbar(
            picture.imshow(norms.where(norms > 0, torch.nan), vmin=0), label="norm of a pixel's weights"
        )
        picture.set(title=f"{key}: white pixels are not read", xticks=[], yticks=[])
        job.save(figure, metrics | {"zeros": zeros, "accuracy": accuracy})
    job.conclude([f"{key} keeps {accuracy:.1%} accuracy with {zeros:.1%} of its weights at zero."])
    return zeros
