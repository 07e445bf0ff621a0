"""FITS, through astropy. Values keep their physical units."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .._text import Unreadable
from .base import Decoded, Request, guess_layout

_STALE = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def read(file: Path, request: Request) -> Decoded:
    """One HDU of the file: by default the first that holds a picture. The third axis of a cube is slices."""
    try:
        from astropy.io import fits
    except ImportError:
        raise Unreadable(
            "it is a FITS file, which needs astropy: install the extra torchssim[fits]"
        ) from None

    with fits.open(file, memmap=False) as units:
        pictures = [index for index, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
        if not pictures:
            raise Unreadable("it is truncated, or none of its HDUs holds a picture")
        index = _choose(units, pictures, request.entry)
        layout = guess_layout(units[index].shape, Request(request.max_pixels, slices=True))
        array = units[index].data
        header = units[index].header.copy()
        primary = units[0].header.copy() if index and 0 not in pictures else None

    def write(path: Path, values: np.ndarray, factor: int) -> None:
        cards = _refined(header, factor)
        for key in _STALE:
            cards.remove(key, ignore_missing=True)
        cards.add_history("Restored by torchssim")
        stored = layout.from_standard(values)
        if primary is None:
            written = [fits.PrimaryHDU(stored, cards)]
        else:
            written = [fits.PrimaryHDU(header=primary), fits.ImageHDU(stored, cards)]
        fits.HDUList(written).writeto(path, output_verify="silentfix+ignore", overwrite=True)

    note = f"The file holds {len(pictures)} pictures, and HDU {index} is used. "
    note += f"Put [{pictures[-1]}] after its name for the last."
    notes = (note,) * (len(pictures) > 1 and request.entry is None)
    return Decoded(
        layout.to_standard(array.astype(array.dtype.newbyteorder("="))), ".fits", write, notes=notes
    )


def _choose(units: Any, pictures: list[int], entry: str | None) -> int:
    for index in pictures:
        unit = units[index]
        if entry is None or entry.upper().replace(" ", "") in (
            str(index),
            unit.name,
            f"{unit.name},{unit.ver}",
        ):
            return index
    raise Unreadable(
        f"it has no picture in HDU [{entry}]; those with one are {', '.join(map(str, pictures))}"
    )


def _refined(header: Any, factor: int) -> Any:
    """A copy whose world coordinates suit pixels that are finer by ``factor``."""
    header = header.copy()
    for key in list(header) if factor > 1 else ():
        if re.fullmatch(r"CRPIX[12][A-Z]?", key):
            header[key] = factor * (header[key] - 0.5) + 0.5
        elif re.fullmatch(r"(CDELT[12]|CD[12]_[12])[A-Z]?", key):
            header[key] /= factor
        elif distortion := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):
            header[key] *= factor ** (1 - int(distortion[1]) - int(distortion[2]))
    return header
