"""What a restoration writes to its folder and says on the terminal."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..command.runtime import Job
from .figure import draw_overview
from .task import Task, View, describe

Writers = Mapping[str, Callable[[Path], None]]

_PICTURES = ("observed", "mean", "mode", "std")
_ARRAYS = ("mean", "mode", "std", "lower", "upper")
FILES = (*(f"{name}.png" for name in _PICTURES), *(f"{name}.npy" for name in _ARRAYS))
_LINES = {
    "psnr_input": "PSNR of the input   {:.2f} dB",
    "psnr": "PSNR of the result  {:.2f} dB",
    "coverage": "90% intervals cover {:.1%} of the true pixels",
    "noise_std": "Noise level         {:.4g}",
    "true_noise_std": "  simulated with    {:.4g}",
    "weight": "Prior's weight      {:.4g}",
    "prior_std": "Prior's scale       {:.4g}",
    "acceptance_rate": "Acceptance rate     {:.0%}",
    "converged": "Converged           {}",
    "seconds": "Time                {:.0f} s",
}


def announce(job: Job, task: Task, engine: Any) -> None:
    """Say what is about to run."""
    note = " The first steps wait for the compiler." if job.config.compile else ""
    print(
        f"Restoring a {describe(task.shown)} image with {type(engine).__name__} on {job.device}.{note}",
        flush=True,
    )


def finish(job: Job, task: Task, figure: Figure, images: dict[str, Tensor], metrics: dict[str, Any]) -> None:
    """Write every result, and print the figures."""
    _save(job, figure, {"observed": task.shown} | images, images, task.white, metrics, {})


def finish_stack(
    job: Job, view: View, images: dict[str, Tensor], metrics: dict[str, Any], writers: Writers
) -> None:
    """Save results of shape ``(frames, channels, slices, height, width)``. Arrays lose their axes of size 1."""

    def flat(values: Tensor) -> Tensor:
        """The brightest value along the slices of the first frame. Channels other than RGB lie side by side."""
        planes = values[0, :, 0] if values.shape[2] == 1 else values[0].amax(1)
        return planes if view.is_rgb else torch.cat(tuple(planes), -1)[None]

    pictures = {name: flat(image) for name, image in images.items()}
    flat_view = View(flat(view.shown), None if view.truth is None else flat(view.truth), view.white)
    arrays = {name: image.transpose(0, 1).squeeze(1, 2) for name, image in images.items()}
    figure = draw_overview(flat_view, pictures, metrics)
    _save(job, figure, {"observed": flat_view.shown} | pictures, arrays, view.white, metrics, writers)


def _save(
    job: Job,
    figure: Figure,
    pictures: dict[str, Tensor],
    arrays: dict[str, Tensor],
    white: float,
    metrics: dict[str, Any],
    writers: Writers,
) -> None:
    if "std" in pictures:
        pictures = pictures | {"std": (pictures["std"] / pictures["std"].max()).nan_to_num()}
    files = {f"{name}.png": pictures[name] for name in _PICTURES if name in pictures}
    files |= {f"{name}.npy": array if white == 1 else array * white for name, array in arrays.items()}
    job.save(figure, metrics, files, writers)
    is_learned = metrics.get("method") == "learned"  # its weight is always 1
    shown = [name for name in _LINES if name in metrics and not (is_learned and name == "weight")]
    job.conclude([_LINES[name].format(metrics[name]) for name in shown])
