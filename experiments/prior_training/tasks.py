"""What the two networks learn."""

import math
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchssim.imaging.method import LEVEL
from torchssim.networks import to_opponent

from .muon import Muon
from .pictures import Pictures

_NOISE_LEVELS = (0.004, 0.25)
_COLOUR_SHARE = 0.4
_ERROR_PATCH = 64
_LEAST_ERROR = 1e-4  # as a share of the first clue; it keeps the logarithm finite
UNCALIBRATED_HALF_WIDTH = -math.log1p(-LEVEL)  # that of Laplace errors, as a multiple of the predicted scale
_WARMUP_STEPS = 100
_DECAY_SHARE = 0.7


class Task(pl.LightningModule):
    """Trains ``network`` on :meth:`loss`. The rate warms up, stays, and then falls linearly to zero."""

    def __init__(self, network: Any, lr: float, steps: int) -> None:
        super().__init__()
        self.network = network
        self.lr = lr
        self.steps = steps

    def loss(self, *batch: Tensor) -> Tensor:
        raise NotImplementedError

    def training_step(self, batch: tuple[Tensor, ...]) -> Tensor:
        loss = self.loss(*batch)
        self.log("train/loss", loss, on_step=False, on_epoch=True, prog_bar=True)
        return loss

    def validation_step(self, batch: tuple[Tensor, ...]) -> None:
        self.log("validation/loss", self.loss(*batch), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> Any:
        def factor(step: int) -> float:
            return min((step + 1) / _WARMUP_STEPS, 1, (1 - step / self.steps) / _DECAY_SHARE)

        optimizer = Muon(self.parameters(), self.lr)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Denoising(Task):
    """The squared error, weighted so that all noise levels count about equally.

    The weight depends on the level alone, so the best denoiser is still the posterior mean.
    """

    def loss(self, *batch: Tensor) -> Tensor:
        noisy, noise, std, is_colour = batch
        error = self.network.noise(noisy, std, is_colour * std) - noise
        luminance, colour = error.square().split([1, 2], 1)
        squares = (luminance + is_colour * colour.sum(1, keepdim=True)) / (1 + is_colour)
        return (squares / std**1.5).mean()


def noisy_patch(pictures: Pictures, side: int) -> tuple[Tensor, ...]:
    """A noisy patch in opponent colours, its noise, the noise's level, and 1 if it is in colour or else 0."""
    is_colour = (torch.rand(1, 1, 1) < _COLOUR_SHARE).float()
    std = torch.empty(1, 1, 1).uniform_(*map(math.log, _NOISE_LEVELS)).exp()
    clean = to_opponent(pictures.patch(side, 3)[None])[0] if is_colour else pictures.patch(side, 1)
    noise = std * torch.randn_like(clean)
    noisy, noise = (
        nn.functional.pad(part, (0, 0, 0, 0, 0, 3 - len(clean))) for part in (clean + noise, noise)
    )
    return noisy, noise, std, is_colour


class PredictingErrors(Task):
    """Quantile regression of the logarithm of the error, so that the intervals hold in every kind of problem.

    A fit of the mean error would not do that, as the errors' tails are heavier in holes than under a blur.
    """

    def loss(self, *batch: Tensor) -> Tensor:
        clues, error = batch
        half_width = UNCALIBRATED_HALF_WIDTH * self.network(clues)
        excess = ((error + _LEAST_ERROR * clues[:, :1]) / half_width).log()
        return torch.maximum(LEVEL * excess, (LEVEL - 1) * excess).mean()


def example_patch(examples: Tensor) -> tuple[Tensor, ...]:
    """The clues and the error in a random part of one of ``examples``, turned and mirrored."""
    example = examples[int(torch.randint(len(examples), ()))]
    top, left = torch.randint(example.shape[-1] - _ERROR_PATCH + 1, (2,)).tolist()
    patch = example[:, top : top + _ERROR_PATCH, left : left + _ERROR_PATCH].rot90(
        int(torch.randint(4, ())), (1, 2)
    )
    patch = patch.flip(2) if torch.rand(()) < 0.5 else patch
    return patch[:-1], patch[-1:]
