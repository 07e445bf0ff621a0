"""An image restoration problem, and the user's files that it is made from."""

from collections.abc import Callable
from dataclasses import dataclass

import skimage.data
import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.imaging.noise import estimate_noise
from torchssim.imaging.pipeline import white_of

_MIN_SIDE = 8


@dataclass(frozen=True)
class Task:
    """Images are ``(channels, height, width)`` on a scale where white is 1.

    Attributes:
        operator: Maps the unknown to the noiseless observation.
        y: The observation.
        noise_std: Given, set by the signal-to-noise ratio, or estimated.
        start: A rough unknown, where the engines begin.
        shown: The observation as a picture with the size of the result.
        truth: The clean image, if there is one.
        white: The value of white in the units of the user's file.
        window: The part of the unknown that is the result; the rest is a margin beyond the photograph.
    """

    operator: ts.operators.Operator
    y: Tensor
    noise_std: float
    start: Tensor
    shown: Tensor
    truth: Tensor | None
    white: float
    window: tuple[slice, ...] = (slice(None),)

    def __post_init__(self) -> None:
        if self.truth is not None and self.truth.shape != self.shown.shape:
            raise ValueError(f"data.path is {describe(self.truth)}, but the result is {describe(self.shown)}")


@dataclass(frozen=True)
class View:
    """What a result is shown beside and compared with. The attributes are those of a :class:`Task`.

    Its pictures may also be ``(frames, channels, slices, height, width)``.
    """

    shown: Tensor
    truth: Tensor | None
    white: float
    is_rgb: bool = False


class Source:
    """The images that ``data`` names: a clean one, an observed one, or both."""

    def __init__(self, data: DictConfig) -> None:
        self.data = data
        observed = read(data, "observed") if data.get("observed") is not None else None
        clean = read(data, "path").pixels if data.path is not None else None
        if observed is None and clean is None:
            clean = torch.nn.functional.avg_pool2d(torch.from_numpy(skimage.data.camera())[None] / 255, 2)
        key, main = ("path", clean) if observed is None else ("observed", observed.pixels)
        assert main is not None
        if min(main.shape[1:]) < _MIN_SIDE:
            raise ValueError(
                f"data.{key} is {describe(main)}: too small, as each side must be at least {_MIN_SIDE}"
            )
        if (main == main[:, :1, :1]).all():
            raise ValueError(f"data.{key} has the same value in every pixel, so there is nothing to restore")
        self.white = white_of(main.abs().max().item())
        self.shape = tuple(main.shape)
        self.truth = None if clean is None else (clean / self.white).float()
        self.observed = None if observed is None else (observed.pixels / self.white).float()
        self._quantization = 0.0 if observed is None else observed.quantization / self.white

    def simulate(self, operator: ts.operators.Operator) -> tuple[Tensor, float]:
        """A noisy observation of the clean image, and its noise level."""
        assert self.truth is not None
        exact = operator(self.truth)
        if isinstance(self.data.snr_db, bool) or not isinstance(self.data.snr_db, int | float):
            raise ValueError(f"data.snr_db must be a number, got {self.data.snr_db!r}")
        std = self._noise_std(lambda: exact.std().item() / 10 ** (self.data.snr_db / 20))
        return ts.likelihoods.Gaussian(std).sample(exact), std

    def real_noise_std(self, known: Tensor | None = None) -> float:
        """The noise level of the observed image, judged by the ``known`` pixels."""
        observed = self.observed
        assert observed is not None
        return self._noise_std(lambda: max(estimate_noise(observed, known), self._quantization))

    def _noise_std(self, default: Callable[[], float]) -> float:
        if self.data.noise_std is None:
            return default()
        return checks.positive("data.noise_std", self.data.noise_std) / self.white


def read(data: DictConfig, key: str) -> ts.io.Image:
    """The file at ``data[key]``; an error names the key."""
    max_pixels = checks.count("data.max_pixels", data.max_pixels)
    try:
        return ts.io.read_image(str(data[key]), max_pixels)
    except ValueError as error:
        raise ValueError(f"data.{key}: {error}") from None


def describe(image: Tensor) -> str:
    """Its size and kind, for a message."""
    return f"{image.shape[2]}×{image.shape[1]} {'grey' if len(image) == 1 else 'colour'}"
