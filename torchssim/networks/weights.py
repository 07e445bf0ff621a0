"""The file that holds both networks of the learned prior."""

import os
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn

from .._base.files import replacing
from .denoiser import Denoiser
from .error_scale import NUM_TRAITS, ErrorScale

SHIPPED = Path(__file__).with_name("prior.safetensors")
_FORMAT = {"format": "torchssim learned prior", "version": "2"}


class PriorNetworks(nn.Module):
    """A denoiser, and the network that predicts the errors of restorations with that denoiser."""

    def __init__(self, denoiser: Denoiser, error: ErrorScale) -> None:
        super().__init__()
        self.denoiser = denoiser
        self.error = error

    @classmethod
    def load(cls, path: str | os.PathLike[str] | None = None) -> Self:
        """Load the networks from a file that :meth:`save` wrote; by default, from the one in the package.

        Returns:
            The networks, frozen.
        """
        import safetensors

        file = SHIPPED if path is None else Path(path).expanduser()
        try:
            with safetensors.safe_open(file, "pt") as stored:
                metadata = stored.metadata() or {}
                state = {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
        except (OSError, safetensors.SafetensorError) as error:
            cause = "it is not a whole safetensors file" if file.is_file() else "there is no such file"
            raise ValueError(f"cannot read {str(file)!r}: {cause}") from error
        if metadata.get("format") != _FORMAT["format"]:
            raise ValueError(f"cannot read {str(file)!r}: it was not written by experiment=train_prior")
        if metadata.get("version") == "1":
            state = _blind_to_traits(state)
        elif metadata.get("version") != _FORMAT["version"]:
            raise ValueError(f"cannot read {str(file)!r}: a later release of torchssim wrote it")
        with (
            torch.device("cpu"),
            torch.random.fork_rng([]),
        ):  # random starting weights would advance the user's generator
            networks = cls(Denoiser(_widths(state, "denoiser")), ErrorScale(_widths(state, "error")))
        networks.load_state_dict(state, assign=True)
        return networks.requires_grad_(False)

    def save(self, path: Path) -> None:
        """Write a safetensors file."""
        import safetensors.torch

        state = {key: value.cpu().contiguous() for key, value in self.state_dict().items()}
        with replacing(path) as partial:
            partial.write_bytes(safetensors.torch.save(state, _FORMAT))


def _blind_to_traits(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """The error network of version 1 read no traits, so they get zero weights: four each, for a 2×2 block."""
    key = "error.unet.head.weight"
    return state | {key: nn.functional.pad(state[key], (0, 0, 0, 0, 0, 4 * NUM_TRAITS))}


def _widths(state: dict[str, Tensor], network: str) -> list[int]:
    downs = sorted(key for key in state if key.startswith(f"{network}.unet.downs."))
    return [len(state[key]) for key in (f"{network}.unet.head.weight", *downs)]
