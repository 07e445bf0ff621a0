"""What the formats share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._text import Unreadable

AXES = "TCZYX"
"""Frames, channels, slices, rows and columns."""
MAX_CHANNELS = 4
"""An axis that a file does not name holds channels if it is no longer than this."""

Writer = Callable[[Path, np.ndarray, int], None]
"""Takes a path, values along ``AXES`` in the file's own type, and by which factor their pixels are finer."""


@dataclass(frozen=True)
class Request:
    """What to read.

    Attributes:
        max_pixels: Over all frames and slices.
        slices: Whether an axis that the file does not name holds slices, however short it is.
        entry: The number or name of one of several arrays in the file.
    """

    max_pixels: int
    slices: bool = False
    entry: str | None = None


@dataclass(frozen=True)
class Decoded:
    """The content of a file.

    Attributes:
        values: Upright, along ``AXES``, in the file's own type.
        suffix: The usual one of its format.
        write: Writes values like these, with the file's calibration.
        is_rgb: Whether its channels are the colours of one picture.
        full_scale: The value of white, if the format has one.
        compression_error: The standard deviation of that error, in the units of ``values``.
        notes: A sentence for each choice that was made.
    """

    values: np.ndarray
    suffix: str
    write: Writer
    is_rgb: bool = False
    full_scale: int | None = None
    compression_error: float = 0.0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """The ``shape`` of a stored array, with a letter of ``AXES`` for each axis; ``-`` marks an extra one of size 1."""

    shape: tuple[int, ...]
    axes: str

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def checked(self, request: Request) -> "Layout":
        """Itself, if its array is neither empty nor too large."""
        if 0 in self.shape:
            raise Unreadable(f"it holds an empty array, of shape {self.shape}")
        sides = [self.size("X"), self.size("Y"), *(self.size(axis) for axis in "ZT" if self.size(axis) > 1)]
        if math.prod(sides) > request.max_pixels:
            size = "×".join(map(str, sides))
            raise Unreadable(f"it is too large: {size} pixels, and the limit is {request.max_pixels:,}")
        return self

    def to_standard(self, array: np.ndarray) -> np.ndarray:
        """``array``, along ``AXES``."""
        order = sorted(range(len(self.shape)), key=lambda index: AXES.find(self.axes[index]))
        return array.reshape(self.shape).transpose(order).reshape([self.size(axis) for axis in AXES])

    def from_standard(self, values: np.ndarray) -> np.ndarray:
        """The inverse, for any number of rows and columns."""
        order = sorted(range(len(AXES)), key=lambda index: self.axes.find(AXES[index]))
        return values.transpose(order).reshape(
            [values.shape[AXES.index(a)] if a in AXES else 1 for a in self.axes]
        )


def guess_layout(shape: Sequence[int], request: Request, slices_last: bool = False) -> Layout:
    """Guess the layout of an array with unnamed axes. MATLAB puts slices last, and all else puts them first."""
    sizes = list(shape)
    extra = ""
    while len(sizes) > 2 and sizes[0] == 1:
        sizes = sizes[1:]
        extra += "-"
    if len(sizes) in (1, 2):
        axes = "YX"[-len(sizes) :]
    elif len(sizes) == 3 and slices_last:
        axes = "YXZ" if request.slices or sizes[2] > MAX_CHANNELS else "YXC"
    elif len(sizes) == 3:
        has_channels = sizes[2] == 1 or (sizes[2] <= MAX_CHANNELS and not request.slices)
        axes = "YXC" if has_channels else "ZYX" if request.slices or sizes[0] > MAX_CHANNELS else "CYX"
    elif len(sizes) == 4 and not slices_last:
        axes = "ZYXC" if sizes[3] <= MAX_CHANNELS else "CZYX" if sizes[0] <= MAX_CHANNELS else "TZYX"
    else:
        raise Unreadable(f"it holds an array of shape {tuple(shape)}, which is neither a picture nor a stack")
    return Layout(tuple(shape), extra + axes).checked(request)


def full_scale_of(dtype: np.dtype) -> int | None:
    """Unsigned 8-bit and 16-bit values have a white."""
    return int(np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize <= 2 else None


def is_mostly_opaque(alpha: np.ndarray) -> bool:
    """Whether a channel looks like opacity, and not like a measurement."""
    return bool(np.mean(alpha == (full_scale_of(alpha.dtype) or 1)) > 0.5)


def with_alpha(values: np.ndarray, alpha: np.ndarray | None) -> np.ndarray:
    """``values``, with the channel that was set aside, which is enlarged if they are."""
    if alpha is None:
        return values
    rows, columns = (
        np.arange(new) * old // new for new, old in zip(values.shape[3:], alpha.shape[3:], strict=True)
    )
    return np.concatenate([values, alpha[..., rows[:, None], columns]], 1)


def upright(values: np.ndarray, orientation: int | None) -> np.ndarray:
    """Apply an EXIF orientation to the last two axes."""
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(-2, -1)
    if orientation in (3, 4, 7, 8):
        values = values[..., ::-1, :]
    return values[..., ::-1] if orientation in (2, 3, 6, 7) else values
