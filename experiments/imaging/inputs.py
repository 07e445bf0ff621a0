"""The user's pictures, masks and point spread functions, as the keys of ``data`` name them."""

import inspect
import re
from dataclasses import dataclass
from pathlib import Path

import skimage.data
import torch
from omegaconf import DictConfig
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.imaging.pipeline import white_of

_NAMED_PSF = re.compile(rf"({'|'.join(ts.imaging.psf.__all__)})(?:\((.*)\)|:(.*)|)", re.IGNORECASE)

Part = tuple[int, slice, int | slice]
"""The frame, channels and slices of a file that make one problem."""


@dataclass(frozen=True)
class Inputs:
    """Tensors are ``(frames, channels, slices, height, width)``, and pictures are on a scale where white is 1.

    Attributes:
        observed: A real picture.
        clean: The truth, from which the picture is simulated if there is no real one.
        file: The real picture's file, or else the clean one's.
        white: The value of white in that file's units.
        psf: As the user gave it.
        mask: As the user gave it.
        notes: A sentence for each choice that reading had to make.
    """

    observed: Tensor | None
    clean: Tensor | None
    file: ts.io.Stack | None
    white: float
    psf: Tensor | None
    mask: Tensor | None
    notes: tuple[str, ...]

    @property
    def main(self) -> Tensor:
        """The picture that the run starts from."""
        pixels = self.clean if self.observed is None else self.observed
        assert pixels is not None
        return pixels

    @property
    def is_rgb(self) -> bool:
        return self.file is not None and self.file.is_rgb

    def parts(self) -> list[Part]:
        """Frames, channels other than RGB, and slices that the PSF does not span are restored one by one."""
        frames, channels, depth = self.main.shape[:3]
        groups = [slice(0, 3)] if self.is_rgb else [slice(index, index + 1) for index in range(channels)]
        is_stack = self.psf is not None and self.psf.shape[2] > 1
        planes: list[int | slice] = [slice(None)] if is_stack else list(range(depth))
        return [(frame, group, plane) for frame in range(frames) for group in groups for plane in planes]

    def part_of(self, key: str, values: Tensor, part: Part) -> Tensor:
        """What serves one problem of a PSF or a mask, which may have one frame, channel or slice for all."""
        frame, channels, plane = part
        for axis, name in ((0, "frames"), (2, "slices"))[: 1 + isinstance(plane, int)]:
            if values.shape[axis] not in (1, self.main.shape[axis]):
                raise ValueError(
                    f"data.{key} has {values.shape[axis]} {name}, but the image has {self.main.shape[axis]}"
                )
        chosen = values[frame % len(values), :, plane % values.shape[2] if isinstance(plane, int) else plane]
        return chosen[channels] if len(chosen) == self.main.shape[1] else chosen.mean(0, keepdim=True)


def read_inputs(data: DictConfig) -> Inputs:
    """Without a picture, the clean one is scikit-image's ``camera`` at 256×256."""
    psf = named_psf(data.get("psf"))
    keys = [key for key in ("observed", "path", "psf", "mask") if data.get(key) is not None]
    files = {key: _read(data, key, slices=False) for key in keys if key != "psf" or psf is None}
    if any(file.pixels.shape[2] > 1 for file in files.values()):  # then a short axis of another is slices too
        channels = next(iter(files.values())).pixels.shape[1]
        for index, (key, file) in enumerate(files.items()):
            if (
                file.pixels.shape[2] == 1
                and file.pixels.shape[1] > 1
                and (not index or file.pixels.shape[1] != channels)
            ):
                files[key] = _read(data, key, slices=True)
    pixels = {key: file.pixels for key, file in files.items()}
    if "path" in pixels and (count := int((~pixels["path"].isfinite()).sum())):
        raise ValueError(f"data.path is the clean picture, but it has {count} NaN or infinite values")
    if not pixels.keys() & {"observed", "path"}:
        camera = torch.from_numpy(skimage.data.camera())[None] / 255
        pixels["path"] = torch.nn.functional.avg_pool2d(camera, 2)[None, None]
    key = "observed" if "observed" in pixels else "path"
    white = white_of(pixels[key].nan_to_num(0, 0, 0).abs().max().item())
    observed, clean = (
        (pixels[name] / white).float() if name in pixels else None for name in ("observed", "path")
    )
    psf = pixels.get("psf") if psf is None else psf[None, None, None]
    if psf is not None and psf.shape[2] > 1 and pixels[key].shape[2] == 1:
        raise ValueError(f"data.psf is a stack of {psf.shape[2]} slices, but data.{key} is a single plane")
    notes = tuple(f"data.{name}: {note}" for name, file in files.items() for note in file.notes)
    return Inputs(observed, clean, files.get(key), white, psf, pixels.get("mask"), notes)


def _read(data: DictConfig, key: str, slices: bool) -> ts.io.Stack:
    max_pixels = checks.count("data.max_pixels", data.max_pixels)
    try:
        return ts.io.read_stack(str(data[key]), max_pixels, slices)
    except ValueError as error:
        raise ValueError(f"data.{key}: {error}") from None


def named_psf(value: object) -> Tensor | None:
    """The PSF that text such as ``gaussian:1.5`` or ``motion(length=15,angle=30)`` names, if no file has that name."""
    found = _NAMED_PSF.fullmatch(str(value).strip())
    if found is None or Path(str(value)).exists():
        return None
    make = getattr(ts.imaging.psf, found[1].lower())
    signature = inspect.signature(make)
    words = [word.rpartition("=") for word in re.split("[,:]", found[2] or found[3] or "") if word.strip()]
    try:
        sizes = signature.bind(
            *(float(number) for name, _, number in words if not name),
            **{name.strip(): float(number) for name, _, number in words if name},
        )
    except (TypeError, ValueError):
        usage = ":".join([make.__name__, *(name.upper() for name in signature.parameters)])
        raise ValueError(f"data.psf is {value!r}, but that PSF is written as {usage}, with numbers") from None
    try:
        return make(*sizes.args, **sizes.kwargs)
    except ValueError as error:
        raise ValueError(f"data.psf: {error}") from None
