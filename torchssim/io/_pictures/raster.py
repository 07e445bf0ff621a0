"""PNG, JPEG, BMP, GIF, WebP and 8-bit PNM, through Pillow."""

import math
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image

from .base import Decoded, Layout, Request, full_scale_of, upright, with_alpha

_SUFFIXES = {
    "PNG": ".png",
    "JPEG": ".jpg",
    "TIFF": ".tif",
    "BMP": ".bmp",
    "GIF": ".gif",
    "PPM": ".pnm",
    "WEBP": ".webp",
}
_QUALITY: dict[str, dict[str, Any]] = {"JPEG": {"quality": 98, "subsampling": 0}, "WEBP": {"lossless": True}}
ORIENTATION_TAG = 274
_PNG_BIT_DEPTH = 24  # its offset in the file
_PNG_HEADER_END = 33
_METRES_PER_INCH = 0.0254


def read(file: Path, request: Request) -> Decoded:
    """The first picture in the file. A palette is looked up, and an alpha channel is set aside for writing."""
    with PIL.Image.open(file, formats=list(_SUFFIXES)) as image:
        Layout((image.height, image.width), "YX").checked(request)
        image.load()  # this already turns a TIFF upright, and removes its tag
        array = np.atleast_3d(_array(image, file))
        kind = "JPEG" if image.format == "MPO" else str(image.format)
        exif = image.getexif()
        orientation = exif.pop(ORIENTATION_TAG, None)
        options: dict[str, Any] = {"exif": exif.tobytes()} if exif and kind != "TIFF" else {}
        if image.info.get("icc_profile") and image.mode not in ("CMYK", "LAB"):
            options["icc_profile"] = image.info["icc_profile"]
        dpi = image.info.get("dpi") or ()
        dpi = dpi[::-1] if orientation in (5, 6, 7, 8) else dpi
        compression_error = _compression_error(image)
    values = upright(Layout(array.shape, "YXC").to_standard(array), orientation)
    has_alpha = array.shape[2] in (2, 4)
    alpha = values[:, -1:].copy() if has_alpha else None

    def write(path: Path, values: np.ndarray, factor: int) -> None:
        pixels = np.moveaxis(with_alpha(values, alpha)[0, :, 0], 0, -1)
        pixels = np.ascontiguousarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
        given = options | ({"dpi": tuple(factor * float(value) for value in dpi)} if dpi else {})
        if pixels.dtype == np.uint16 and pixels.ndim == 3:
            _write_deep_png(path, pixels, given)
        else:
            PIL.Image.fromarray(pixels).save(path, kind, **_QUALITY.get(kind, {}), **given)

    values = values[:, :-1] if has_alpha else values
    suffix = (
        file.suffix.lower() if kind == "PPM" and file.suffix.lower() in (".pgm", ".ppm") else _SUFFIXES[kind]
    )
    return Decoded(
        values, suffix, write, values.shape[1] == 3, full_scale_of(values.dtype), compression_error
    )


def _array(image: PIL.Image.Image, file: Path) -> np.ndarray:
    if image.format == "PNG" and (content := file.read_bytes())[_PNG_BIT_DEPTH] == 16:
        import imagecodecs  # Pillow would cut colour to 8 bits

        return imagecodecs.png_decode(content)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.mode in ("1", "L", "LA", "F", "RGBA"):
        return np.asarray(image)
    array = np.asarray(image.convert("RGB"))
    is_grey_palette = image.mode.startswith("P") and (array == array[..., :1]).all()
    return array[..., 0] if is_grey_palette else array


def _compression_error(image: PIL.Image.Image) -> float:
    """JPEG rounds orthonormal cosine coefficients. A blurred image lives in the lowest of them."""
    tables = getattr(image, "quantization", None)
    return math.sqrt(np.mean(np.reshape(tables[0], (8, 8))[:4, :4] ** 2.0) / 12) if tables else 0.0


def _write_deep_png(path: Path, pixels: np.ndarray, options: dict[str, Any]) -> None:
    """imagecodecs writes no metadata, so its chunks are put in after the header."""
    import imagecodecs

    chunks = []
    if "icc_profile" in options:
        chunks.append(b"iCCP" + b"ICC Profile\0\0" + zlib.compress(options["icc_profile"]))
    if "dpi" in options:
        chunks.append(
            b"pHYs" + struct.pack(">IIB", *(round(dpi / _METRES_PER_INCH) for dpi in options["dpi"]), 1)
        )
    framed = (
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
    content = bytes(imagecodecs.png_encode(pixels))
    path.write_bytes(content[:_PNG_HEADER_END] + b"".join(framed) + content[_PNG_HEADER_END:])
