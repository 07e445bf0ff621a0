"""Restores a user's picture with the weights that an experiment has trained."""

import pickle
from collections.abc import Callable
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import nn

import torchssim as ts

from ..command.runtime import Job
from . import report
from .task import View

_MARGIN = 16  # the models blur circularly, so the picture's own edges must be far from theirs


def is_asked_for(data: DictConfig) -> bool:
    """Whether the run applies weights, and does not train them."""
    given = [key for key in ("weights", "observed") if data.get(key) is not None]
    if len(given) == 1:
        raise ValueError(
            "data.weights and data.observed go together: trained weights, and the picture to restore"
        )
    if given and data.path is not None:
        raise ValueError("data.path has no effect with data.weights, as nothing is trained; leave it out")
    return bool(given)


def apply(job: Job, make_model: Callable[[tuple[int, ...]], nn.Module], engine: nn.Module) -> None:
    """Each plane is restored by itself, with the model that ``make_model`` builds for its shape."""
    data = job.config.data
    try:
        file = ts.io.read_stack(str(data.observed))
    except ValueError as error:
        raise ValueError(f"data.observed: {error}") from None
    if not file.pixels.isfinite().all():
        raise ValueError("data.observed has NaN or infinite values, which experiment=deblur can leave out")
    brightest = file.pixels.abs().max().item()
    white = brightest if brightest > 1.5 else 1.0  # as for the pictures that trained the weights
    pixels = (file.pixels / white).float()
    planes = nn.functional.pad(pixels.flatten(0, 2)[:, None], (_MARGIN,) * 4, mode="replicate")
    model = make_model(tuple(planes.shape[1:]))
    _load(model, Path(str(data.weights)).expanduser())
    model.to(job.device)
    own_name = f"restored{file.suffix}"
    job.declare([*report.FILES, own_name])
    with job.logging():
        results = [engine(model(plane.to(job.device))) for plane in planes]
        estimate = torch.stack([ts.PointEstimate()(result).cpu() for result in results])
        estimate = estimate[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].reshape(pixels.shape)
        name = "mean" if isinstance(results[0], ts.samplers.Draws) else "mode"
        writers = {own_name: lambda path: file.write(path, white * estimate)}
        report.finish_stack(job, View(pixels, None, white, file.is_rgb), {name: estimate}, {}, writers)


def _load(model: nn.Module, path: Path) -> None:
    try:
        state = torch.load(path, "cpu", weights_only=True)
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
        cause = "it is not a whole file of weights" if path.is_file() else "there is no such file"
        raise ValueError(f"data.weights: cannot read {str(path)!r}: {cause}") from None
    try:
        model.load_state_dict(state)
    except (RuntimeError, TypeError):
        raise ValueError(
            "data.weights does not fit this model; repeat the settings of the run that trained it"
        ) from None
