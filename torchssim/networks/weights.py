"""The file that holds both networks of the learned prior."""

import os
from pathlib import Path
from typing import Self

import torch
from torch import Tensor, nn

from .._base.files import replacing
from .denoiser import Denoiser
from .error_scale import NUM_CLUES, NUM_TRAITS, ErrorScale

SHIPPED = Path(__file__).with_name("prior.safetensors")
_FORMAT = {"format": "torchssim learned prior", "version": "3"}
_EARLIER_INPUTS = {"1": (11, 0), "2": (11, 6)}  # how many clues and traits their error networks read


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
        if metadata.get("version") in _EARLIER_INPUTS:
            state = _blind_to_later_inputs(state, *_EARLIER_INPUTS[metadata["version"]])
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


def _blind_to_later_inputs(state: dict[str, Tensor], num_clues: int, num_traits: int) -> dict[str, Tensor]:
    """Give zero weights to the clues and traits that an earlier error network did not read.

    Its inputs are the clues, their local sizes and the traits, with four channels each, for a 2×2 block.
    """
    key = "error.unet.head.weight"
    groups = state[key].split([4 * num_clues, 4 * (num_clues - 1), 4 * num_traits], 1)
    added = (NUM_CLUES - num_clues, NUM_CLUES - num_clues, NUM_TRAITS - num_traits)
    padded = [
        nn.functional.pad(group, (0, 0, 0, 0, 0, 4 * count))
        for group, count in zip(groups, added, strict=True)
    ]
    return state | {key: torch.cat(padded, 1)}


def _widths(state: dict[str, Tensor], network: str) -> list[int]:
    downs = sorted(key for key in state if key.startswith(f"{network}.unet.downs."))
    return [len(state[key]) for key in (f"{network}.unet.head.weight", *downs)]
