"""Error rates of an LDPC code against Eb/N0, with BPSK on a Gaussian channel."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, ListConfig, OmegaConf
from scipy.stats import binomtest
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.experiments import Job, build, write_table

_TABLE = "error_rates.csv"
_COLUMNS = ("decoder", "ebn0_db", "words", "word_errors", "frame_error_rate", "bit_error_rate", "mean_passes")
_FIRST_BATCH = 256


@dataclass
class Count:
    """The errors at one noise level. Bits are those of the messages."""

    words: int = 0
    word_errors: int = 0
    bits: int = 0
    bit_errors: int = 0
    passes: int = 0

    @property
    def frame_error_rate(self) -> float:
        return self.word_errors / self.words

    @property
    def bit_error_rate(self) -> float:
        return self.bit_errors / self.bits


def run(config: DictConfig, folder: Path) -> float:
    """Return the first decoder's frame error rate at the last Eb/N0."""
    job = Job(config, folder, (_TABLE,))
    levels = _levels(config.ebn0_db)
    code = _code(config.data)
    limits = [checks.count(key, config[key]) for key in ("min_errors", "max_words", "batch_size")]
    decoders = {
        str(name): job.prepare(build(_changed(config.method, settings), code=code))
        for name, settings in config.decoders.items()
        if settings is not None
    }
    if not decoders:
        raise ValueError("decoders must name at least one decoder")
    with job.logging():
        counts: dict[str, list[Count]] = {name: [] for name in decoders}
        for name, decoder in decoders.items():
            decoder.progress = False
            for level in levels:
                count = count_errors(decoder, code, level, limits[0], limits[1], limits[2], job.device)
                counts[name].append(count)
                for key in ("frame_error_rate", "bit_error_rate"):  # the step is in hundredths of a decibel
                    job.writer.add_scalar(f"{name}/{key}", getattr(count, key), round(100 * level))
                if config.progress is not False:
                    print(
                        f"{name} at {level:g} dB: {count.word_errors} of {count.words} words wrong",
                        flush=True,
                    )
        rows = [
            (name, level, c.words, c.word_errors, c.frame_error_rate, c.bit_error_rate, c.passes / c.words)
            for name in counts
            for level, c in zip(levels, counts[name], strict=True)
        ]
        metrics = {f"frame_error_rate/{name}": own[-1].frame_error_rate for name, own in counts.items()}
        write_table(folder / _TABLE, [_COLUMNS, *rows])
        job.save(_draw(code, levels, counts), metrics | {"rate": code.rate})
    title = f"Frame error rates of the ({code.num_bits}, {len(code.message_bits)}) code at {levels[-1]:g} dB"
    job.conclude([title, *(f"  {name:20} {own[-1].frame_error_rate:.2e}" for name, own in counts.items())])
    return next(iter(metrics.values()))


def transmit(
    code: ts.graphs.ParityCheckCode, count: int, decibels: float, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Random words, and their log-likelihood ratios after the channel."""
    words = code.encode(torch.randint(2, (count, len(code.message_bits)), device=device))
    variance = 1 / (2 * code.rate * 10 ** (decibels / 10))
    received = 1 - 2 * words + math.sqrt(variance) * torch.randn(words.shape, device=device)
    return words, 2 * received / variance


def count_errors(
    decoder: Any,
    code: ts.graphs.ParityCheckCode,
    decibels: float,
    min_errors: int,
    max_words: int,
    batch_size: int,
    device: torch.device,
) -> Count:
    """Decode growing batches until there are enough errors, or too many words."""
    count = Count()
    while count.word_errors < min_errors and count.words < max_words:
        size = min(max(count.words, _FIRST_BATCH), batch_size, max_words - count.words)
        words, llr = transmit(code, size, decibels, device)
        found = decoder(code(llr))
        wrong = (found.mode != words)[:, code.message_bits]
        count.words += size
        count.word_errors += int(wrong.any(-1).sum())
        count.bits += wrong.numel()
        count.bit_errors += int(wrong.sum())
        count.passes += int(found.num_layers.sum())
    return count


def _changed(method: DictConfig, settings: DictConfig) -> DictConfig:
    return OmegaConf.create({**method, **settings})


def _levels(value: Any) -> list[float]:
    levels = list(value) if isinstance(value, ListConfig) else [value]
    if not levels or not all(isinstance(level, int | float) and abs(level) < 100 for level in levels):
        raise ValueError(f"ebn0_db must be a list of decibels, such as [1,1.5,2]; got {value}")
    return sorted(map(float, levels))


def _code(data: DictConfig) -> ts.graphs.ParityCheckCode:
    if data.path is None:
        return ts.graphs.ParityCheckCode.regular(data.num_bits, data.bit_degree, data.check_degree)
    code = ts.graphs.read_alist(str(data.path), data.max_entries)
    if not code.rate:
        raise ValueError(
            f"data.path has {code.num_bits} bits and {code.num_checks} checks, which leave no bit for a message; an "
            "alist file must start with the number of bits"
        )
    return code


def _draw(code: ts.graphs.ParityCheckCode, levels: list[float], counts: dict[str, list[Count]]) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    figure.suptitle(f"({code.num_bits}, {len(code.message_bits)}) code, BPSK on a Gaussian channel")
    frames, bits, passes = figure.subplots(1, 3)
    for name, own in counts.items():
        (line,) = frames.semilogy(
            levels, [c.frame_error_rate or math.nan for c in own], "o-", label=name.replace("$", r"\$")
        )
        intervals = [binomtest(c.word_errors, c.words).proportion_ci() for c in own]
        frames.vlines(
            levels,
            [low or high / 2 for low, high in intervals],
            [high for _, high in intervals],
            line.get_color(),
        )
        bits.plot(levels, [c.bit_error_rate or math.nan for c in own], "o-")
        passes.plot(levels, [c.passes / c.words for c in own], "o-")
    bits.semilogy(
        levels, [max(math.erfc(10 ** (level / 20)) / 2, 1e-12) for level in levels], "k:", label="uncoded"
    )
    titles = ("Frame error rate, with 95% intervals", "Bit error rate", "Mean passes")
    for axes, title in zip((frames, bits, passes), titles, strict=True):
        axes.set(title=title, xlabel="Eb/N0 (dB)")
        axes.grid(alpha=0.3)
    frames.legend()
    bits.legend()
    return figure
