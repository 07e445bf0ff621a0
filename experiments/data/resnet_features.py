"""Labelled pictures, as the last layer of a ResNet-18 sees them."""

import pickle
from collections.abc import Iterator
from pathlib import Path

import safetensors.torch
import sklearn.datasets
import torch
import torchvision
from omegaconf import DictConfig
from torch import Tensor, nn
from torchvision.transforms import v2

from torchssim import checks

from ..imaging.patches import picture_files, read_picture

HUB_MODEL = "timm/resnet18.a1_in1k"
_MEANS = (0.485, 0.456, 0.406)
_STDS = (0.229, 0.224, 0.225)
_BATCH_SIZE = 64


def backbone(path: str | None, hub: bool) -> nn.Module:
    """Without its last layer. With neither a file nor the hub, its weights are random."""
    if path is not None and hub:
        raise ValueError("give data.weights or hub=true, not both")
    network = torchvision.models.resnet18()
    network.fc = nn.Identity()
    if path is None and not hub:
        return network.eval()
    file = _download() if hub else Path(str(path)).expanduser()
    weights = {key: value for key, value in _read(file).items() if not key.startswith("fc.")}
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        reason = str(error).splitlines()[1].strip()[:150]
        raise ValueError(f"data.weights: {file} is not a ResNet-18 of torchvision. {reason}") from None
    return network.eval()


def _download() -> Path:
    try:
        import huggingface_hub
    except ImportError:
        raise ValueError("hub=true needs the hub's client: pip install huggingface_hub") from None
    return Path(huggingface_hub.hf_hub_download(HUB_MODEL, "model.safetensors"))


def _read(file: Path) -> dict[str, Tensor]:
    """A state dict, perhaps inside a training checkpoint, and perhaps under a prefix such as ``module.``."""
    with file.open("rb") as stream:
        is_safetensors = stream.read(9)[8:] == b"{"
    try:
        saved = (
            safetensors.torch.load_file(file)
            if is_safetensors
            else torch.load(file, "cpu", weights_only=True)
        )
    except (
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        KeyError,
        IndexError,
        safetensors.SafetensorError,
    ):
        saved = None
    for key in ("state_dict", "model_state_dict", "model"):
        saved = saved.get(key, saved) if isinstance(saved, dict) else saved
    if not isinstance(saved, dict):
        raise ValueError(
            f"data.weights: {file} holds no state dict; save one with torch.save(net.state_dict(), ...)"
        )
    last = "layer4.1.conv2.weight"
    prefix = next((key.removesuffix(last) for key in map(str, saved) if key.endswith(last)), "")
    return {
        str(key).removeprefix(prefix): value for key, value in saved.items() if str(key).startswith(prefix)
    }


def labelled(data: DictConfig) -> tuple[Iterator[Tensor], Tensor]:
    """Pictures and their classes: scikit-learn's digits, or a folder with one subfolder for each class."""
    if data.path is None:
        digits = sklearn.datasets.load_digits()
        return iter(torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16), torch.tensor(
            digits.target
        )
    root = Path(str(data.path)).expanduser()
    files = [path for path in picture_files(root) if path.parent != root]
    names = [path.relative_to(root).parts[0] for path in files]
    classes = sorted(set(names))
    if len(classes) < 2 or min(map(names.count, classes)) < 2:
        raise ValueError(
            "data.path needs a subfolder for each of two or more classes, with two or more pictures in each"
        )
    return map(read_picture, files), torch.tensor([classes.index(name) for name in names])


@torch.no_grad()
def features(network: nn.Module, pictures: Iterator[Tensor], size: int, device: torch.device) -> Tensor:
    """``(pictures, 512)``."""
    size = checks.count("data.image_size", size, minimum=8)
    transform = v2.Compose([v2.Resize(size), v2.CenterCrop(size), v2.Normalize(_MEANS, _STDS)])
    found = []
    network = network.to(device)
    while batch := [
        transform(p.expand(3, -1, -1)) for _, p in zip(range(_BATCH_SIZE), pictures, strict=False)
    ]:
        found.append(network(torch.stack(batch).to(device)))
    return torch.cat(found)
