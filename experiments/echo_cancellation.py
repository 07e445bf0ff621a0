"""Echo cancellation: takes what a loudspeaker played out of what a microphone recorded."""

import math
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import scipy.fft
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchssim import checks
from torchssim.experiments import Job, build, is_overridden, prefers
from torchssim.experiments.data.echoes import babble, convolve, decibels, echo_path, frame_power
from torchssim.experiments.data.recordings import conform
from torchssim.filters import AdaptiveFilter, Kalman
from torchssim.io import Audio, read_audio, write_audio

_CLEANED = "cleaned.wav"
_SIMULATED = ("far_end.wav", "microphone.wav")
_FRAME_SECONDS = 0.05
_MAX_POINTS = 2000
_LEAST_REDUCTION_DB = 3
_DEFAULT_QUIET = 1e-3
_KALMAN = "torchssim.filters.Kalman"
_WIDEBAND_RATE = 16000


def run(config: DictConfig, folder: Path) -> float:
    """Return the echo reduction over the second half of the recording, in dB."""
    job = Job(config, folder, (_CLEANED,))
    far, microphone, echo = _recordings(config.data)
    rate = microphone.sample_rate
    d = microphone.samples
    num_taps = max(round(checks.positive("echo_seconds", config.echo_seconds) * rate), 1)
    x, notes = conform(far, microphone, num_taps, config.align)
    for key, signal in (("data.reference", x), ("data.observed", d)):
        if not signal.any():
            raise ValueError(
                f"{key} is silent for the length of the microphone's recording, so there is no echo"
            )
    engine = job.prepare(_filter(config, num_taps, rate)).to(job.device)
    # At unit power, the filter's settings mean the same for recordings of any level.
    x_level, d_level = (signal.square().mean(-1, keepdim=True).sqrt().clamp_min(1e-30) for signal in (x, d))
    with job.logging():
        began = time.perf_counter()
        out = engine((x / x_level).float().to(job.device), (d / d_level).float().to(job.device))
        if out.diverged.any():
            raise ValueError("the filter diverged: lower filter.step_size")
        cleaned = out.error.cpu() * d_level
        metrics: dict[str, Any] = {"times_real_time": len(x) / rate / (time.perf_counter() - began)}
        metrics |= _reductions(d, cleaned, "reduction")
        if echo is not None:
            metrics |= _reductions(echo, cleaned - (d - echo), "true_reduction")
        frame = min(max(round(_FRAME_SECONDS * rate), len(x) // _MAX_POINTS, 1), len(x))
        levels = [decibels(frame_power(signal, frame).mean(0)) for signal in (x[None], d, cleaned)]
        reductions = levels[1] - levels[2]
        for index, value in enumerate(reductions.tolist(), 1):
            job.writer.add_scalar("echo/reduction_db", value, index * frame)
        figure = _draw(levels, frame / rate, out.taps.cpu() * d_level / x_level, rate)
        # Eight bits would add a noise of their own, and integers would clip a loud result.
        bits = None if microphone.bits is None or cleaned.abs().max() > 1 else max(microphone.bits, 16)
        sounds = {_CLEANED: Audio(cleaned, rate, bits)}
        _write(
            folder, sounds if echo is None else sounds | dict(zip(_SIMULATED, (far, microphone), strict=True))
        )
        job.save(figure, metrics)
    # While the near end talks there is little to remove, so it is enough that the best tenth of the call gains.
    best_reduction = max(metrics["reduction_late_db"], reductions.quantile(0.9).item())
    if best_reduction < _LEAST_REDUCTION_DB and echo is None:
        warnings.warn(
            "Little echo was removed. Are the files swapped, or is the echo longer than echo_seconds? "
            "A talker at the near end also lowers this figure, and rightly stays.",
            stacklevel=1,
        )
    job.conclude([*notes, *_report(metrics)])
    return metrics["reduction_late_db"]


def _filter(config: DictConfig, num_taps: int, rate: int) -> AdaptiveFilter:
    """The filter that the settings ask for. ``kalman=auto`` is replaced by its answer, which config.yaml then has."""
    quiet = checks.positive("quiet", config.quiet)
    sets_quiet = quiet != _DEFAULT_QUIET or is_overridden("quiet")
    preferred = prefers(config, "kalman", filter="frequency_domain")
    if config.get("kalman") == "auto":
        preferred = config.kalman = preferred and not sets_quiet
    node = OmegaConf.create({"_target_": _KALMAN}) if preferred else config.filter
    if node._target_ != _KALMAN:
        return build(node, num_taps=num_taps, regularization=quiet * num_taps)
    if sets_quiet:
        raise ValueError(
            "quiet has no effect on the Kalman filter, which finds the levels itself; leave it out"
        )
    # At any rate, a block lasts about as long as the default one does at 16 kHz.
    ratio = rate / _WIDEBAND_RATE
    wideband = Kalman(math.ceil(num_taps / ratio))
    block_size = scipy.fft.next_fast_len(math.ceil(wideband.block_size * ratio), real=True)
    return build(node, num_taps=num_taps, block_size=block_size)


def _recordings(data: DictConfig) -> tuple[Audio, Audio, Tensor | None]:
    """The far end, the microphone and, in a simulation, the echo alone."""
    if data.reference is None and data.observed is None:
        return _simulate(checks.positive("data.seconds", data.seconds))
    if data.reference is None or data.observed is None:
        raise ValueError(
            "give both data.reference (the far end's sound file) and data.observed (the microphone's)"
        )
    return read_audio(str(data.reference)), read_audio(str(data.observed)), None


def _simulate(seconds: float, rate: int = 16000) -> tuple[Audio, Audio, Tensor]:
    """A room with 0.12 s of echo, in which the near end talks over the far end for a while."""
    length = max(round(seconds * rate), rate)
    x = 0.05 * babble(length, rate, pitch=120)
    times = torch.arange(length) / length
    echo = 0.5 * convolve(x, echo_path(1, 2400, 1920))
    near = 0.02 * babble(length, rate, pitch=210) * ((times > 0.3) & (times < 0.45))
    return (
        Audio(x[None].double(), rate, 16),
        Audio((echo + near + 2e-4 * torch.randn(length)).double(), rate, 16),
        echo,
    )


def _reductions(before: Tensor, after: Tensor, name: str) -> dict[str, float]:
    starts = {f"{name}_db": 0, f"{name}_late_db": before.shape[-1] // 2}
    return {
        key: (decibels(before[:, start:].square().mean()) - decibels(after[:, start:].square().mean())).item()
        for key, start in starts.items()
    }


def _report(metrics: dict[str, Any]) -> list[str]:
    titles = {
        "reduction": "Echo reduction (microphone over cleaned)",
        "true_reduction": "Of the simulated echo alone",
    }
    lines = [
        f"{title}: {metrics[f'{key}_db']:.1f} dB in all, {metrics[f'{key}_late_db']:.1f} dB over the second half"
        for key, title in titles.items()
        if f"{key}_db" in metrics
    ]
    return [*lines, f"The filter ran at {metrics['times_real_time']:.1f} times real time."]


def _write(folder: Path, sounds: dict[str, Audio]) -> None:
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
        for name, sound in sounds.items():
            write_audio(Path(staging, name), sound.samples, sound.sample_rate, sound.bits)
            Path(staging, name).replace(folder / name)


def _draw(levels: list[Tensor], frame_seconds: float, taps: Tensor, rate: int) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    top, middle, bottom = figure.subplots(3)
    times = frame_seconds * (torch.arange(len(levels[0])) + 0.5)
    for level, label, colour in zip(
        levels, ("far end", "microphone", "cleaned"), ("silver", "C0", "C1"), strict=True
    ):
        top.plot(times, level.clamp_min(levels[1].max() - 90), color=colour, label=label)
    top.set(xlabel="seconds", ylabel="level, dB of full scale")
    top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    middle.plot(times, levels[1] - levels[2])
    middle.set(xlabel="seconds", ylabel="echo reduction, dB")
    middle.grid(alpha=0.3)
    bottom.plot(1000 * torch.arange(taps.shape[-1]) / rate, taps.T, linewidth=0.6)
    bottom.set(xlabel="delay, ms", ylabel="the echo path found")
    return figure
