"""The ``torchssim`` command."""

import argparse
import contextlib
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig

from .overrides import protect_paths


def main() -> None:
    """Run the experiment that the command line describes."""
    sys.argv[1:] = protect_paths(sys.argv[1:])
    logging.getLogger("matplotlib").setLevel(logging.WARNING)
    logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)  # it misses CUDA on a CPU
    try:
        # Python 3.14 validates help texts, and rejects the lazy one in Hydra 1.3's parser.
        with mock.patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
            _job()
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        sys.exit(130)


@hydra.main(version_base="1.3", config_path="pkg://torchssim.conf", config_name="config")
def _job(config: DictConfig) -> float | None:
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return hydra.utils.get_method(config.entry)(config, folder)
    except (ValueError, OSError, MemoryError, InstantiationException) as error:
        with contextlib.suppress(OSError):
            folder.rmdir()  # only if it is empty
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        cause = error.__cause__ if isinstance(error, InstantiationException) and error.__cause__ else error
        message = f"error: {' '.join(str(cause).splitlines()) or 'out of memory'}"
        if HydraConfig.get().mode == RunMode.MULTIRUN:  # the sweep goes on, and reports it at its end
            raise CompactHydraException(message) from None
        print(message, file=sys.stderr)
        sys.exit(1)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


if __name__ == "__main__":
    main()
