"""Grey patches of the bundled pictures or of a user's folder, and their blurred, noisy observations."""

import sys
from pathlib import Path

import skimage.data
import torch
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

import torchssim as ts
from torchssim import checks

_TRAINING = ("astronaut", "chelsea", "coins", "rocket", "brick", "text", "immunohistochemistry")
_HELD_OUT = ("camera", "coffee")
_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".bmp",
    ".gif",
    ".webp",
    ".pgm",
    ".ppm",
    ".pnm",
    ".npy",
)
_SHORTER_SIDE = 256
_HELD_OUT_EVERY = 5


def picture_files(folder: Path) -> list[Path]:
    """Those in ``folder`` and below it, without hidden ones."""
    if not folder.is_dir():
        raise ValueError(f"data.path must be a folder of pictures, but {folder} is not a folder")
    files = (path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES and path.is_file())
    hidden = (".", "__MACOSX")
    return sorted(
        p for p in files if not any(part.startswith(hidden) for part in p.relative_to(folder).parts)
    )


def read_picture(path: Path) -> Tensor:
    """``(1 or 3, height, width)``, with white near 1."""
    pixels = ts.io.read_image(path).pixels.float()
    pixels = pixels if len(pixels) in (1, 3) else pixels.mean(0, keepdim=True)
    brightest = pixels.abs().max()
    return pixels / brightest if brightest > 1.5 else pixels


def load(data: DictConfig) -> tuple[list[Tensor], list[Tensor]]:
    """Pictures to train on, and others to test on, shrunk to a shorter side of at most 256."""
    side = checks.count("data.patch_size", data.patch_size, minimum=8)
    if data.path is None:
        as_tensor = v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True)])
        pictures = [_grey(as_tensor(getattr(skimage.data, name)()), side) for name in _TRAINING + _HELD_OUT]
        if min(min(picture.shape[1:]) for picture in pictures) < side:
            raise ValueError(f"data.patch_size is {side}, which is larger than one of the bundled pictures")
        return pictures[: len(_TRAINING)], pictures[len(_TRAINING) :]
    pictures = []
    for path in picture_files(Path(str(data.path)).expanduser()):
        if min((picture := _grey(read_picture(path), side)).shape[1:]) >= side:
            pictures.append(picture)
        else:
            print(f"warning: {path} is smaller than data.patch_size, and is left out", file=sys.stderr)
    if len(pictures) < 2:
        raise ValueError(
            f"data.path needs two or more pictures of at least {side}×{side}, and has {len(pictures)}"
        )
    return [p for i, p in enumerate(pictures) if i % _HELD_OUT_EVERY], pictures[::_HELD_OUT_EVERY]


def _grey(picture: Tensor, side: int) -> Tensor:
    limit = max(_SHORTER_SIDE, side)
    picture = v2.Resize(limit)(picture) if min(picture.shape[1:]) > limit else picture
    return v2.Grayscale()(picture).as_subclass(Tensor)


class Patches(Dataset[tuple[Tensor, Tensor]]):
    """Pairs (y, x): a new random patch at every visit, and what ``truth`` makes of it."""

    def __init__(self, pictures: list[Tensor], truth: ts.Model, length: int) -> None:
        self.pictures = pictures
        self.truth = truth
        self.length = length
        crop = v2.RandomCrop(truth.operator.input_shape[1:])
        self.transform = v2.Compose([crop, v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        x = self.transform(self.pictures[int(torch.randint(len(self.pictures), ()))])
        return self.truth.simulate(x), x

    def loader(self, batch_size: int) -> DataLoader[tuple[Tensor, Tensor]]:
        return DataLoader(self, batch_size=batch_size)

    def batch(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """All of them at once."""
        y, x = next(iter(self.loader(self.length)))
        return y.to(device), x.to(device)


def mosaic(patches: Tensor, side: int = 3) -> Tensor:
    """The first patches as one picture ``(height, width)``."""
    side = min(side, int(len(patches) ** 0.5))
    tiles = torch.nn.functional.pad(patches[: side**2, 0].cpu(), (0, 1, 0, 1), value=1.0)
    return tiles.unflatten(0, (side, side)).transpose(1, 2).flatten(0, 1).flatten(1)
