"""What every experiment does: its settings, and the files of its run folder."""

import contextlib
import json
import math
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

import torchssim as ts
from torchssim import checks
from torchssim.callbacks import open_writer
from torchssim.io import split_entry

from . import processes, run_folder
from .identity import run_name
from .overrides import FILE_KEYS

EVENTS = "tensorboard"
CHECKPOINTS = "checkpoints"
COMMON_FILES = ("overview.png", "config.yaml", "metrics.json")
_INPUTS = ".inputs.json"
_LONGEST_SHOWN = 1024

Engine = TypeVar("Engine", bound=Any)


def choose_device(name: str) -> torch.device:
    """The device that the ``device`` key names; ``auto`` is CUDA where there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=str(name)).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"device {name!r} is not available: {str(error).splitlines()[0]}") from None


def reduced(picture: torch.Tensor) -> torch.Tensor:
    """``(channels, height, width)``, small enough for a figure or for TensorBoard."""
    factor = min(math.ceil(max(picture.shape[1:]) / _LONGEST_SHOWN), *picture.shape[1:])
    return torch.nn.functional.avg_pool2d(picture, factor) if factor > 1 else picture


class Job:
    """One run of an experiment. Nothing is written before :meth:`logging`, so check the user's input first."""

    def __init__(self, config: DictConfig, folder: Path, results: tuple[str, ...] = ()) -> None:
        self.config = config
        self.folder = folder
        self._began = time.perf_counter()
        torch.manual_seed(checks.count("seed", config.seed, minimum=0))
        self.device = choose_device(config.device)
        self._results: list[str] = []
        self._has_room = False
        self.declare((*results, *COMMON_FILES))
        seconds = config.checkpoint_seconds
        self.checkpoint_seconds = (
            seconds if seconds in (None, 0) else checks.positive("checkpoint_seconds", seconds)
        )
        self.checkpoints = processes.first_ranks_folder(folder) / CHECKPOINTS / run_name(config)

    @property
    def can_carry_on(self) -> bool:
        """Whether a killed run with these settings has left checkpoints."""
        return self.checkpoint_seconds is not None and any(self.checkpoints.glob("[!.]*"))

    def prepare(self, engine: Engine, quiet: bool = False) -> Engine:
        """Give ``engine`` the job's settings for progress and compilation. A ``quiet`` one draws no bar.

        Returns:
            The same engine.
        """
        engine.progress = self.config.progress and not (quiet or processes.rank())
        return engine.compile() if self.config.compile else engine

    def solve(self, name: str, engine: Any, *arguments: Any, **keywords: Any) -> Any:
        """Call ``engine`` on the arguments. A sampler saves its progress under ``name``, and runs chains on every rank.

        Returns:
            The engine's result.
        """
        if isinstance(engine, ts.samplers.Sampler):
            engine.distributed = processes.count() > 1
            if self.checkpoint_seconds is not None:
                path = self.checkpoints / f"{name}.pt"
                keywords["checkpoint"] = ts.samplers.Checkpoint(path, self.checkpoint_seconds)
        return engine(*arguments, **keywords)

    @contextlib.contextmanager
    def logging(self) -> Iterator[None]:
        """Open ``writer`` for the part of the job that computes.

        Returns:
            A context manager.
        """
        self.make_room()
        with torch.no_grad(), open_writer(self.folder / EVENTS) as self.writer:
            yield

    def make_room(self) -> None:
        """Set an earlier run's files aside, and checkpoints whose data has changed. :meth:`logging` calls this."""
        if self._has_room:
            return
        self._has_room = True
        if not processes.rank():
            self._set_earlier_files_aside()
        if processes.count() > 1:
            torch.distributed.barrier()

    def _set_earlier_files_aside(self) -> None:
        inputs = self._inputs()
        record = self.checkpoints / _INPUTS
        present = {} if self.checkpoint_seconds is None else run_folder.fingerprints(inputs, self.folder)
        changed = run_folder.changed_inputs(record, present) if self.can_carry_on else []
        carries_on = self.can_carry_on and not changed
        names = {EVENTS, *self._results, *run_folder.listed(self.folder / "config.yaml")}
        is_finished = (self.folder / "metrics.json").exists()
        earlier = [
            path
            for path in (self.folder.iterdir() if self.folder.exists() else ())
            if path.name in names
            and (is_finished or not carries_on)
            and not any(given.resolve().is_relative_to(path.resolve()) for given in inputs.values())
        ]
        if changed:
            place = run_folder.set_aside(self.folder, [*earlier, self.checkpoints])
            print(f"{changed[0]} has changed, so this run starts afresh; the killed one is now in {place}")
        elif earlier:
            print(f"An earlier run's files are now in {run_folder.set_aside(self.folder, earlier)}")
        if carries_on:
            print(f"Carrying on from {self.checkpoints}", flush=True)
        if present:
            run_folder.record_inputs(record, present)

    def callbacks(self, prefix: str, num_images: int = 0) -> list[Any]:
        """Make the callbacks that log an engine's run under ``prefix``, with ``num_images`` pictures of its iterate.

        Returns:
            A list for the engine's ``callbacks=``.
        """
        return [ts.callbacks.TensorBoard(self.writer, prefix, num_images)]

    def save(
        self,
        figure: Figure,
        metrics: dict[str, Any],
        images: Mapping[str, torch.Tensor] | None = None,
        writers: Mapping[str, Callable[[Path], None]] | None = None,
    ) -> None:
        """Write the results, and add ``seconds`` to ``metrics``.

        ``images``, and the ``writers`` of other files, are by file name. All files are moved into place only once
        they exist, with ``metrics.json`` last.
        """
        images = images or {}
        writers = writers or {}
        metrics["seconds"] = time.perf_counter() - self._began
        with tempfile.TemporaryDirectory(dir=self.folder, prefix=".partial-") as temporary:
            staging = Path(temporary)
            for name, image in images.items():
                ts.io.write_image(staging / name, image)
                if name.endswith(".png"):
                    self.writer.add_image(f"result/{name.removesuffix('.png')}", reduced(image).clamp(0, 1))
            for name, write in writers.items():
                write(staging / name)
            written = {*images, *writers, *(name for name in self._results if (self.folder / name).exists())}
            figure.savefig(staging / "overview.png", dpi=100)
            (staging / "config.yaml").write_text(
                run_folder.listing(written) + OmegaConf.to_yaml(self.config, resolve=True), encoding="utf-8"
            )
            (staging / "metrics.json").write_text(json.dumps(metrics, indent=2) + "\n", encoding="utf-8")
            self.writer.add_image("result/overview", ts.io.read_image(staging / "overview.png").pixels)
            for name in (*images, *writers, *COMMON_FILES):
                (staging / name).replace(self.folder / name)
        self._drop_checkpoints()
        for name, value in metrics.items():
            add = self.writer.add_text if isinstance(value, str) else self.writer.add_scalar
            add(f"result/{name}", value)

    def conclude(self, lines: list[str]) -> None:
        """Print the figures, and where the files are."""
        names = sorted(f"{path.name}/" if path.is_dir() else path.name for path in self.folder.iterdir())
        print("", *lines, "", f"Results are in {self.folder}", f"  {', '.join(names)}", sep="\n")

    def _drop_checkpoints(self) -> None:
        if processes.count() > 1:
            torch.distributed.barrier()
        shutil.rmtree(self.checkpoints, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.checkpoints.parent.rmdir()  # unless runs with other settings have some there

    def declare(self, results: Sequence[str]) -> None:
        """Name more files that the run may write. Refuse to go on if one is a file of the user's."""
        self._results += results
        for key, given in self._inputs().items():
            for name in results:
                if (self.folder / name).exists() and (self.folder / name).samefile(given):
                    raise ValueError(
                        f"{key} would be replaced by the result {name}; choose another hydra.run.dir"
                    )

    def _inputs(self) -> dict[str, Path]:
        """The user's files and folders, by their keys."""
        values = {key: OmegaConf.select(self.config, key) for key in FILE_KEYS}
        paths = {key: split_entry(str(value))[0] for key, value in values.items() if value is not None}
        return {key: path for key, path in paths.items() if os.path.exists(path)}
