"""The restoration of a picture: read it, diagnose it, choose a method, solve, and write the run folder."""

import contextlib
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from torchssim.imaging import pipeline, tiles
from torchssim.imaging.kernel import size_of
from torchssim.imaging.learned import Learned
from torchssim.imaging.method import Method
from torchssim.networks import PriorNetworks

from ..command import processes
from ..command.preference import prefers
from ..command.runtime import Job
from . import folders, report
from . import job as task_job
from .cases import Case, Describe, make_case, refuse_idle_keys
from .configured import DEFAULTS, NUM_PICTURES, Configured
from .inputs import Inputs, Part, read_inputs
from .measures import accuracy
from .task import Task, View


def restore(
    describe: Describe, build: Callable[[DictConfig], Task], config: DictConfig, folder: Path
) -> float | None:
    """Restore the picture, or the folder of pictures, that ``config.data`` names.

    Args:
        describe: Says what has happened to each part of a picture.
        build: Poses the problem as the first release did, so that a run which that release began can carry on.
        config: The run's settings.
        folder: Where the results go.

    Returns:
        The PSNR, if there is a truth.
    """
    job = Job(config, folder, report.FILES)
    if job.checkpoint_seconds is not None and any(job.checkpoints.glob(f"{task_job.CHECKPOINT}*.pt")):
        return task_job.restore(build, config, folder)
    refuse_idle_keys(config)
    wish = _wish(config)
    if (key := folders.key_of(config.data)) is not None:
        return folders.restore_all(job, key, lambda each: _restore(each, describe, wish)).get("psnr")
    return _restore(job, describe, wish).get("psnr")


def _wish(config: DictConfig) -> bool | None:
    """Whether the user asks for the learned prior, or ``None`` if the picture is to decide."""
    is_preferred = prefers(config, "learned", **DEFAULTS)
    has_weights = config.data.get("weights") is not None
    if has_weights and not is_preferred:
        raise ValueError(
            "data.weights has no effect without the learned prior; leave it out, or the choice of method"
        )
    return None if is_preferred and config.learned == "auto" and not has_weights else is_preferred


def _restore(job: Job, describe: Describe, wish: bool | None) -> dict[str, Any]:
    config = job.config
    inputs = read_inputs(config.data)
    parts = inputs.parts()
    cases = [make_case(config, inputs, part, describe) for part in parts]
    shown = _joined(inputs, parts, [case.shown for case in cases])
    has_own_format = inputs.file is not None and (
        inputs.observed is not None or shown.shape == inputs.main.shape
    )
    own_name = f"restored{inputs.file.suffix}" if inputs.file is not None and has_own_format else None
    job.declare([own_name] if own_name else [])

    notes = [*inputs.notes, *(note for case in cases for note in case.notes)]
    objections = (pipeline.unlike_a_photograph(case.problem, case.capture) for case in cases)
    method: Method
    if pipeline.uses_learned_prior(wish, objections, notes):
        method = Learned(_networks(config.data).to(job.device))
    else:
        tile = tiles.typical(cases[0].problem)
        method = Configured(job, tile.degradation.operator(tuple(tile.image.shape)), tile.level, inputs.white)
    if "learned" in config:
        config.learned = isinstance(method, Learned)
    _announce(job, inputs, cases, method, notes)

    with job.logging(), _each_warning_once():
        if isinstance(method, Learned):
            method.callbacks = job.callbacks("method", NUM_PICTURES)
        progress = None if config.progress is None else bool(config.progress) and not processes.rank()
        outcomes = [
            pipeline.run(case.problem.to(job.device), method, case.capture, case.findings, progress)
            for case in cases
        ]
        images = {
            name: _joined(inputs, parts, [outcome.maps[name].cpu() for outcome in outcomes])
            for name in outcomes[0].maps
        }
        truths = [case.truth for case in cases if case.truth is not None]
        view = View(shown, _joined(inputs, parts, truths) if truths else None, inputs.white, inputs.is_rgb)
        metrics = _metrics(method, cases, outcomes, inputs.white) | accuracy(view, images)
        estimate = next(iter(images.values()))
        writers = {}
        if own_name is not None and (file := inputs.file) is not None:
            writers[own_name] = lambda path: file.write(path, estimate * inputs.white)
        report.finish_stack(job, view, images, metrics, writers)
    return metrics


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """The frames, channels and tiles of a picture share their faults. Python forgets what it has shown between them."""
    shown = set()
    show = warnings.showwarning

    def show_if_new(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show_if_new
        yield


def _networks(data: DictConfig) -> PriorNetworks:
    try:
        return PriorNetworks.load(None if data.get("weights") is None else str(data.weights))
    except ValueError as error:
        raise ValueError(f"data.weights: {error}") from None


def _announce(job: Job, inputs: Inputs, cases: Sequence[Case], method: Method, notes: Sequence[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"note: {note}", file=sys.stderr)
    shown = cases[0].shown
    kind = f"{size_of(shown.shape)} {'colour' if inputs.is_rgb else 'grey'} {'stack' if shown.ndim > 3 else 'image'}"
    what = f"a {kind}" if len(cases) == 1 else f"{len(cases)} {kind}s"
    if isinstance(method, Configured):
        how = type(method.engine).__name__
        remark = " The first steps wait for the compiler." if job.config.compile else ""
    else:
        how = "the learned prior"
        remark = " It can invent detail; learned=false uses total variation."
    print(f"Restoring {what} with {how} on {job.device}.{remark}", flush=True)


def _joined(inputs: Inputs, parts: Sequence[Part], pieces: Sequence[Tensor]) -> Tensor:
    """``(frames, channels, slices, height, width)``, from a piece for each part."""
    first = pieces[0]
    depth = first.shape[1] if first.ndim > 3 else inputs.main.shape[2]
    shape = (*inputs.main.shape[:2], depth, *first.shape[-2:])
    if len(pieces) == 1:
        return first.reshape(shape)
    whole = torch.empty(shape, dtype=first.dtype)
    for part, piece in zip(parts, pieces, strict=True):
        whole[part] = piece
    return whole


def _metrics(
    method: Method, cases: Sequence[Case], outcomes: Sequence[pipeline.Outcome], white: float
) -> dict[str, Any]:
    """Over several parts, a level is the root mean square of theirs."""

    def pooled(levels: list[float]) -> float:
        return math.hypot(*levels) / math.sqrt(len(levels))

    metrics: dict[str, Any] = {"method": method.name}
    metrics["noise_std"] = white * pooled([case.problem.reported_noise_std() for case in cases])
    metrics |= method.metrics if isinstance(method, Configured) else {"weight_converged": True, "weight": 1.0}
    metrics["converged"] = all(outcome.converged for outcome in outcomes)
    metrics["residual"] = pooled([outcome.residual for outcome in outcomes])
    for findings in (case.findings for case in cases if case.findings is not None):
        for kind, count in findings.counts.items():
            metrics[f"{kind}_pixels"] = metrics.get(f"{kind}_pixels", 0) + count
    return metrics
