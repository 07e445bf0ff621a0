"""Forward passes that an optimizer adds to the user's, and that must leave the network as it was."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn


@contextlib.contextmanager
def running_statistics_kept() -> Iterator[None]:
    """A context in which batch and instance normalisation update copies of their running statistics.

    An optimizer knows no modules, so they are found as this thread calls them.
    """
    thread = threading.get_ident()
    visited: set[nn.Module] = set()
    originals: dict[nn.Module, dict[str, Tensor]] = {}

    def swap_buffers(called: nn.Module, _: Any) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread or called in visited:
            return
        for module in set(called.modules()) - visited:
            visited.add(module)
            if module.training and getattr(module, "track_running_stats", False):
                originals[module] = dict(module.named_buffers(recurse=False))
                module._buffers.update({name: each.clone() for name, each in originals[module].items()})

    try:
        with nn.modules.module.register_module_forward_pre_hook(swap_buffers):
            yield
    finally:
        for module, buffers in originals.items():
            module._buffers.update(buffers)
