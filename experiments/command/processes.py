"""Running an experiment under ``torchrun``."""

import contextlib
import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.distributed as dist

__all__ = ["count", "rank"]


def count() -> int:
    """Count the processes of this run.

    Returns:
        How many ``torchrun`` has started; 1 without it.
    """
    return int(os.environ.get("WORLD_SIZE", 1)) if "TORCHELASTIC_RUN_ID" in os.environ else 1


def rank() -> int:
    """Find this process among those of the run.

    Returns:
        Its number, counted from 0.
    """
    return int(os.environ["RANK"]) if count() > 1 else 0


def first_ranks_folder(own: Path) -> Path:
    """The run folder of rank 0, which holds every rank's checkpoints."""
    folders = [own]
    if count() > 1:
        dist.broadcast_object_list(folders)
    return folders[0]


@contextlib.contextmanager
def joined(folder: Path, device: str) -> Iterator[Path]:
    """The folder to write to. Every rank runs the whole experiment, and the files and words of rank 0 are kept."""
    with contextlib.ExitStack() as stack:
        if count() > 1:
            on_cards = torch.cuda.is_available() and str(device).startswith(("auto", "cuda"))
            if on_cards:
                torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
            if not dist.is_initialized():
                dist.init_process_group("nccl" if on_cards else "gloo")
            if first_ranks_folder(folder) != folder:
                with contextlib.suppress(OSError):
                    folder.rmdir()  # Hydra has named it after this rank's own clock
        if rank():
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        yield folder


def leave() -> None:
    """Shut the process group down, if there is one."""
    if count() > 1 and dist.is_initialized():
        dist.destroy_process_group()
