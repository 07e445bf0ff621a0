"""A folder of pictures in one run."""

import copy
import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from matplotlib.figure import Figure
from omegaconf import DictConfig

from torchssim.io import atomic_write

from ..command.overrides import literal
from ..command.runtime import Job
from ..command.tables import write_table
from . import report

Metrics = dict[str, Any]

_SUFFIX = re.compile(r"\.(png|jpe?g|tiff?|bmp|gif|webp|p[gpn]m|npy|mat|fi?ts?|fz|dng|heic)(\.gz)?$", re.I)
_RESULTS = "pictures"
_TABLE = "results.csv"
_NUM_SHOWN = 12


def key_of(data: DictConfig) -> str | None:
    """The key of the pictures to restore, if it names a folder."""
    key = "path" if data.get("observed") is None else "observed"
    return key if data[key] is not None and _path(data, key).is_dir() else None


def restore_all(job: Job, key: str, restore: Callable[[Job], Metrics]) -> Metrics:
    """Give each picture a run folder of its own, and list them in a table. One that fails does not stop the rest."""
    source = _path(job.config.data, key)
    names = _names(job, source)
    if not names:
        raise ValueError(f"data.{key} is a folder without pictures")
    job.declare([_TABLE, _RESULTS])
    job.make_room()
    record = job.checkpoints / "finished.json"
    keeps_record = job.checkpoint_seconds is not None
    finished: dict[str, Metrics] = (
        json.loads(record.read_text("utf-8")) if keeps_record and record.exists() else {}
    )
    errors = {}
    for number, name in enumerate(names, 1):
        if name in finished:
            continue
        print(f"\n[{number}/{len(names)}] {name}", flush=True)
        try:
            finished[name] = restore(
                Job(_config_for(job.config, name), job.folder / _RESULTS / name, report.FILES)
            )
        except ValueError as error:
            errors[name] = str(error)
            print(f"warning: {name} is left out: {error}", file=sys.stderr)
            continue
        if keeps_record:
            with atomic_write(record) as partial:
                partial.write_text(json.dumps(finished), encoding="utf-8")
    if not finished:
        raise ValueError(f"no picture could be restored. {names[0]}: {errors[names[0]]}")

    columns = list(dict.fromkeys(column for found in finished.values() for column in found))
    rows = [
        [name, *(finished.get(name, {}).get(column) for column in columns), errors.get(name)]
        for name in names
    ]
    write_table(job.folder / _TABLE, [["picture", *columns, "error"], *rows])
    metrics: Metrics = {"num_restored": len(finished), "num_failed": len(errors)}
    metrics["converged"] = all(found["converged"] for found in finished.values())
    for column in (column for column in ("psnr_input", "psnr", "coverage") if column in columns):
        metrics[column] = float(np.mean([found[column] for found in finished.values() if column in found]))
    with job.logging():
        job.save(_contact_sheet(job.folder / _RESULTS, list(finished)[:_NUM_SHOWN]), metrics)
    job.conclude([f"Restored {len(finished)} of {len(names)} pictures."])
    if errors:
        raise ValueError(
            f"{len(errors)} of {len(names)} pictures could not be restored; {_TABLE} has the causes"
        )
    return metrics


def _path(data: DictConfig, key: str) -> Path:
    return Path(str(data[key])).expanduser()


def _names(job: Job, source: Path) -> list[str]:
    """The names of the pictures in ``source`` itself, without hidden ones, the PSF and the mask."""
    data = job.config.data
    others = [_path(data, key).resolve() for key in ("psf", "mask") if data.get(key) is not None]
    if source.resolve() == job.folder.resolve():
        raise ValueError("the results would be mixed with the pictures; choose another hydra.run.dir")
    return sorted(
        path.name
        for path in source.iterdir()
        if _SUFFIX.search(path.name)
        and not path.name.startswith(".")
        and path.is_file()
        and path.resolve() not in others
    )


def _config_for(config: DictConfig, name: str) -> DictConfig:
    """Each key that names a folder now names the file ``name`` in it."""
    own = copy.deepcopy(config)
    for key in ("observed", "path", "psf", "mask"):
        if own.data.get(key) is not None and (folder := _path(own.data, key)).is_dir():
            own.data[key] = literal(str(folder / name))
    return own


def _contact_sheet(results: Path, names: list[str]) -> Figure:
    columns = min(4, len(names))
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(3 * columns, 3 * rows), layout="constrained")
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.set_title(name, fontsize=10, parse_math=False)
        axes.set_axis_off()
        estimate = max((results / name).glob("m*.png"), key=lambda path: path.stat().st_mtime)
        with PIL.Image.open(estimate) as image:
            image.thumbnail((400, 400))
            axes.imshow(np.asarray(image), cmap="gray", vmin=0, vmax=255)
    return figure
