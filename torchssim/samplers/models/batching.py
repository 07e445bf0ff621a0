"""Functions of one draw, on many."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils._pytree import tree_map

from ..driver.coordinates import Variables

Function = Callable[[Variables], Any]


def can_vectorize(function: Function, variables: Variables) -> bool:
    """Whether ``torch.vmap`` takes ``function``, and leaves it its gradient.

    It refuses branches on values, and some layers, such as an LSTM. A transformer sees no need for a gradient under
    it, and takes a fast path that has none.
    """
    leaves = {key: values.detach().clone().requires_grad_() for key, values in variables.items()}
    try:
        with torch.enable_grad():
            values = torch.vmap(function)(leaves)
            if values.requires_grad:
                torch.autograd.grad(values.sum(), list(leaves.values()), allow_unused=True)
    except RuntimeError:
        return False
    return True


def over_draws(function: Function, variables: Variables, vectorize: bool) -> Any:
    """``function`` of each draw along the first axis of ``variables``, stacked. It gives a tensor or a dict of them."""
    if vectorize:
        return torch.vmap(function)(variables)
    draws = zip(*(values.unbind() for values in variables.values()), strict=True)
    results = [function(dict(zip(variables, draw, strict=True))) for draw in draws]
    return tree_map(lambda *parts: torch.stack(parts), *results)
