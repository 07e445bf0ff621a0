"""Loops whose length is a tensor. This is the one place that uses ``torch.while_loop``, which is a prototype."""

from collections.abc import Callable

import torch
from torch import Tensor

Carry = tuple[Tensor, ...]


def repeat(count: Tensor, body: Callable[..., Carry], carry: Carry) -> Carry:
    """``carry = body(index, *carry)``, ``count`` times. No gradient may flow through it.

    Compiled, the loop is part of the graph, and ``body`` must return new tensors laid out as its arguments.
    It then runs at least once, so it must do nothing at an index beyond the count: torch 2.14's C++ wrapper gives
    wrong results for a loop that is never entered. Eagerly, ``count`` is read once; on the ``meta`` device it
    stands for 1.
    """
    if torch.compiler.is_compiling():
        _, *result = torch.while_loop(
            lambda index, *_: index < count.clamp_min(1),
            lambda index, *values: (index + 1, *body(index, *values)),
            (torch.zeros_like(count), *carry),
        )
        return tuple(result)
    for index in torch.arange(1 if count.is_meta else int(count), device=count.device):
        carry = body(index, *carry)
    return carry
