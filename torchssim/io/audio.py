"""Sound files as tensors, through soundfile."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import checks
from ._riff import Refused

_FLOAT_SUBTYPES = ("FLOAT", "DOUBLE", "VORBIS", "OPUS", "MPEG")
_LARGEST_WAV = 2**32 - 2**16


class _Format(NamedTuple):
    """A format that can be written: libsndfile's name for it, and its subtype for each value of ``bits``."""

    name: str
    subtypes: dict[int | None, str]


_WAV = _Format("WAV", {8: "PCM_U8", 16: "PCM_16", 24: "PCM_24", 32: "PCM_32", None: "FLOAT"})
_AIFF = _Format("AIFF", _WAV.subtypes | {8: "PCM_S8"})
_FORMATS = {
    ".aif": _AIFF,
    ".aiff": _AIFF,
    ".flac": _Format("FLAC", {8: "PCM_S8", 16: "PCM_16", 24: "PCM_24"}),
    ".mp3": _Format("MP3", {16: "MPEG_LAYER_III", None: "MPEG_LAYER_III"}),
    ".ogg": _Format("OGG", {16: "VORBIS", None: "VORBIS"}),
    ".opus": _Format("OGG", {16: "OPUS", None: "OPUS"}),
}


@dataclass(frozen=True)
class Audio:
    """Sound read from a file.

    Attributes:
        samples: ``(channels, time)`` in float64. Integers are scaled to [−1, 1); floats are kept as they are.
        sample_rate: In hertz.
        bits: The size of an integer sample; 16 for µ-law, A-law, ADPCM and GSM; or ``None`` for floating point, to
            which MP3, Vorbis and Opus are decoded.
    """

    samples: Tensor
    sample_rate: int
    bits: int | None


def read_audio(path: str | os.PathLike[str]) -> Audio:
    """Read WAV, FLAC, Ogg, MP3, AIFF or another of libsndfile's formats. The content decides, and not the name.

    A WAV file may hold any number of channels of 8, 16, 24 or 32-bit integers, floats, µ-law or A-law; or ADPCM or
    GSM. Extensible, big-endian and RF64 headers are understood, and so is one whose sizes were never filled in. A file
    that is cut short gives the samples that it has, with a warning. So does one that goes on beyond its first stream.

    Returns:
        The ``samples``, ``(channels, time)`` in float64, with their rate and depth.

    Raises:
        ValueError: The file is missing, damaged, empty or of another format, or holds NaN or infinite samples, of
            which the message gives the first one's position.
    """
    from ._libsndfile import decode

    file = Path(path).expanduser()
    try:
        decoded = decode(file.read_bytes())
        _check_samples(decoded.frames, decoded.sample_rate)
    except (Refused, OSError) as error:
        reason = (error.strerror or str(error)).lower() if isinstance(error, OSError) else error
        raise ValueError(f"cannot read {str(file)!r}: {reason}") from None
    if decoded.warning:
        warnings.warn(f"{str(file)!r} {decoded.warning}", stacklevel=2)
    return Audio(torch.from_numpy(decoded.frames.T.copy()), decoded.sample_rate, _bits(decoded.subtype))


def write_audio(path: str | os.PathLike[str], samples: Any, sample_rate: int, bits: int | None = 16) -> None:
    """Write ``(time,)`` or ``(channels, time)``: as .flac, .ogg, .opus, .mp3 or .aiff by the name, or else as WAV.

    With ``bits`` of 8, 16, 24 or 32, samples beyond [−1, 1] are clipped, with a warning. ``None`` writes float32.
    FLAC takes 8, 16 or 24, and the lossy formats 16 or ``None``.
    """
    from ._libsndfile import encode

    samples = checks.as_tensor("samples", samples)
    sample_rate = checks.count("sample_rate", sample_rate)
    file = Path(path).expanduser()
    kind = _FORMATS.get(file.suffix.lower(), _WAV)
    if bits not in _WAV.subtypes:
        raise ValueError(f"bits must be 8, 16, 24, 32, or None for floating point, got {bits!r}")
    if bits not in kind.subtypes:
        choices = " or ".join(map(str, kind.subtypes))
        raise ValueError(f"bits must be {choices} for a {file.suffix} file, got {bits!r}")
    if not samples.is_floating_point():
        raise ValueError(
            f"samples must be real floating-point values, with full scale at 1, got {samples.dtype}"
        )
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and not 0 < len(samples) <= 1024):
        raise ValueError(f"samples must have shape (time,) or (channels, time), got {tuple(samples.shape)}")
    checks.finite("samples", samples)
    frames = torch.atleast_2d(samples).T.contiguous().double().numpy(force=True)
    if bits is not None:
        if num_clipped := int((abs(frames) > 1).sum()):
            warnings.warn(f"{num_clipped} samples beyond ±1 are clipped; bits=None keeps them", stacklevel=2)
        # libsndfile does not round to the nearest integer in every format. Of an int32 it keeps the high bits.
        full = 2 ** (bits - 1)
        frames = (frames * full).round().clip(-full, full - 1) / full
        if kind.subtypes[bits].startswith("PCM"):
            frames = (frames * 2**31).astype("int32")
    is_long = kind is _WAV and frames.size * (bits or 32) // 8 > _LARGEST_WAV
    try:
        content = encode(frames, sample_rate, "RF64" if is_long else kind.name, kind.subtypes[bits])
    except Refused as error:
        raise ValueError(f"cannot write {str(file)!r}: {error}") from None
    file.write_bytes(content)


def _check_samples(frames: Any, sample_rate: int) -> None:
    import numpy as np

    if not len(frames):
        raise Refused("it holds no samples")
    if not (valid := np.isfinite(frames)).all():
        time, channel = np.argwhere(~valid)[0]
        raise Refused(
            f"it has {(~valid).sum()} NaN or infinite samples, the first at sample {time} "
            f"({time / sample_rate:.3f} s) of channel {channel}"
        )


def _bits(subtype: str) -> int | None:
    if subtype.startswith(_FLOAT_SUBTYPES):
        return None
    size = re.fullmatch(r"(?:PCM|ALAC)_[SU]?(\d+)", subtype)
    return 8 * -(-int(size[1]) // 8) if size else 16
