"""What the benchmarks share."""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

import torchssim as ts

Work = Callable[[], Any]


def start(
    description: str | None, parser: argparse.ArgumentParser | None = None, dtype: str = "float32"
) -> argparse.Namespace:
    """Read the command line, with the options that every benchmark has, and say what is running."""
    parser = parser or argparse.ArgumentParser()
    parser.description = description
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ts.ConvergenceWarning)  # most timed runs are far too short to mix
    torch.manual_seed(0)
    print(
        f"torch {torch.__version__}, {torch.get_num_threads()} threads, {arguments.device}, {dtype}",
        flush=True,
    )
    return arguments


def empty_compile_cache() -> tempfile.TemporaryDirectory[str]:
    """A context in which compile times are those of a machine's first run, here and in new processes."""
    cache = tempfile.TemporaryDirectory()
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache.name
    return cache


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, in a process that has compiled nothing yet."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_in_environment, dict(os.environ), function, *arguments).result()


def _in_environment(environment: dict[str, str], function: Callable[..., Any], *arguments: Any) -> Any:
    """The fork server hands on the environment of its own start, and with it an earlier cache."""
    os.environ.update(environment)
    return function(*arguments)


def seconds(work: Work, device: str) -> float:
    """Wall time, with the device idle before and after."""
    synchronize = torch.get_device_module(torch.device(device).type).synchronize
    synchronize()
    began = time.perf_counter()
    work()
    synchronize()
    return time.perf_counter() - began


def milliseconds_per_step(
    jobs: Mapping[str, tuple[Work, int]], device: str, repeats: int
) -> dict[str, float]:
    """Medians over rounds in which the jobs take turns, so that a slow spell hits them all."""
    rounds = [
        {name: seconds(work, device) / steps for name, (work, steps) in jobs.items()} for _ in range(repeats)
    ]
    return {name: 1e3 * statistics.median(timing[name] for timing in rounds) for name in jobs}
