"""Ctrl-C during a run."""

import contextlib
import inspect
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torch import nn

_HOSTS = ("torchssim", "pytorch_lightning", "lightning")


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect only after this block, so that it leaves no record half updated."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if received:
        handler(*received[0])


def is_called_directly() -> bool:
    """Whether the sampler that is running was called by the user's own code.

    A network, an estimator, a trainer or an experiment would go on with a short run as if it were whole, and so
    could not be stopped.
    """
    frame: FrameType | None = inspect.currentframe()
    num_module_calls = 0
    while frame is not None:
        num_module_calls += frame.f_code is nn.Module._call_impl.__code__
        module = frame.f_globals.get("__name__", "")
        if module.partition(".")[0] in _HOSTS and not module.startswith(
            ("torchssim.samplers", "torchssim._base")
        ):
            return False
        frame = frame.f_back
    return num_module_calls <= 1
