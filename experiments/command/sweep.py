"""What a sweep leaves: a record of each job, one table, and TensorBoard's HParams."""

import json
import math
import time
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchssim.callbacks import open_writer
from torchssim.io import atomic_write

from .runtime import EVENTS
from .tables import write_table

RECORD = "job.json"
TABLE = "results.csv"
_WIDEST = 60
Row = dict[str, Any]


def record(folder: Path, objective: float | None = None, error: str | None = "did not finish") -> None:
    """Note the current job's settings, and how it has ended so far."""
    overrides = OverridesParser.create().parse_overrides(list(HydraConfig.get().overrides.task))
    settings = {o.get_key_element().lstrip("+"): o.value() for o in overrides if not o.is_delete()}
    with atomic_write(folder / RECORD) as partial:
        entry = {"settings": settings, "objective": objective, "error": error}
        partial.write_text(json.dumps(entry, indent=2, default=str) + "\n", encoding="utf-8")


class Summary(Callback):
    """Hydra calls nothing at the end of a sweep in which a job failed, so the command calls :meth:`write`."""

    _sweep: ClassVar[tuple[Path, float] | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Summary._sweep = Path(config.hydra.sweep.dir).absolute(), time.time() - 1

    @classmethod
    def write(cls) -> None:
        """Write and print the table, if there has been a sweep."""
        if cls._sweep is None:
            return
        (folder, began) = cls._sweep
        cls._sweep = None
        paths = [path.parent for path in folder.rglob(RECORD) if path.stat().st_mtime >= began]
        if not paths:
            return
        paths.sort(key=lambda path: (len(str(path)), path))
        entries = [json.loads((path / RECORD).read_text("utf-8")) for path in paths]
        settings = _aligned([entry["settings"] for entry in entries])
        results = _aligned([_results(path, entry) for path, entry in zip(paths, entries, strict=True)])
        rows = [
            {"job": str(path.relative_to(folder))}
            | given
            | {"error": entry["error"]}
            | _renamed(found, given)
            for path, entry, given, found in zip(paths, entries, settings, results, strict=True)
        ]
        write_table(folder / TABLE, [rows[0], *(row.values() for row in rows)])
        _write_hparams(paths, settings, results)
        varied = [key for key in settings[0] if any(given[key] != settings[0][key] for given in settings)]
        failed = ["error"] if any(entry["error"] for entry in entries) else []
        print(
            "",
            *_lines(rows, ["job", *varied, "objective", *failed]),
            "",
            f"The table is {folder / TABLE}",
            sep="\n",
        )


def _results(path: Path, entry: Row) -> Row:
    finished = entry["error"] is None and (path / "metrics.json").is_file()
    return {"objective": entry["objective"]} | (
        json.loads((path / "metrics.json").read_text("utf-8")) if finished else {}
    )


def _renamed(results: Row, settings: Row) -> Row:
    return {f"result/{key}" if key in (*settings, "job", "error") else key: v for key, v in results.items()}


def _aligned(rows: list[Row]) -> list[Row]:
    keys = dict.fromkeys(key for row in rows for key in row)
    return [keys | row for row in rows]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _write_hparams(paths: list[Path], settings: list[Row], results: list[Row]) -> None:
    """The tab needs the same keys, of the same types, in every run."""
    numeric = {key for key in settings[0] if all(_is_number(given[key]) for given in settings)}
    for path, given, found in zip(paths, settings, results, strict=True):
        values = {key: float(value) if key in numeric else str(value) for key, value in given.items()}
        metrics = {f"result/{key}": float(v) if _is_number(v) else math.nan for key, v in found.items()}
        with open_writer(path / EVENTS) as writer:
            writer.add_hparams(values, metrics, run_name=".")


def _lines(rows: list[Row], columns: list[str]) -> list[str]:
    def text(value: Any) -> str:
        shown = f"{value:.5g}" if isinstance(value, float) else "" if value is None else str(value)
        return "".join(c if c.isprintable() else " " for c in shown)[:_WIDEST]

    cells = [columns, *([text(row[key]) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
