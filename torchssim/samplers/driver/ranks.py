"""Chains that are spread over the processes of ``torch.distributed``."""

import hashlib
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .saved import Saved, random_stream


def place() -> tuple[int, int]:
    """This process's rank, and how many there are."""
    if not (dist.is_available() and dist.is_initialized()):
        raise ValueError(
            "distributed=True needs torch.distributed.init_process_group() first, as under torchrun"
        )
    return dist.get_rank(), dist.get_world_size()


def own_stream(generator: torch.Generator) -> torch.Generator:
    """A stream for this rank alone, even if all ranks were seeded alike."""
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    digest = hashlib.sha256(f"{seed} {place()[0]}".encode()).digest()
    return torch.Generator(generator.device).manual_seed(int.from_bytes(digest[:8]))


def stream_for(
    generator: torch.Generator | None, saved: Saved | None, device: torch.device, distributed: bool
) -> torch.Generator:
    """The random stream of a run: the given one, else the saved one, else the global one. Each rank has its own."""
    continues = generator is None and saved is not None and saved["generator"] is not None
    generator = generator or random_stream(saved, device)
    return own_stream(generator) if distributed and not continues else generator


def gather(value: Any, device: torch.device) -> list[Any]:
    """Every rank's ``value``, a nest of tensors and plain values, in the order of the ranks."""
    values: list[Any] = [None] * place()[1]
    dist.all_gather_object(values, tree_map_only(Tensor, Tensor.cpu, value))
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), values)
