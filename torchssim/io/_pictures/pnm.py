"""PGM and PPM files with more than 8 bits, of which Pillow keeps only 8 in colour."""

import math
import re
from pathlib import Path

import numpy as np

from .._text import Unreadable
from .base import Decoded, Layout, Request

_HEADER = re.compile(rb"P([2356])" + 3 * rb"(?:\s|#[^\n\r]*[\n\r])+(\d+)" + rb"\s")


def is_deep(header: bytes) -> bool:
    """Whether the file that starts so is one of these."""
    found = _HEADER.match(header)
    return found is not None and 255 < int(found[4]) < 2**16


def read(file: Path, request: Request) -> Decoded:
    """In binary or as text. White is the largest value that the header allows."""
    content = file.read_bytes()
    header = _HEADER.match(content)
    assert header is not None
    kind, width, height, white = map(int, header.groups())
    is_rgb = kind in (3, 6)
    layout = Layout((height, width, 3 if is_rgb else 1), "YXC").checked(request)
    count = math.prod(layout.shape)
    body = content[header.end() :]
    if kind in (2, 3):
        samples = np.array(re.sub(rb"#.*", b"", body).split()[:count]).astype(np.uint16)
    else:
        samples = np.frombuffer(body, ">u2", min(count, len(body) // 2)).astype(np.uint16)
    if len(samples) < count:
        raise Unreadable("it is truncated: its pixels end beyond the end of the file")

    def write(path: Path, values: np.ndarray, factor: int) -> None:
        start = f"P{6 if is_rgb else 5}\n{values.shape[4]} {values.shape[3]}\n{white}\n"
        path.write_bytes(start.encode() + layout.from_standard(values).astype(">u2").tobytes())

    return Decoded(layout.to_standard(samples), ".ppm" if is_rgb else ".pgm", write, is_rgb, white)
