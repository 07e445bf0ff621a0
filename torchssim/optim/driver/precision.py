"""Steps on bfloat16 and float16 parameters, which are taken on a master copy in float32."""

import contextlib
from collections.abc import Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor

_WIDER = {torch.bfloat16: torch.float32, torch.float16: torch.float32, torch.complex32: torch.complex64}


def is_half(tensor: Tensor) -> bool:
    """Whether it has too few digits to hold a sum of many steps."""
    return tensor.dtype in _WIDER


def working_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype of the parameter, or single precision if that is wider."""
    return _WIDER.get(tensor.dtype, tensor.dtype)


def widened(tensor: Tensor) -> Tensor:
    """``tensor`` in its working dtype; the same object unless it is in half precision."""
    return tensor.to(_WIDER[tensor.dtype]) if is_half(tensor) else tensor


@contextlib.contextmanager
def master_copies(
    params: list[Tensor], state: MutableMapping[Tensor, dict[str, Any]]
) -> Iterator[list[Tensor]]:
    """The tensors to step on: each parameter itself, or its master copy, which shares its entry of ``state``.

    The parameters get the rounded result. An entry that the user has changed since then keeps the user's value.
    """
    masters = {param: _master_of(param, state[param]) for param in params if is_half(param)}
    for param, master in masters.items():
        state[master] = state[param]
    try:
        yield [masters.get(param, param) for param in params] if masters else params
    finally:
        for param, master in masters.items():
            del state[master]
            param.copy_(master)


def _master_of(param: Tensor, state: dict[str, Any]) -> Tensor:
    current = widened(param.detach())
    master = state.get("master", current)
    state["master"] = torch.where(widened(master.to(param.dtype)) == current, master, current)
    return state["master"]
