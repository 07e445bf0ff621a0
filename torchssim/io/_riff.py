"""Finds the sound in a WAV file.

libsndfile refuses or misreads headers that programs do write: sizes that were never filled in, chunks out of order or
without their padding, BW64, and 24 bits in four bytes. So it is given the sound alone, and told how that is stored.
"""

import struct
from typing import NamedTuple

_PCM = 1
_EXTENSIBLE = 0xFFFE
# By the format's code, and then by the bytes in a sample: libsndfile's names.
_SUBTYPES = {
    _PCM: {1: "PCM_U8", 2: "PCM_16", 3: "PCM_24", 4: "PCM_32"},
    3: {4: "FLOAT", 8: "DOUBLE"},
    6: {1: "ALAW"},
    7: {1: "ULAW"},
}
_COMPRESSED = {2: "ADPCM", 0x11: "IMA ADPCM", 0x31: "GSM", 0x55: "MP3"}
_UNKNOWN_SIZE = 0x7FFF0000  # a program that writes to a pipe declares this much or more, or else nothing


class Refused(Exception):
    """Why a file cannot be read or written."""


class Wave(NamedTuple):
    """The sound of a WAV file, and what its header says of it.

    Attributes:
        data: The bytes of sound that are there.
        declared_size: How many the header promises, or 0 if it does not say.
        frame_size: The bytes in one sample of every channel.
        endian: ``"LITTLE"`` or ``"BIG"``.
        encoding: libsndfile's subtype. If the sound is compressed, a name for users.
    """

    data: memoryview
    declared_size: int
    frame_size: int
    num_channels: int
    sample_rate: int
    endian: str
    encoding: str
    is_compressed: bool


def find_wave(content: bytes) -> Wave | None:
    """What a file holds, or ``None`` if it is no WAV file."""
    if content[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or content[8:12] != b"WAVE":
        return None
    order, endian = (">", "BIG") if content.startswith(b"RIFX") else ("<", "LITTLE")
    header, data, declared_size = _chunks(memoryview(content), order)
    code, num_channels, sample_rate, _, frame_size, bits = struct.unpack_from(f"{order}HHIIHH", header)
    if code == _EXTENSIBLE and len(header) >= 28:
        (code,) = struct.unpack_from(f"{order}I", header, 24)
    layout = (data, declared_size, frame_size, num_channels, sample_rate, endian)
    if code not in _SUBTYPES:
        return Wave(*layout, _COMPRESSED.get(code, f"number {code:#x}"), is_compressed=True)
    width = frame_size // max(num_channels, 1)
    fits = width in _SUBTYPES[code] and width * num_channels == frame_size and bits <= 8 * width
    if not (fits and sample_rate):
        raise Refused(
            f"its header is not valid: {num_channels} channels of {bits} bits, in frames of {frame_size} bytes, "
            f"at {sample_rate} Hz"
        )
    return Wave(*layout, _SUBTYPES[code][width], is_compressed=False)


def _chunks(content: memoryview, order: str) -> tuple[memoryview, memoryview, int]:
    """The format chunk, the sound, and how many bytes of it the file declares."""
    (total,) = struct.unpack_from(f"{order}I", content, 4)
    header = data = None
    declared = long_size = 0
    position = 12
    while position + 8 <= len(content) and (header is None or data is None):
        name, size = struct.unpack_from(f"{order}4sI", content, position)
        position += 8
        if name == b"ds64":
            long_size = int.from_bytes(content[position + 8 : position + 16], "little")
        elif name == b"fmt ":
            header = content[position : position + size]
        elif name == b"data":
            declared = size
            unknown = size >= _UNKNOWN_SIZE and position + size > len(content)
            if unknown or (size == 0 and total + 8 != len(content)):
                declared = long_size
                size = long_size or len(content) - position
            data = content[position : position + size]
        position += size
        if size % 2 and content[position : position + 1] == b"\0":  # some programs leave the padding out
            position += 1
    if header is None or len(header) < 16:
        raise Refused("it is damaged: it has no format chunk")
    if data is None:
        raise Refused("it is damaged: it has no data chunk")
    return header, data, declared
