"""Images as tensors."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from .._base.files import replacing
from ._text import Unreadable, reading

MAX_PIXELS = 4096 * 4096


@dataclass(frozen=True)
class Image:
    """An image read from a file.

    Attributes:
        pixels: ``(channels, height, width)`` in float64, upright. Unsigned 8-bit and 16-bit values are scaled
            to [0, 1], except in FITS; all others are kept as they are.
        quantization: The standard deviation of the error that rounding, or JPEG compression, has added.
    """

    pixels: Tensor
    quantization: float


@dataclass(frozen=True)
class Stack:
    """All the images in a file.

    Attributes:
        pixels: ``(frames, channels, slices, height, width)``, with values as in :class:`Image`. They may be NaN.
        quantization: As in :class:`Image`.
        full_scale: The count that became 1, if the values were scaled.
        is_rgb: Whether the channels are the colours of one picture.
        suffix: The usual one of the file's format, such as ``".ome.tif"``.
        notes: A sentence for each choice that reading had to make.
        write: ``write(path, pixels)`` saves other pixels in the file's format, depth and units, with its calibration.
            They may have a whole multiple of its rows and columns. Integers are rounded, and clipped to their range.
    """

    pixels: Tensor
    quantization: float
    full_scale: int | None
    is_rgb: bool
    suffix: str
    notes: tuple[str, ...]
    write: Callable[[str | os.PathLike[str], Tensor], None] = field(repr=False)


def read_stack(path: str | os.PathLike[str], max_pixels: int = MAX_PIXELS, slices: bool = False) -> Stack:
    """Read a PNG, JPEG, TIFF, FITS, NPY, MAT, BMP, GIF, PNM, WebP or text file, which is recognised by its content.

    EXIF orientation is applied, a palette is looked up, and an alpha channel is dropped. Values are not linearised.

    Args:
        path: Brackets after it choose an HDU of a FITS file, a variable of a MAT file or a series of a TIFF, as in
            ``"galaxies.fits[1]"``.
        max_pixels: The limit over all frames and slices, which is checked before they are decoded.
        slices: Whether an axis that the file does not name holds slices. Otherwise one of up to four holds channels.

    Returns:
        The ``pixels``, ``(frames, channels, slices, height, width)`` in float64, with what the file says of them.

    Raises:
        ValueError: The file is missing, damaged or too large. The message is one line.
    """
    import numpy as np

    from ._pictures.base import Request
    from ._pictures.detection import decode

    name, entry = split_entry(path)
    with reading(name) as file:
        decoded = decode(file, Request(max_pixels, slices, entry))
    white = decoded.full_scale or 1
    dtype = decoded.values.dtype
    shape = decoded.values.shape
    save = decoded.write
    top = decoded.full_scale

    def write(path: str | os.PathLike[str], pixels: Tensor) -> None:
        if pixels.ndim != 5 or pixels.shape[:3] != shape[:3] or pixels.shape[3] < shape[3]:
            raise ValueError(
                f"pixels must have shape {shape}, or more rows and columns; got {tuple(pixels.shape)}"
            )
        values = pixels.numpy(force=True) * white
        if dtype.kind == "b":
            values = values > 0.5
        elif dtype.kind != "f":
            values = np.nan_to_num(values).round().clip(np.iinfo(dtype).min, top or np.iinfo(dtype).max)
        with replacing(Path(path)) as partial:
            save(partial, values.astype(dtype), pixels.shape[3] // shape[3])

    pixels = torch.from_numpy(np.array(decoded.values, np.float64, order="C")).div_(white)
    rounding = 0.0 if dtype.kind in "bf" else 1 / math.sqrt(12)
    quantization = math.hypot(rounding, decoded.compression_error) / white
    return Stack(pixels, quantization, top, decoded.is_rgb, decoded.suffix, decoded.notes, write)


def split_entry(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split a name such as ``scan.mat[slice]``, by which the readers take one entry of a file.

    Returns:
        The file, and the text in the brackets. That is ``None`` without brackets, or if a file has the whole name.
    """
    file = Path(path).expanduser()
    found = re.fullmatch(r"(.+)\[([^\[\]]+)\]", str(file), re.DOTALL)
    return (file, None) if found is None or os.path.exists(file) else (Path(found[1]), found[2])


def read_image(path: str | os.PathLike[str], max_pixels: int = MAX_PIXELS) -> Image:
    """Read one image, as :func:`read_stack` does. An array may be ``(height, width)``, or have up to four channels.

    Returns:
        The ``pixels``, ``(channels, height, width)`` in float64, with the error that storing them has added.

    Raises:
        ValueError: The file is missing, damaged or not one image, has more than ``max_pixels`` pixels (which is
            found before they are decoded), or holds NaN or infinite values. The message is one line.
    """
    stack = read_stack(path, max_pixels)
    frames, _, depth, height, width = stack.pixels.shape
    pixels = stack.pixels[0, :, 0]
    with reading(path):
        if frames * depth > 1:
            raise Unreadable(
                f"it holds a stack of {frames * depth} {width}×{height} images, not one grey or colour image"
            )
        if len(invalid := (~pixels.isfinite()).permute(1, 2, 0).nonzero()):
            row, column, _ = invalid[0].tolist()
            raise Unreadable(
                f"it has {len(invalid)} NaN or infinite values, the first at row {row}, column {column}"
            )
    return Image(pixels, stack.quantization)


def write_image(path: str | os.PathLike[str], pixels: Tensor) -> None:
    """Write ``(1 or 3, height, width)``: to ``.npy`` in full, with channels last; else clipped to [0, 1], in 8 bits.

    An ``.npy`` file takes any number of channels, and any axes between those and the rows.
    """
    import numpy as np
    import PIL.Image

    is_array = Path(path).suffix == ".npy"
    if not (pixels.ndim >= 3 if is_array else pixels.ndim == 3 and len(pixels) in (1, 3)):
        raise ValueError(f"pixels must have shape (1 or 3, height, width), got {tuple(pixels.shape)}")
    array = pixels.movedim(0, -1).squeeze(-1).contiguous().numpy(force=True)
    if is_array:
        np.save(path, array)
    else:
        PIL.Image.fromarray((array.clip(0, 1) * 255).round().astype(np.uint8)).save(path)
