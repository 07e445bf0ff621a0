"""Finds the sound in a WAV file.

libsndfile refuses or misreads headers that programs do write: sizes that were never filled in, chunks out of order or
without their padding, BW64, and 24 bits in four bytes. So it is given the sound alone, and told how that is stored.
"""

import re
import struct
from typing import NamedTuple

_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"BW64")
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LIST")
_LARGEST_TAGS = 2**16
_FEW_BYTES = 64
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
        num_stray_bytes: How many follow the sound without being a chunk, a tag or padding.
        frame_size: The bytes in one sample of every channel.
        endian: ``"LITTLE"`` or ``"BIG"``.
        encoding: libsndfile's subtype. If it has none for the raw sound, as when that is compressed, a name for users.
    """

    data: memoryview
    declared_size: int
    num_stray_bytes: int
    frame_size: int
    num_channels: int
    sample_rate: int
    endian: str
    encoding: str
    is_compressed: bool


def find_wave(content: bytes) -> Wave | None:
    """What a file holds, or ``None`` if it is no WAV file."""
    if content[:4] not in _MAGIC or content[8:12] != b"WAVE":
        return None
    order, endian = (">", "BIG") if content.startswith(b"RIFX") else ("<", "LITTLE")
    header, data, declared_size, num_stray_bytes = _chunks(memoryview(content), order)
    code, num_channels, sample_rate, _, frame_size, bits = struct.unpack_from(f"{order}HHIIHH", header)
    if code == _EXTENSIBLE and len(header) >= 28:
        (code,) = struct.unpack_from(f"{order}I", header, 24)
        code = code & 0xFFFF or code >> 16  # in a big-endian file, SoX puts the code first
    layout = (data, declared_size, num_stray_bytes, frame_size, num_channels, sample_rate, endian)
    if code not in _SUBTYPES:
        return Wave(*layout, _COMPRESSED.get(code, f"number {code:#x}"), is_compressed=True)
    width = frame_size // max(num_channels, 1)
    fits = width in _SUBTYPES[code] and width * num_channels == frame_size and bits <= 8 * width
    if code == _PCM and bits == 64:
        return Wave(*layout, "64-bit PCM", is_compressed=True)
    if not (fits and sample_rate):
        raise Refused(
            f"its header is not valid: {num_channels} channels of {bits} bits, in frames of {frame_size} bytes, "
            f"at {sample_rate} Hz"
        )
    return Wave(*layout, _SUBTYPES[code][width], is_compressed=False)


def _chunks(content: memoryview, order: str) -> tuple[memoryview, memoryview, int, int]:
    """The format chunk, the sound, how many bytes of it the file declares, and how many stray bytes follow."""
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
                size = long_size or _start_of_last_tags(content) - position
            data = content[position : position + size]
        position += size
        if size % 2 and content[position : position + 1] == b"\0":  # some programs leave the padding out
            position += 1
    if header is None or len(header) < 16:
        raise Refused("it is damaged: it has no format chunk")
    if data is None:
        raise Refused("it is damaged: it has no data chunk")
    return header, data, declared, _count_stray_bytes(content[position:], order)


def _start_of_last_tags(content: memoryview) -> int:
    """Where the LIST chunk that ends the file begins; without one, the file's length."""
    tail = bytes(content[-_LARGEST_TAGS:])
    start = tail.rfind(b"LIST")
    size = len(tail) - start - 8
    has_tags = start >= 0 and size >= 4 and int.from_bytes(tail[start + 4 : start + 8], "little") == size
    return len(content) - len(tail) + start if has_tags else len(content)


def _count_stray_bytes(rest: memoryview, order: str) -> int:
    """The length of what follows the sound, if it may be more sound: that of a second file, or of a stale header."""
    if len(rest) <= _FEW_BYTES or not bytes(rest).strip(b"\0") or bytes(rest).startswith(_TAGS):
        return 0
    name, size = struct.unpack_from(f"{order}4sI", rest)
    is_chunk = re.fullmatch(rb"[\w ]{4}", name) and size <= len(rest) and name not in _MAGIC
    return 0 if is_chunk else len(rest)
