"""From the bytes of an image file to an upright float64 array ``(height, width, 1 or 3)``."""

import logging
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import PIL.Image
import tifffile

_PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION_TAG = 274
_PNG_BIT_DEPTH = 24  # its offset in the file

Decoded = tuple[np.ndarray, float]
"""The pixels, and the standard deviation of the error that storing them added."""


class Refused(Exception):
    """Why a file cannot be read, as the end of a sentence."""


def decode(file: Path, max_pixels: int) -> Decoded:
    """Any supported file. Every failure is a :class:`Refused`."""
    try:
        with file.open("rb") as stream:
            header = stream.read(32)
    except OSError as error:
        raise Refused(str(error.strerror).lower()) from None
    if not header:
        raise Refused("the file is empty")
    try:
        with warnings.catch_warnings(action="ignore"):  # remarks on metadata that is not used
            if header.startswith(b"\x93NUMPY"):
                return _numpy(file, max_pixels)
            if header.startswith(_TIFF_SIGNATURES):
                return _tiff(file, max_pixels)
            return _pillow(file, header, max_pixels)
    except (Refused, MemoryError):
        raise
    except PIL.Image.DecompressionBombError:
        raise Refused(f"it is too large: the limit is {max_pixels:,} pixels") from None
    except PIL.UnidentifiedImageError:
        raise Refused("it is truncated, or not a PNG, JPEG, TIFF, NPY, BMP, GIF, PNM or WebP image") from None
    except Exception as error:  # each decoder has its own, undocumented set for damaged data
        raise Refused(f"it is truncated or damaged ({' '.join(str(error).split())})") from None


def _numpy(file: Path, max_pixels: int) -> Decoded:
    try:
        array = np.load(file, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "objects" in str(error):
            raise Refused("it holds Python objects, not numbers") from None
        raise
    return _scaled(_channels_last(array, _layout(array.shape, max_pixels)))


def _tiff(file: Path, max_pixels: int) -> Decoded:
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what it would log, the error says in one line
    with tifffile.TiffFile(file) as tiff:
        if not tiff.series:
            raise Refused("it is truncated or damaged (it has no image directory)")
        series = tiff.series[0]
        page = series.keyframe
        if any(
            at + size > tiff.filehandle.size
            for at, size in zip(page.dataoffsets, page.databytecounts, strict=True)
        ):
            raise Refused("it is truncated: its pixels end beyond the end of the file")
        if any(size > 1 for axis, size in zip(series.axes, series.shape, strict=True) if axis in "IZT"):
            raise Refused(f"it holds a stack of shape {series.shape}, not one image")
        layout = _layout(series.shape, max_pixels)
        kinds = tifffile.PHOTOMETRIC
        if page.photometric not in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.RGB):
            return _pillow(file, b"", max_pixels)  # it converts palettes and other colour spaces
        pixels, quantization = _scaled(_channels_last(series.asarray(), layout))
        if page.photometric == kinds.MINISWHITE:
            pixels = 1 - pixels
        return _upright(pixels, page.tags.valueof(_ORIENTATION_TAG)), quantization


def _pillow(file: Path, header: bytes, max_pixels: int) -> Decoded:
    with PIL.Image.open(file, formats=_PILLOW_FORMATS) as image:
        _check_size(image.height, image.width, max_pixels)
        image.load()  # this already turns a TIFF upright, and removes its tag
        if image.format == "PNG" and header[_PNG_BIT_DEPTH] == 16:  # Pillow would cut colour to 8 bits
            import imagecodecs

            array = imagecodecs.png_decode(file.read_bytes())
        elif image.mode.startswith("I"):
            array = np.asarray(image).astype(np.uint16)
        elif image.mode in ("1", "L", "LA", "F"):
            array = np.asarray(image)
        else:
            array = np.asarray(image.convert("RGB"))
            if image.mode.startswith("P") and (array == array[..., :1]).all():  # a palette of greys
                array = array[..., 0]
        pixels, quantization = _scaled(np.atleast_3d(array))
        if tables := getattr(image, "quantization", None):
            # JPEG rounds orthonormal cosine coefficients. A blurred image lives in the lowest of them.
            steps = np.reshape(tables[0], (8, 8))[:4, :4]
            quantization = math.hypot(quantization, math.sqrt(np.mean(steps**2.0) / 12) / 255)
        return _upright(pixels, image.getexif().get(_ORIENTATION_TAG)), quantization


def _layout(shape: Sequence[int], max_pixels: int) -> tuple[tuple[int, ...], bool]:
    """An array's shape in three axes, and whether its channels come first."""
    sizes = tuple(shape)
    while len(sizes) > 3 and sizes[0] == 1:
        sizes = sizes[1:]
    if len(sizes) in (1, 2):
        sizes = (1, *sizes, 1)[-3:]
    if len(sizes) != 3 or 0 in sizes or min(sizes[0], sizes[2]) > 4:
        raise Refused(f"it holds an array of shape {tuple(shape)}, not one grey or colour image")
    channels_first = sizes[2] > 4
    _check_size(*(sizes[1:] if channels_first else sizes[:2]), max_pixels)
    return sizes, channels_first


def _channels_last(array: np.ndarray, layout: tuple[tuple[int, ...], bool]) -> np.ndarray:
    sizes, channels_first = layout
    return np.moveaxis(array.reshape(sizes), 0 if channels_first else -1, -1)


def _check_size(height: int, width: int, max_pixels: int) -> None:
    if height * width > max_pixels:
        raise Refused(f"it is too large: {width}×{height} pixels, and the limit is {max_pixels:,}")


def _scaled(array: np.ndarray) -> Decoded:
    if array.dtype.kind not in "buif":
        raise Refused(f"it holds values of type {array.dtype}, not real numbers")
    pixels = np.array(array[..., : 3 if array.shape[-1] > 2 else 1], dtype=np.float64)
    if array.dtype.kind in "bf":
        return pixels, 0.0
    white = np.iinfo(array.dtype).max if array.dtype.kind == "u" and array.itemsize <= 2 else 1
    return pixels / white, 1 / (white * math.sqrt(12))


def _upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels
