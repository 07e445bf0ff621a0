"""Keeps a run's folder to one run at a time, and loses nothing that was in it."""

import contextlib
import errno
import hashlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchssim.io import atomic_write

EARLIER = "earlier"
_LISTING = "# This run's files: "
_MAX_HASHED_BYTES = 2**28
_LEAST_FREE_BYTES = 2**16


class Guard(Callback):
    """Looks at the folder before Hydra makes it, which Hydra cannot fail at without a traceback."""

    existed: ClassVar[bool] = False
    """Whether the user made the folder."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        self._check(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self._check(Path(config.hydra.sweep.dir))

    def _check(self, folder: Path) -> None:
        Guard.existed = os.path.exists(folder)
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
        try:
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            print(f"error: cannot write to {folder}: {str(error.strerror).lower()}", file=sys.stderr)
            sys.exit(1)


def remove_if_unused(folder: Path) -> None:
    """Remove an empty folder, unless the user made it."""
    if not Guard.existed:
        with contextlib.suppress(OSError):
            folder.rmdir()


def lack_of_space(error: BaseException, folder: Path) -> str | None:
    """A message, if a full disk is the cause of ``error``. Not every library says so itself."""
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or (
        not isinstance(error, ValueError) and _is_full(folder)
    ):
        return f"the disk is full, so {folder} lacks this run's results; make room and repeat the command"
    return None


def _is_full(folder: Path) -> bool:
    return folder.exists() and shutil.disk_usage(folder).free < _LEAST_FREE_BYTES


@contextlib.contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Refuse to run beside another process in ``folder``. Where folders cannot be locked, go on."""
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # forked workers would keep it
        except BlockingIOError:
            raise ValueError(f"another run is writing to {folder}; choose another hydra.run.dir") from None
        except (ImportError, OSError):
            pass
        yield


def listing(names: Iterable[str]) -> str:
    """A comment for the top of ``config.yaml``, from which a later run learns which files belong to this one."""
    return f"{_LISTING}{json.dumps(sorted(names))}\n"


def listed(config_file: Path) -> list[str]:
    """The names in that comment."""
    try:
        with config_file.open(encoding="utf-8") as file:
            line = file.readline()
        return list(json.loads(line.removeprefix(_LISTING))) if line.startswith(_LISTING) else []
    except (OSError, ValueError, TypeError):
        return []


def set_aside(folder: Path, paths: Collection[Path]) -> Path:
    """Move ``paths`` from ``folder`` to the next free ``earlier/<number>``, and return that."""
    place = next(
        path for number in itertools.count(1) if not (path := folder / EARLIER / str(number)).exists()
    )
    for path in paths:
        target = place / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
    return place


def fingerprints(inputs: Mapping[str, Path], folder: Path) -> dict[str, str]:
    """A digest of each file or folder of ``inputs``, without the run's own ``folder``.

    Content decides, so that a copy of the data is the same data. Beyond 256 MB, sizes and times stand in for it.
    """
    found = {}
    for key, top in inputs.items():
        files = sorted(_files_in(top.resolve(), folder.resolve()))
        is_small = sum(file.stat().st_size for file in files) <= _MAX_HASHED_BYTES
        digest = hashlib.sha256()
        for file in files:
            status = file.stat()
            digest.update(os.fsencode(f"{file.relative_to(top.resolve())} {status.st_size}"))
            digest.update(file.read_bytes() if is_small else str(status.st_mtime_ns).encode())
        found[key] = digest.hexdigest()
    return found


def _files_in(top: Path, own: Path) -> Iterator[Path]:
    if top.is_file():
        yield top
    for parent, folders, names in os.walk(top):
        folders[:] = [name for name in folders if not name.startswith(".") and Path(parent, name) != own]
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        yield from (path for path in paths if path.is_file() and os.access(path, os.R_OK))


def changed_inputs(record: Path, present: Mapping[str, str]) -> list[str]:
    """The keys whose fingerprints differ from those in ``record``. The first release wrote none."""
    saved = json.loads(record.read_text("utf-8")) if record.exists() else {}
    return [key for key, digest in saved.items() if present.get(key) != digest]


def record_inputs(record: Path, present: Mapping[str, str]) -> None:
    """Write the fingerprints."""
    with atomic_write(record) as partial:
        partial.write_text(json.dumps(present), encoding="utf-8")
