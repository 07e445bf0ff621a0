"""What a restoration writes to its folder and says on the terminal."""

import json
import tempfile
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

import torchssim as ts

from ..overrides import FILE_KEYS
from .figure import draw_overview
from .task import Task, describe

EVENTS = "tensorboard"
_PICTURES = ("observed", "mean", "mode", "std")
_ARRAYS = ("mean", "mode", "std", "lower", "upper")
_FILES = (
    *(f"{name}.png" for name in (*_PICTURES, "overview")),
    *(f"{name}.npy" for name in _ARRAYS),
    "config.yaml",
    "metrics.json",
)
_LINES = {
    "psnr_input": "PSNR of the input   {:.2f} dB",
    "psnr": "PSNR of the result  {:.2f} dB",
    "coverage": "90% intervals cover {:.1%} of the true pixels",
    "noise_std": "Noise level         {:.4g}",
    "weight": "Prior's weight      {:.4g}",
    "acceptance_rate": "Acceptance rate     {:.0%}",
    "converged": "Converged           {}",
    "seconds": "Time                {:.0f} s",
}


def check_inputs_are_safe(data: DictConfig, folder: Path) -> None:
    """Raise if a result would replace one of the user's files."""
    for key in FILE_KEYS:
        path = data.get(key.removeprefix("data."))
        for name in _FILES if path is not None else ():
            if (folder / name).exists() and (folder / name).samefile(Path(str(path)).expanduser()):
                raise ValueError(
                    f"{key} would be replaced by the result {name}; choose another hydra.run.dir"
                )


def announce(task: Task, engine: Any, device: torch.device, compiled: bool) -> None:
    """Say what is about to run."""
    note = " The first steps wait for the compiler." if compiled else ""
    print(
        f"Restoring a {describe(task.shown)} image with {type(engine).__name__} on {device}.{note}",
        flush=True,
    )


def write(
    folder: Path,
    config: DictConfig,
    task: Task,
    images: dict[str, Tensor],
    metrics: dict[str, Any],
    writer: SummaryWriter,
) -> None:
    """Write every result. They are moved into place only once all exist, with ``metrics.json`` last."""
    pictures = {"observed": task.shown} | {name: images[name] for name in _PICTURES if name in images}
    if "std" in pictures:
        pictures["std"] = (pictures["std"] / pictures["std"].max()).nan_to_num()
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as temporary:
        staging = Path(temporary)
        for name, picture in pictures.items():
            ts.io.write_image(staging / f"{name}.png", picture)
            writer.add_image(f"result/{name}", picture.clamp(0, 1))
        for name, image in images.items():
            ts.io.write_image(staging / f"{name}.npy", image * task.white)
        draw_overview(staging / "overview.png", task, images, metrics)
        (staging / "config.yaml").write_text(OmegaConf.to_yaml(config, resolve=True), encoding="utf-8")
        (staging / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n", encoding="utf-8")
        for name in _FILES:
            if (staging / name).exists():
                (staging / name).replace(folder / name)
    for name, value in metrics.items():
        writer.add_scalar(f"result/{name}", value)


def conclude(metrics: dict[str, Any], folder: Path, images: dict[str, Tensor]) -> None:
    """Print the figures, and where the files are."""
    lines = [line.format(metrics[name]) for name, line in _LINES.items() if name in metrics]
    files = ["overview.png", *(f"{name}.png/.npy" for name in images if name in _PICTURES), "metrics.json"]
    print("", *lines, "", f"Results are in {folder}", f"  {', '.join(files)}, {EVENTS}/", sep="\n")
