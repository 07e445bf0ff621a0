"""The ``torchssim`` command."""

import argparse
import contextlib
import gc
import logging
import os
import sys
import threading
import traceback
import warnings
from pathlib import Path
from typing import Any, NoReturn
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import CompactHydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import MissingMandatoryValue

from .command import choices, processes, run_folder, spelling, sweep
from .command.overrides import protect_paths

_USERS_ERRORS = (ValueError, OSError, MemoryError, InstantiationException, MissingMandatoryValue)


def main() -> None:
    """Run the experiment that the command line describes."""
    # Hydra's parser takes no flag between two overrides.
    sys.argv[1:] = sorted(protect_paths(sys.argv[1:]), key=lambda word: word not in ("-m", "--multirun"))
    gc.freeze()  # the collector would search all of torch's objects again and again, also at the exit
    _keep_compiled_kernels()
    threading.excepthook = _report_in_thread
    choices.register()
    try:
        spelling.check(sys.argv[1:])
    except ValueError as error:
        _fail(f"error: {error}")
    try:
        # Python 3.14 validates help texts, and rejects the lazy one in Hydra 1.3's parser.
        with mock.patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
            hydra.main(f"pkg://{spelling.CONFIG_MODULE}", "config", version_base="1.3")(_job)()
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        sys.exit(130)
    finally:
        sweep.Summary.write()
        processes.leave()


def _keep_compiled_kernels() -> None:
    """torch's own cache is in the temporary folder, which a restart empties."""
    if "TORCHINDUCTOR_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # there may be no home to write to
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchssim"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder)


def _job(config: DictConfig) -> float | None:
    for chatty in ("matplotlib", "httpx", "httpx2"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)  # it misses CUDA on a CPU
    _import_from_own_configs()
    sweeping = HydraConfig.get().mode == RunMode.MULTIRUN
    with processes.joined(Path(HydraConfig.get().runtime.output_dir), config.device) as folder:
        if sweeping:
            sweep.record(folder)
        try:
            with run_folder.alone_in(folder), warnings.catch_warnings():
                warnings.showwarning = _show_warning
                objective = hydra.utils.get_method(config.entry)(config, folder)
        except Exception as error:
            _report(error, folder, sweeping)
        if sweeping:
            sweep.record(folder, objective, None)
        return objective


def _import_from_own_configs() -> None:
    """A user's configs may name the modules that lie beside them."""
    for source in HydraConfig.get().runtime.config_sources:
        if source.schema == "file" and source.path not in sys.path:
            sys.path.append(source.path)


def _report(error: Exception, folder: Path, sweeping: bool) -> NoReturn:
    cause = error.__cause__ if isinstance(error, InstantiationException) and error.__cause__ else error
    message = " ".join(str(cause).split("\n    full_key")[0].splitlines()) or type(cause).__name__
    is_bug = not isinstance(error, _USERS_ERRORS)
    if (full := run_folder.lack_of_space(error, folder)) is not None:
        message = full
        is_bug = False
    elif sweeping:
        sweep.record(folder, error=message)
        if is_bug:
            (folder / "traceback.txt").write_text(traceback.format_exc(), encoding="utf-8")
    run_folder.remove_if_unused(folder)
    if os.environ.get("HYDRA_FULL_ERROR") == "1" or (is_bug and not sweeping):
        raise error
    if sweeping:  # it goes on, and reports the failure at its end
        raise CompactHydraException(f"error: {message}") from None
    _fail(f"error: {message}")


def _report_in_thread(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's writer passes its failure on to the job, which reports it."""
    if not isinstance(failure.exc_value, OSError):
        threading.__excepthook__(failure)


def _fail(message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(1)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    if not processes.rank():
        print(f"warning: {message}", file=sys.stderr)


if __name__ == "__main__":
    main()
