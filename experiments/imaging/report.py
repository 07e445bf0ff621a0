"""What a restoration writes to its folder and says on the terminal."""

from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from ..command.runtime import Job
from .task import Task, describe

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
    pictures = {"observed": task.shown} | {name: images[name] for name in _PICTURES if name in images}
    if "std" in pictures:
        pictures["std"] = (pictures["std"] / pictures["std"].max()).nan_to_num()
    files = {f"{name}.png": picture for name, picture in pictures.items()}
    job.save(figure, metrics, files | {f"{name}.npy": image * task.white for name, image in images.items()})
    job.conclude([line.format(metrics[name]) for name, line in _LINES.items() if name in metrics])
