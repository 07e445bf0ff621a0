"""Files that are either whole or absent, whenever the process is killed."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

_LEAST_FREE_BYTES = 2**16


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A context for writing a file that is either whole or absent, whenever the process is killed.

    Yields:
        A temporary path beside ``path``. When the block ends without an error, that file takes the place of ``path``.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:48]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except RuntimeError as error:  # torch.save does not say why it failed
        if is_full(path.parent):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path)) from error
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


replacing = atomic_write


def is_full(folder: Path) -> bool:
    """Whether the disk that holds ``folder`` has next to no room."""
    return folder.exists() and shutil.disk_usage(folder).free < _LEAST_FREE_BYTES
