"""Text files as people save them: compressed or not, in any common encoding, with any line ending."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import math
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]|\x1a+\\Z")


class Unreadable(Exception):
    """What is wrong with a file, in a line."""


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A context for reading ``path``, which turns :class:`Unreadable` into a ``ValueError`` that names the file."""
    file = Path(path).expanduser()
    try:
        yield file
    except Unreadable as error:
        raise ValueError(f"cannot read {str(file)!r}: {error}") from None


def read_text(file: Path, encoding: str | None = None, max_bytes: float = math.inf) -> str:
    """The text, with plain line ends. What is neither marked nor UTF-8 is taken as Windows-1252, which keeps digits."""
    try:
        with file.open("rb") as stream:
            data = _read(stream, max_bytes)
    except OSError as error:
        raise Unreadable(error.strerror or str(error)) from None
    for magic, unpack in _UNPACKERS.items():
        if data.startswith(magic):
            try:
                data = _read(unpack(io.BytesIO(data)), max_bytes)
            except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error):
                raise Unreadable("it is compressed, and damaged or cut short") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Unreadable("it is a workbook or a zip archive; save it as CSV, or unpack it")
    named = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), _unmarked(data)
    )
    try:
        text = data.decode(named or "utf-8")
    except LookupError:
        raise Unreadable(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if named:
            raise Unreadable(f"byte {error.start} is not valid {named}; give its encoding") from None
        text = data.decode("cp1252", errors="surrogateescape")  # distinct bytes stay distinct
        text = re.sub("[\udc80-\udcff]", lambda match: chr(ord(match[0]) - 0xDC00), text)
    if "\0" in (text := text.rstrip("\0")):
        raise Unreadable("it is not a text file")
    return _INVISIBLE.sub("", text).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _read(stream: Any, max_bytes: float) -> bytes:
    """In parts, so that a small archive cannot fill the memory before it is refused."""
    data = bytearray()
    while part := stream.read(2**22):
        data += part
        if len(data) > max_bytes:
            raise Unreadable(f"it holds more than the {max_bytes} bytes that max_entries allows")
    return bytes(data)


def _unmarked(data: bytes) -> str | None:
    """UTF-16 without a mark shows by the zero in every other byte."""
    head = data[:2000]
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
