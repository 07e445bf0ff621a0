"""Super-resolution: recovering the pixels that a coarse sensor averaged."""

from pathlib import Path

from omegaconf import DictConfig

from torchssim import checks
from torchssim.experiments.imaging.cases import Damage
from torchssim.experiments.imaging.inputs import Inputs, Part
from torchssim.experiments.imaging.picture_job import restore
from torchssim.experiments.imaging.task import Source, Task
from torchssim.imaging.degradations import Binning


def run(config: DictConfig, folder: Path) -> float | None:
    """Enlarge an image, real or simulated."""
    return restore(damage, build, config, folder)


def damage(data: DictConfig, inputs: Inputs, part: Part) -> Damage:
    """Each observed pixel is the mean of a square."""
    return Damage(_binning(data, tuple(inputs.main[part].shape), inputs.observed is not None))


def build(data: DictConfig) -> Task:
    """The observation is shown with each pixel repeated."""
    source = Source(data)
    binning = _binning(data, source.shape, source.observed is not None)
    operator = binning.operator(
        binning.picture_shape(source.shape) if source.observed is None else source.shape
    )
    y, noise_std = (
        source.simulate(operator) if source.observed is None else (source.observed, source.real_noise_std())
    )
    shown = binning.enlarge(y)
    return Task(operator, y, noise_std, shown, shown, source.truth, source.white)


def _binning(data: DictConfig, shape: tuple[int, ...], is_observed: bool) -> Binning:
    factor = checks.count("data.factor", data.factor)
    _, height, width = shape
    if not is_observed and factor > min(height, width):
        raise ValueError(f"data.factor is {factor}, but the image is only {width}×{height}")
    if is_observed and factor**2 * height * width > data.max_pixels:
        size = f"{factor * width}×{factor * height}"
        raise ValueError(f"data.factor: the result, {size}, would exceed {data.max_pixels:,} pixels")
    return Binning(factor) if is_observed else Binning(factor, (height % factor, width % factor))
