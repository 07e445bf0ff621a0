"""Images as tensors."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

MAX_PIXELS = 4096 * 4096


@dataclass(frozen=True)
class Image:
    """An image read from a file.

    Attributes:
        pixels: ``(1 or 3, height, width)`` in float64, upright. Unsigned 8-bit and 16-bit values are scaled
            to [0, 1]; all others are kept as they are.
        quantization: The standard deviation of the error that rounding, or JPEG compression, has added.
    """

    pixels: Tensor
    quantization: float


def read_image(path: str | os.PathLike[str], max_pixels: int = MAX_PIXELS) -> Image:
    """Read a PNG, JPEG, TIFF, NPY, BMP, GIF, PNM or WebP file, which is recognised by its content.

    EXIF orientation is applied, a palette is looked up, and an alpha channel is dropped. Values are not
    linearised. An array may be ``(height, width)``, or have up to four channels last or first.

    Raises:
        ValueError: The file is missing, damaged or not one image, has more than ``max_pixels`` pixels (which is
            found before they are decoded), or holds NaN or infinite values. The message is one line.
    """
    import numpy as np

    from ._decoders import Refused, decode

    file = Path(path).expanduser()
    try:
        array, quantization = decode(file, max_pixels)
        if not (valid := np.isfinite(array)).all():
            row, column, _ = np.argwhere(~valid)[0]
            raise Refused(
                f"it has {(~valid).sum()} NaN or infinite values, the first at row {row}, column {column}"
            )
    except Refused as error:
        raise ValueError(f"cannot read {str(file)!r}: {error}") from None
    return Image(torch.from_numpy(array.transpose(2, 0, 1).copy()), quantization)


def write_image(path: str | os.PathLike[str], pixels: Tensor) -> None:
    """Write ``(1 or 3, height, width)``: to ``.npy`` in full, with channels last; else clipped to [0, 1], in 8 bits."""
    import numpy as np
    import PIL.Image

    if pixels.ndim != 3 or len(pixels) not in (1, 3):
        raise ValueError(f"pixels must have shape (1 or 3, height, width), got {tuple(pixels.shape)}")
    array = pixels.permute(1, 2, 0).squeeze(-1).contiguous().numpy(force=True)
    if Path(path).suffix == ".npy":
        np.save(path, array)
    else:
        PIL.Image.fromarray((array.clip(0, 1) * 255).round().astype(np.uint8)).save(path)
