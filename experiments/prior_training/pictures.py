"""The pictures that the learned prior trains on, and random patches of them."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib.cbook
import numpy as np
import PIL.Image
import skimage.data
import sklearn.datasets
import torch
from omegaconf import DictConfig
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from torchssim import checks

from ..imaging.patches import picture_files, read_picture
from .dead_leaves import dead_leaves

# Their licences allow it; docs/learned-prior.md credits them. `camera` is kept for the demonstration.
_TRAINING = ("astronaut", "brick", "chelsea", "grass", "gravel", "hubble_deep_field", "immunohistochemistry")
_MORE_TRAINING = ("rocket", "text")
_HELD_OUT = ("coffee", "coins")
_HELD_OUT_EVERY = 5
_SHORTER_SIDE = 720
_MAX_PIXELS = 2**27
_SCALES = (1.0, 0.7, 0.5)
MIN_SIDE = 128


@dataclass(frozen=True)
class Pictures:
    """Pictures ``(1 or 3, height, width)``, and the share of patches to take from the synthetic ones."""

    photographs: Sequence[Tensor]
    synthetic: Sequence[Tensor] = ()
    synthetic_share: float = 0.0

    def patch(self, side: int, channels: int) -> Tensor:
        """A random ``(channels, side, side)``, turned, mirrored and recoloured. Flat patches are drawn less often."""
        is_synthetic = torch.rand(()) < self.synthetic_share
        pool = self.synthetic if is_synthetic else self.photographs
        pool = [picture for picture in pool if len(picture) >= channels] or pool
        picture = pool[_index(len(pool))]
        crops = [_crop(picture, side) for _ in range(1 + _index(2))]
        patch = max(crops, key=lambda crop: crop.diff().abs().mean()).expand(3, -1, -1)
        patch = patch.rot90(_index(4), (1, 2))
        if _index(2):
            patch = patch.flip(2)
        if channels == 1:
            mix = torch.rand(3, 1, 1) + 0.1
            return (mix * patch).sum(0, keepdim=True) / mix.sum()
        return (patch[torch.randperm(3)] if _index(2) else patch) * (0.8 + 0.2 * torch.rand(3, 1, 1))


def load(data: DictConfig, seed: int) -> tuple[Pictures, Pictures]:
    """Those to train on, and those that no network sees, for validation and calibration."""
    training: list[Tensor] = []
    held_out: list[Tensor] = []
    if data.path is None or data.bundled:
        training += [_tensor(getattr(skimage.data, name)()) for name in _TRAINING + _MORE_TRAINING]
        training += [_tensor(picture) for picture in sklearn.datasets.load_sample_images().images]
        held_out += [_tensor(getattr(skimage.data, name)()) for name in _HELD_OUT]
        with PIL.Image.open(matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) as image:
            held_out.append(_tensor(np.asarray(image)))
    if data.path is not None:
        own = _read_folder(Path(str(data.path)).expanduser())
        training += [picture for index, picture in enumerate(own) if index % _HELD_OUT_EVERY != 1]
        held_out += own[1::_HELD_OUT_EVERY]
    share = (
        0.0 if data.synthetic_share == 0 else checks.fraction("data.synthetic_share", data.synthetic_share)
    )
    count = checks.count("data.num_synthetic", data.num_synthetic) if share else 0
    rng = np.random.default_rng(seed)
    photographs = _at_all_scales(training)
    synthetic = [dead_leaves(photographs, rng).half() for _ in range(count)]
    return Pictures(photographs, synthetic, share), Pictures(_at_all_scales(held_out))


def _read_folder(folder: Path) -> list[Tensor]:
    """Large pictures are shrunk, which also removes their own noise; in a large folder, so that all fit in memory."""
    files = picture_files(folder)
    limit = max(MIN_SIDE, min(_SHORTER_SIDE, int((_MAX_PIXELS / max(1, len(files))) ** 0.5)))
    pictures = []
    for path in files:
        picture = read_picture(path)
        if min(picture.shape[1:]) < MIN_SIDE:
            print(f"warning: {path} is smaller than {MIN_SIDE}×{MIN_SIDE}, and is left out", file=sys.stderr)
        else:
            pictures.append(resize(picture, [min(limit, *picture.shape[1:])]).half())
    if len(pictures) < 2:
        raise ValueError(
            f"data.path needs two or more pictures of at least {MIN_SIDE}×{MIN_SIDE}, and has {len(pictures)}"
        )
    return pictures


def _at_all_scales(pictures: Sequence[Tensor]) -> list[Tensor]:
    bicubic = PIL.Image.Resampling.BICUBIC
    return [
        resize(picture.float(), [max(MIN_SIDE, round(scale * min(picture.shape[1:])))], bicubic).half()
        for picture in pictures
        for scale in _SCALES
    ]


def _tensor(picture: np.ndarray) -> Tensor:
    return torch.tensor(np.atleast_3d(picture)).permute(2, 0, 1) / 255


def _index(count: int) -> int:
    return int(torch.randint(count, ()))


def _crop(picture: Tensor, side: int) -> Tensor:
    top, left = (_index(length - side + 1) for length in picture.shape[1:])
    return picture[:, top : top + side, left : left + side].float()


class Draws(torch.utils.data.Dataset[tuple[Tensor, ...]]):
    """``length`` examples, each drawn afresh by ``draw`` from torch's global generator."""

    def __init__(self, draw: Callable[[], tuple[Tensor, ...]], length: int) -> None:
        self.draw = draw
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        return self.draw()
