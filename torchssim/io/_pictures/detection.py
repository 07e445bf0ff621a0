"""Recognises a file by its content, and hands it to its format."""

import gzip
import re
import warnings
from pathlib import Path

import PIL.Image

from .._text import Unreadable
from . import arrays, fits, pnm, raster, text, tiff
from .base import Decoded, Request

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_RAW = re.compile(rb"IIR[OS]|IIU\0|FUJIFILMCCD|II\*\0....CR|....ftypcrx", re.DOTALL)
_HEIF = re.compile(rb"....ftyp(hei|mif|avi)", re.DOTALL)
_FORMATS = "PNG, JPEG, TIFF, FITS, NPY, MAT, BMP, GIF, PNM or WebP image, or a table of numbers"


def decode(file: Path, request: Request) -> Decoded:
    """Any supported file. Every failure is an :class:`Unreadable`."""
    try:
        with file.open("rb") as stream:
            header = stream.read(512)
    except OSError as error:
        raise Unreadable(str(error.strerror).lower()) from None
    if not header:
        raise Unreadable("the file is empty")
    try:
        with warnings.catch_warnings(action="ignore"):  # remarks on metadata that is not used
            decoded = _by_format(file, header, request)
    except (Unreadable, MemoryError):
        raise
    except PIL.Image.DecompressionBombError:
        raise Unreadable(f"it is too large: the limit is {request.max_pixels:,} pixels") from None
    except Exception as error:  # each decoder has its own, undocumented set for damaged data
        raise Unreadable(f"it is truncated or damaged ({' '.join(str(error).split())})") from None
    if decoded.values.dtype.kind not in "buif":
        raise Unreadable(f"it holds values of type {decoded.values.dtype}, not real numbers")
    return decoded


def _by_format(file: Path, header: bytes, request: Request) -> Decoded:
    if _RAW.match(header):
        raise Unreadable(tiff.RAW_ADVICE)
    if _HEIF.match(header):
        raise Unreadable("it is a HEIC or AVIF file; export it as PNG or TIFF")
    if _unpacked(file, header).startswith(b"SIMPLE  ="):
        return fits.read(file, request)
    if header.startswith(b"MATLAB"):
        return arrays.read_matlab(file, header, request)
    if header.startswith(_TIFF_SIGNATURES):
        return tiff.read(file, request)
    if request.entry is not None:
        raise Unreadable(f"it holds one picture, so [{request.entry}] chooses nothing")
    if header.startswith(b"\x93NUMPY"):
        return arrays.read_numpy(file, request)
    if pnm.is_deep(header):
        return pnm.read(file, request)
    try:
        return raster.read(file, request)
    except PIL.UnidentifiedImageError:
        if (table := text.read(file, request)) is None:
            raise Unreadable(f"it is truncated, or not a {_FORMATS}") from None
        return table


def _unpacked(file: Path, header: bytes) -> bytes:
    if not header.startswith(b"\x1f\x8b"):
        return header
    with gzip.open(file) as stream:
        return stream.read(32)
