"""Functions of one draw, on many."""

from collections.abc import Callable
from typing import Any

import torch
from torch.utils._pytree import tree_map

from ..driver.coordinates import Variables

Function = Callable[[Variables], Any]


def can_vectorize(function: Function, variables: Variables) -> bool:
    """Whether ``torch.vmap`` takes ``function``. It refuses branches on values, and some layers, such as an LSTM."""
    try:
        torch.vmap(function)(variables)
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
