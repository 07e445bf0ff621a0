"""Stores modules in a checkpoint so that they can be rebuilt without running code from the file."""

import io
import pickle
import pkgutil
from typing import Any

import torch
from torch import Tensor, nn

from .._base.compilation import Compiler

_TRUSTED_PACKAGES = ("torchssim.", "torch.nn.", "torch.distributions.")
_TRUSTED_KINDS = (nn.Module, torch.distributions.Distribution, Compiler)


def pack(parts: dict[str, Any]) -> Tensor | None:
    """The bytes of ``parts``, or ``None`` if they hold something that has no name, such as a lambda."""
    file = io.BytesIO()
    try:
        torch.save(parts, file)
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return None
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def unpack(packed: Tensor, map_location: Any) -> dict[str, Any]:
    """The inverse, by torch's restricted loader. Only the modules of torch and of this library are allowed."""
    content = packed.numpy(force=True).tobytes()
    names = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(content))
    with torch.serialization.safe_globals([(_trusted(name), name) for name in names]):
        return torch.load(io.BytesIO(content), map_location, weights_only=True)


def _trusted(name: str) -> type:
    found = pkgutil.resolve_name(name) if name.startswith(_TRUSTED_PACKAGES) else None
    if not (isinstance(found, type) and issubclass(found, _TRUSTED_KINDS)):
        raise ValueError(
            f"the checkpoint's model or engine uses {name}, which is not loaded from a file. Pass model= and engine=, "
            "or allow it with torch.serialization.add_safe_globals"
        )
    return found
