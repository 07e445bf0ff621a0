"""Adaptive filters of 128 taps: torchssim beside padasip and pyroomacoustics, then every filter, then memory.

Run it with nothing else on the machine; it needs the `benchmarks` extra. docs/benchmarks.md has the method.
"""

import argparse
import inspect
import resource
import sys
from functools import partial
from time import sleep
from typing import Any

import numpy as np
import torch
from timing import Work, empty_compile_cache, in_new_process, milliseconds_per_step, seconds, start
from torch import Tensor

import torchssim as ts
from torchssim.filters.stepwise import StepwiseFilter

NUM_TAPS = 128
STEP = 0.5
FORGETTING = 0.999
REGULARIZATION = 1e-3
RATE = 8000
MANY = 256
CHUNK = 80
WIDEBAND_RATE = 16000


def signals(num_streams: int, length: int, device: str) -> tuple[Tensor, Tensor]:
    """White noise, and its echo through a sparse path with noise 40 dB down."""
    x = torch.randn(num_streams, length, device=device)
    return x, 0.8 * x.roll(10, -1) - 0.6 * x.roll(100, -1) + 0.01 * torch.randn_like(x)


def padasip_taps(name: str, rows: Any, d: Any) -> Any:
    """It is handed its matrix of regressors ready made."""
    import padasip

    peer = getattr(padasip.filters, f"Filter{name}")(
        NUM_TAPS, STEP if name == "NLMS" else FORGETTING, eps=REGULARIZATION, w="zeros"
    )
    peer.run(d, rows)
    return peer.w


def pyroomacoustics_taps(name: str, x: Any, d: Any, dtype: Any = np.float32) -> Any:
    from pyroomacoustics import adaptive

    settings = (STEP,) if name == "NLMS" else (FORGETTING, REGULARIZATION, dtype)
    peer = getattr(adaptive, name)(NUM_TAPS, *settings)
    for sample in zip(x, d, strict=True):
        peer.update(*sample)
    return peer.w


def final_taps(engine: ts.filters.AdaptiveFilter, x: Tensor, d: Tensor) -> Any:
    return engine(x, d).taps.numpy(force=True)


def beside_peers(device: str, repeats: int) -> None:
    engines = {
        "NLMS": (ts.filters.NLMS(NUM_TAPS, STEP, progress=False), 10 * RATE),
        "RLS": (ts.filters.RLS(NUM_TAPS, FORGETTING, progress=False), 64 * NUM_TAPS),
    }
    for name, (engine, length) in engines.items():
        x, d = (signal[0] for signal in signals(1, length, device))
        x_array = x.double().numpy(force=True)
        d_array = d.double().numpy(force=True)
        rows = np.lib.stride_tricks.sliding_window_view(np.pad(x_array, (NUM_TAPS - 1, 0)), NUM_TAPS)[
            :, ::-1
        ].copy()
        jobs: dict[str, Work] = {
            "torchssim": partial(final_taps, engine, x, d),
            "torchssim, float64": partial(final_taps, engine, x.double(), d.double()),
            "padasip": partial(padasip_taps, name, rows, d_array),
            "pyroomacoustics": partial(pyroomacoustics_taps, name, x_array, d_array),
        }
        if name == "RLS":
            jobs["pyroomacoustics, float64"] = partial(
                pyroomacoustics_taps, name, x_array, d_array, np.float64
            )
            # This one updates once every 128 samples, and gives no errors in between.
            jobs["pyroomacoustics, BlockRLS"] = partial(pyroomacoustics_taps, "BlockRLS", x_array, d_array)
        taps = {key: work() for key, work in jobs.items()}
        # NumPy's threads and torch's keep spinning after their work, which would slow whichever job came next.
        turns: dict[str, tuple[Work, int]] = {}
        for key, work in jobs.items():
            turns |= {f"before {key}": (partial(sleep, 0.2), 1), key: (work, length)}
        times = {
            key: time for key, time in milliseconds_per_step(turns, device, repeats).items() if key in jobs
        }
        print(f"\n{name:28}{'µs a sample':>12}{'÷ torchssim':>13}{'taps from padasip':>19}")
        for key, time in times.items():
            distance = abs(taps[key] - taps["padasip"]).max()
            print(f"{key:28}{1e3 * time:12.2f}{time / times['torchssim']:13.1f}{distance:19.0e}", flush=True)


def streamed(engine: ts.filters.AdaptiveFilter, x: Tensor, d: Tensor, chunk_size: int = CHUNK) -> None:
    state = None
    for chunk in zip(x.split(chunk_size, -1), d.split(chunk_size, -1), strict=True):
        state = engine(*chunk, state).state


def every_filter(device: str, repeats: int, compiled: bool) -> None:
    members = {name: getattr(ts.filters, name) for name in sorted(ts.filters.__all__)}
    builders: dict[str, Any] = {
        name: partial(kind, NUM_TAPS)
        for name, kind in members.items()
        if issubclass(kind, ts.filters.AdaptiveFilter) and not inspect.isabstract(kind)
    }
    both = ts.priors.L1(1e-6) + ts.priors.TotalVariation(1e-6)
    builders["PrimalDual, with L1 + TV"] = partial(ts.filters.PrimalDual, NUM_TAPS, prior=both)
    builders["FrequencyDomain, 4096 taps"] = partial(ts.filters.FrequencyDomain, 4096)
    one = signals(1, RATE // 2, device)
    many = signals(MANY, 256, device)
    print(f"\nµs a sample and stream; real time at {RATE} Hz is {1e6 / RATE:.0f}")
    print(
        f"{'':32}{'one stream':>12}{'10 ms chunks':>14}{f'{MANY} streams':>13}{'one, compiled':>15}{'compiling, s':>14}"
    )
    for name, build in builders.items():
        engine = build(progress=False).to(device)
        jobs: dict[str, tuple[Work, int]] = {
            "one": (partial(engine, *one), one[0].numel()),
            "chunks": (partial(streamed, engine, *one), one[0].numel()),
            "many": (partial(engine, *many), many[0].numel()),
        }
        compiling = ""
        if compiled and isinstance(engine, StepwiseFilter):
            jobs["compiled"] = (partial(build(progress=False).to(device).compile(), *one), one[0].numel())
            compiling = f"{seconds(jobs['compiled'][0], device):14.1f}"
        times = milliseconds_per_step(jobs, device, repeats).values()
        columns = "".join(
            f"{1e3 * time:{width}.2f}" for time, width in zip(times, (12, 14, 13, 15), strict=False)
        )
        print(f"{name:32}{columns}{compiling}", flush=True)


def echo_canceller(device: str, repeats: int) -> None:
    """The Kalman filter on ten seconds at 16 kHz, with 0.2 s of echo."""
    engine = ts.filters.Kalman(3200, progress=False).to(device)
    one = signals(1, 10 * WIDEBAND_RATE, device)
    many = signals(16, 10 * WIDEBAND_RATE, device)
    jobs: dict[str, tuple[Work, int]] = {
        "one stream": (partial(engine, *one), one[0].numel()),
        "10 ms chunks": (partial(streamed, engine, *one, chunk_size=WIDEBAND_RATE // 100), one[0].numel()),
        "16 streams": (partial(engine, *many), many[0].numel()),
    }
    print(f"\nKalman, 3200 taps at {WIDEBAND_RATE} Hz: seconds of sound in a second")
    for name, time in milliseconds_per_step(jobs, device, repeats).items():
        print(f"{name:32}{1e3 / (time * WIDEBAND_RATE):12.1f}", flush=True)


def extra_megabytes(length: int) -> float:
    """The rise of the peak memory during NLMS, less the output and the error."""
    x = torch.randn(length)
    engine = ts.filters.NLMS(NUM_TAPS, progress=False)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    engine(x, x)
    rise = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return (rise * (1 if sys.platform == "darwin" else 1024) - 2 * x.nbytes) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser()
    parts = ("peers", "filters", "echo", "memory")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--eager", action="store_true", help="leave out the compiled filters")
    arguments = start(__doc__, parser)
    with empty_compile_cache(), torch.no_grad():
        if "peers" in arguments.only:
            beside_peers(arguments.device, arguments.repeats)
        if "filters" in arguments.only:
            every_filter(arguments.device, arguments.repeats, not arguments.eager)
        if "echo" in arguments.only:
            echo_canceller(arguments.device, arguments.repeats)
    for length in (10**6, 10**7) if "memory" in arguments.only else ():
        print(
            f"NLMS on {length:,} samples: {in_new_process(extra_megabytes, length):.0f} MB beyond its results"
        )


if __name__ == "__main__":
    main()
