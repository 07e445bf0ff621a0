"""TIFF, with the axes and the calibration that ImageJ and OME give it."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._text import Unreadable
from . import raster
from .base import Decoded, Layout, Request, full_scale_of, is_mostly_opaque, upright, with_alpha

RAW_ADVICE = "it is a camera's raw file; develop it into a 16-bit TIFF first, without sharpening"
_KINDS = tifffile.PHOTOMETRIC
_DNG_VERSION_TAG = 50706
_ICC_PROFILE_TAG = 34675
_RESOLUTION_TAGS = (282, 283)
_PIXEL_SCALE_TAG = 33550
_GEOTIFF_TAGS = (_PIXEL_SCALE_TAG, 33922, 34264, 34735, 34736, 34737)
_IMAGEJ_OWN = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_OME_CALIBRATION = ("PhysicalSize", "TimeIncrement")


def read(file: Path, request: Request) -> Decoded:
    """One series of the file: by default its first."""
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # what it would log, the error says in one line
    with tifffile.TiffFile(file) as tiff:
        index, notes = _choose(tiff, request)
        series = tiff.series[index]
        page = series.keyframe
        ends = (at + size for at, size in zip(page.dataoffsets, page.databytecounts, strict=True))
        if any(end > tiff.filehandle.size for end in ends):
            raise Unreadable("it is truncated: its pixels end beyond the end of the file")
        layout = _layout(series, tiff.is_shaped, request)
        if page.photometric not in (_KINDS.MINISBLACK, _KINDS.MINISWHITE, _KINDS.RGB):
            if layout.size("T") * layout.size("Z") > 1:
                raise Unreadable(
                    f"it is a stack of {_KINDS(page.photometric).name} pictures; save it as grey or RGB"
                )
            return raster.read(file, request)  # it converts palettes and other colour spaces
        orientation = page.tags.valueof(raster.ORIENTATION_TAG)
        values = upright(layout.to_standard(series.asarray()), orientation)
        samples_are_channels = "S" in series.axes and layout.axes[series.axes.index("S")] == "C"
        # tifffile calls any fourth sample alpha, so in its files the values decide.
        is_tagged = samples_are_channels and set(page.extrasamples[-1:]) & {1, 2}
        has_alpha = is_tagged and (not tiff.is_shaped or is_mostly_opaque(values[:, -1]))
        options = _options(tiff, index, samples_are_channels, is_transposed=orientation in (5, 6, 7, 8))
        is_inverted = page.photometric == _KINDS.MINISWHITE
    alpha = values[:, -1:].copy() if has_alpha else None
    values = values[:, :-1] if has_alpha else values

    def write(path: Path, values: np.ndarray, factor: int) -> None:
        stored = layout.from_standard(with_alpha(_inverted(values) if is_inverted else values, alpha))
        tifffile.imwrite(path, stored, **_refined(options, factor))

    is_rgb = options["photometric"] == _KINDS.RGB and values.shape[1] == 3
    suffix = ".ome.tif" if options["ome"] else ".tif"
    values = _inverted(values) if is_inverted else values
    return Decoded(values, suffix, write, is_rgb, full_scale_of(values.dtype), notes=notes)


def _choose(tiff: tifffile.TiffFile, request: Request) -> tuple[int, tuple[str, ...]]:
    if len(tiff.pages) and _DNG_VERSION_TAG in tiff.pages.first.tags:
        raise Unreadable(RAW_ADVICE)
    if not tiff.series:
        raise Unreadable("it is truncated or damaged (it has no image directory)")
    if any(series.keyframe.photometric in (_KINDS.CFA, _KINDS.LINEAR_RAW) for series in tiff.series):
        raise Unreadable(RAW_ADVICE)
    if request.entry is not None:
        if not request.entry.isdecimal() or int(request.entry) >= len(tiff.series):
            raise Unreadable(f"it has no series [{request.entry}]; they go from 0 to {len(tiff.series) - 1}")
        return int(request.entry), ()
    whole = [index for index, series in enumerate(tiff.series) if not series.keyframe.is_reduced] or [0]
    note = f"The file holds {len(whole)} series, and the first is used. Put [{whole[-1]}] after its name for the last."
    return whole[0], (note,) * (len(whole) > 1)


def _layout(series: Any, is_guessed: bool, request: Request) -> Layout:
    """Pages without a name are slices, but two or four of them are more likely channels."""
    named = {axis for axis, size in zip(series.axes, series.shape, strict=True) if size > 1}
    axes = ""
    for axis, size in zip(reversed(series.axes), reversed(series.shape), strict=True):
        if axis in "YX":
            wishes = axis
        elif size == 1:
            wishes = "-"
        elif axis == "S":
            wishes = "Z" if request.slices and is_guessed and series.axes == "SYX" else "C"
        elif axis in "TCZ":
            wishes = axis
        else:
            is_short = size in (2, 4) and not request.slices and not axes.strip("YX-")
            order = "CZT" if is_short else "ZCT" if size <= 4 else "ZTC"
            wishes = "".join(wish for wish in order if wish not in named)
        free = [wish for wish in wishes if wish == "-" or wish not in axes]
        if not free:
            raise Unreadable(f"its axes, {series.axes}, are more than frames, slices and channels")
        axes = free[0] + axes
    return Layout(series.shape, axes).checked(request)


def _options(tiff: tifffile.TiffFile, index: int, keeps_samples: bool, is_transposed: bool) -> dict[str, Any]:
    """The options with which ``tifffile.imwrite`` writes a file like this one."""
    series = tiff.series[index]
    page = series.keyframe
    is_plain = "S" in series.axes and not keeps_samples
    options: dict[str, Any] = {
        "photometric": _KINDS.MINISBLACK if is_plain else page.photometric,
        "imagej": tiff.is_imagej and not tiff.is_ome,
        "ome": tiff.is_ome,
        "metadata": {"axes": series.axes.replace("S", "Z") if is_plain else series.axes},
        "iccprofile": page.tags.valueof(_ICC_PROFILE_TAG),
        "extratags": [
            (t.code, t.dtype, t.count, t.value, True) for t in page.tags if t.code in _GEOTIFF_TAGS
        ],
    }
    if keeps_samples:
        options |= {"planarconfig": page.planarconfig, "extrasamples": page.extrasamples or None}
    ratios = [page.tags.valueof(tag) for tag in _RESOLUTION_TAGS]
    if all(ratio and all(ratio) for ratio in ratios):
        options["resolution"] = ratios[::-1] if is_transposed else ratios
        options["resolutionunit"] = page.resolutionunit
    if options["ome"]:
        options["metadata"] |= _ome_calibration(tiff.ome_metadata or "", index)
    elif options["imagej"]:
        found = tiff.imagej_metadata or {}
        options["metadata"] |= {key: value for key, value in found.items() if key not in _IMAGEJ_OWN}
    elif tiff.is_shaped and tiff.shaped_metadata:
        found = tiff.shaped_metadata[index]
        options["metadata"] |= {key: value for key, value in found.items() if key not in ("shape", "axes")}
    else:
        options |= {"metadata": None, "description": page.description.encode() or None}
    return options


def _ome_calibration(xml: str, index: int) -> dict[str, Any]:
    images = tifffile.xml2dict(xml)["OME"]["Image"]
    pixels = (images[index] if isinstance(images, list) else images)["Pixels"]
    calibration = {key: value for key, value in pixels.items() if key.startswith(_OME_CALIBRATION)}
    channels = pixels.get("Channel", [])
    channels = channels if isinstance(channels, list) else [channels]
    shared = [key for key in ("Name", "EmissionWavelength", "Color") if all(key in each for each in channels)]
    return calibration | {"Channel": {key: [each[key] for each in channels] for key in shared}}


def _refined(options: dict[str, Any], factor: int) -> dict[str, Any]:
    """For pixels that are finer by ``factor``."""
    if factor == 1:
        return options
    options = dict(options)
    if "resolution" in options:
        options["resolution"] = [factor * count / length for count, length in options["resolution"]]
    if options["ome"]:
        sizes = {
            key: size / factor
            for key in ("PhysicalSizeX", "PhysicalSizeY")
            if (size := options["metadata"].get(key))
        }
        options["metadata"] = options["metadata"] | sizes
    options["extratags"] = [
        (*tag[:3], _refined_geotag(tag[0], tag[3], factor), True) for tag in options["extratags"]
    ]
    return options


def _refined_geotag(code: int, value: Any, factor: int) -> Any:
    """The pixel scale, the tie points and the transformation all refer to rows and columns."""
    scales = {
        _PIXEL_SCALE_TAG: (1 / factor, 1 / factor, 1),
        33922: (factor, factor, 1, 1, 1, 1),
        34264: (1 / factor, 1 / factor, 1, 1),
    }
    return (
        tuple((np.reshape(value, (-1, len(scales[code]))) * scales[code]).ravel())
        if code in scales
        else value
    )


def _inverted(values: np.ndarray) -> np.ndarray:
    return 1 - values if values.dtype.kind == "f" else ~values
