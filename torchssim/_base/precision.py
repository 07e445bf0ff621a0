"""Keeps torch's faster, coarser arithmetic out of engines: autocast, and TF32 products on a GPU."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu", "privateuseone")


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Switch autocast and TF32 off, and trade inference mode for ``no_grad``, which allows inner gradients."""
    if torch.compiler.is_dynamo_compiling():
        # A graph can hold the switch for autocast, but not the others.
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
        return
    with _EXACT_PRODUCTS, contextlib.ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(torch.device(device).type, enabled=False))
        yield


class _ExactProducts:
    """A context in which float32 products and convolutions keep all their bits.

    Torch's switches belong to the whole process. So the first thread that enters sets them, and the last one that
    leaves restores them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._num_inside = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_inside:
                self._switch_off()
            self._num_inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._num_inside -= 1
            if not self._num_inside:
                self._undo.close()

    def _switch_off(self) -> None:
        backends: Any = torch.backends
        switches = (
            backends.cuda.matmul,
            backends.cudnn.conv,
            backends.cudnn.rnn,
            backends.mkldnn.matmul,
            backends.mkldnn.conv,
        )
        settings = [switch.fp32_precision for switch in switches]
        self._undo.callback(_restore, switches, settings)
        # Torch has an older set of switches too. Reading one raises unless it agrees with the newer ones, so each
        # moves along if it agrees now.
        with contextlib.suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                self._undo.callback(torch.set_float32_matmul_precision, precision)
        with contextlib.suppress(RuntimeError):
            if backends.cudnn.allow_tf32:
                backends.cudnn.allow_tf32 = False
                self._undo.callback(setattr, backends.cudnn, "allow_tf32", True)
        for switch, setting in zip(switches, settings, strict=True):
            if setting not in ("none", "ieee"):
                switch.fp32_precision = "ieee"


def _restore(switches: tuple[Any, ...], settings: list[str]) -> None:
    for switch, setting in zip(switches, settings, strict=True):
        if switch.fp32_precision != setting:
            switch.fp32_precision = "none"  # it may have inherited its setting, and should go on doing so
        if switch.fp32_precision != setting:
            switch.fp32_precision = setting


_EXACT_PRODUCTS = _ExactProducts()
