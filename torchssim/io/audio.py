"""WAV files as tensors."""

import os
import struct
import warnings
import wave
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._base import checks

_PCM, _FLOAT, _A_LAW, _MU_LAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_WIDTHS = {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8), _A_LAW: (1,), _MU_LAW: (1,)}
_COMPRESSED = {2: "ADPCM", 0x11: "IMA ADPCM", 0x31: "GSM", 0x55: "MP3"}
_OTHER_FORMATS = {b"fLaC": "FLAC", b"OggS": "Ogg", b"ID3": "MP3", b"\xff\xfb": "MP3", b"FORM": "AIFF"}
_UNKNOWN_SIZE = 0x7FFF0000  # a program that writes to a pipe declares this much or more, or else nothing
_REMEDY = "convert it to a PCM or floating-point WAV file"


@dataclass(frozen=True)
class Audio:
    """Sound read from a file.

    Attributes:
        samples: ``(channels, time)`` in float64. Integers are scaled to [−1, 1); floats are kept as they are.
        sample_rate: In hertz.
        bits: The size of an integer sample, 16 for µ-law and A-law, or ``None`` for floating point.
    """

    samples: Tensor
    sample_rate: int
    bits: int | None


class _Refused(Exception):
    """Why a file cannot be read."""


def read_audio(path: str | os.PathLike[str]) -> Audio:
    """Read a WAV file with any number of channels: 8, 16, 24 or 32-bit integers, floats, µ-law or A-law.

    Extensible, big-endian and RF64 headers are understood, and so is one whose sizes were never filled in. A file that
    is cut short gives the samples that it has, with a warning.

    Raises:
        ValueError: The file is missing, damaged, compressed or empty, or holds NaN or infinite samples, of which
            the message gives the first one's position.
    """
    file = Path(path).expanduser()
    try:
        order, header, data, declared = _chunks(memoryview(file.read_bytes()))
        audio = _decode(order, header, data)
    except (_Refused, OSError) as error:
        reason = (error.strerror or str(error)).lower() if isinstance(error, OSError) else error
        raise ValueError(f"cannot read {str(file)!r}: {reason}") from None
    if len(data) < declared:
        warnings.warn(
            f"{str(file)!r} is cut short: it has {len(data)} of {declared} bytes of sound", stacklevel=2
        )
    return audio


def write_audio(path: str | os.PathLike[str], samples: Any, sample_rate: int, bits: int | None = 16) -> None:
    """Write ``(time,)`` or ``(channels, time)`` as a WAV file.

    With ``bits`` of 8, 16, 24 or 32, samples beyond [−1, 1] are clipped, with a warning. ``None`` writes float32.
    """
    import numpy as np
    import scipy.io.wavfile

    samples, sample_rate = checks.as_tensor("samples", samples), checks.count("sample_rate", sample_rate)
    if bits not in (8, 16, 24, 32, None):
        raise ValueError(f"bits must be 8, 16, 24, 32, or None for floating point, got {bits!r}")
    if not samples.is_floating_point():
        raise ValueError(
            f"samples must be real floating-point values, with full scale at 1, got {samples.dtype}"
        )
    if samples.ndim not in (1, 2) or (samples.ndim == 2 and not 0 < len(samples) <= 1024):
        raise ValueError(f"samples must have shape (time,) or (channels, time), got {tuple(samples.shape)}")
    checks.finite("samples", samples)
    frames = torch.atleast_2d(samples).T.contiguous().double().numpy(force=True)
    file = Path(path).expanduser()
    if bits is None:
        scipy.io.wavfile.write(file, sample_rate, frames.astype(np.float32))
        return
    if num_clipped := int((abs(frames) > 1).sum()):
        warnings.warn(f"{num_clipped} samples beyond ±1 are clipped; bits=None keeps them", stacklevel=2)
    full = 2 ** (bits - 1)
    integers = (frames * full).round().clip(-full, full - 1).astype("<i4") + (128 if bits == 8 else 0)
    with file.open("wb") as stream, wave.open(stream, "wb") as writer:
        writer.setparams((frames.shape[1], bits // 8, sample_rate, len(frames), "NONE", ""))
        writer.writeframes(integers.reshape(-1, 1).view(np.uint8)[:, : bits // 8].tobytes())


def _chunks(content: memoryview) -> tuple[str, memoryview, memoryview, int]:
    """The byte order, the format chunk, the sound, and how many bytes of it the file declares."""
    magic = bytes(content[:12])
    if magic[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or magic[8:] != b"WAVE":
        kind = next((name for start, name in _OTHER_FORMATS.items() if magic.startswith(start)), None)
        raise _Refused(
            f"it is {kind}; {_REMEDY}" if kind else "it is not a WAV file" if magic else "it is empty"
        )
    order = ">" if magic.startswith(b"RIFX") else "<"
    (total,) = struct.unpack_from(f"{order}I", content, 4)
    header, data, declared, long_size, position = None, None, 0, 0, 12
    while position + 8 <= len(content) and (header is None or data is None):
        name, size = struct.unpack_from(f"{order}4sI", content, position)
        position += 8
        if name == b"ds64":
            long_size = int.from_bytes(content[position + 8 : position + 16], "little")
        elif name == b"fmt ":
            header = content[position : position + size]
        elif name == b"data":
            unknown = size >= _UNKNOWN_SIZE and position + size > len(content)
            if unknown or (size == 0 and total + 8 != len(content)):
                declared, size = long_size, long_size or len(content) - position
            else:
                declared = size
            data = content[position : position + size]
        position += size
        if size % 2 and content[position : position + 1] == b"\0":  # some programs leave the padding out
            position += 1
    if header is None or len(header) < 16 or data is None:
        raise _Refused(
            f"it is damaged: it has no {'format' if header is None or len(header) < 16 else 'data'} chunk"
        )
    return order, header, data, declared


def _decode(order: str, header: memoryview, data: memoryview) -> Audio:
    import numpy as np

    code, num_channels, sample_rate, _, frame_size, bits = struct.unpack_from(f"{order}HHIIHH", header)
    if code == _EXTENSIBLE and len(header) >= 28:
        (code,) = struct.unpack_from(f"{order}I", header, 24)
    if code not in _WIDTHS:
        raise _Refused(f"its encoding is {_COMPRESSED.get(code, f'number {code:#x}')}; {_REMEDY}")
    width = frame_size // max(num_channels, 1)
    if (
        not sample_rate
        or width not in _WIDTHS[code]
        or width * num_channels != frame_size
        or bits > 8 * width
    ):
        raise _Refused(
            f"its header is not valid: {num_channels} channels of {bits} bits, in frames of {frame_size} bytes, "
            f"at {sample_rate} Hz"
        )
    if len(data) < frame_size:
        raise _Refused("it holds no samples")
    raw = np.frombuffer(data[: len(data) - len(data) % frame_size], np.uint8)
    values: Any
    if code == _FLOAT:
        values = raw.view(f"{order}f{width}")
    elif code != _PCM:
        values = _companding_table(code)[raw] / 2**15
    elif width == 1:
        values = raw / 128 - 1
    else:  # the bytes become the high ones of a 32-bit integer
        wide = np.zeros((len(raw) // width, 4), np.uint8)
        wide[:, 4 - width :] = raw.reshape(-1, width)[:, :: 1 if order == "<" else -1]
        values = wide.view("<i4") / 2**31
    frames = values.reshape(-1, num_channels)
    if not (valid := np.isfinite(frames)).all():
        time, channel = np.argwhere(~valid)[0]
        raise _Refused(
            f"it has {(~valid).sum()} NaN or infinite samples, the first at sample {time} "
            f"({time / sample_rate:.3f} s) of channel {channel}"
        )
    samples = torch.from_numpy(np.array(frames.T, np.float64, order="C"))
    return Audio(samples, sample_rate, {_PCM: 8 * width, _FLOAT: None}.get(code, 16))


def _companding_table(code: int) -> Any:
    """The 16-bit value of each byte under ITU-T G.711: a sign, three bits of exponent and four of mantissa."""
    import numpy as np

    byte = np.arange(256) ^ (0xFF if code == _MU_LAW else 0xD5)
    sign, exponent, mantissa = 1 - 2 * (byte >> 7), byte >> 4 & 7, byte & 15
    if code == _MU_LAW:
        return sign * (((8 * mantissa + 132) << exponent) - 132)
    return sign * np.where(exponent == 0, 16 * mantissa + 8, (8 * mantissa + 132) << exponent)
