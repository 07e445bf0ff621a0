"""Steps on the rows that a sparse gradient touches, as those of an embedding."""

import contextlib
from collections.abc import Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor

from ...priors import L1, ElasticNet, Gaussian, GroupL1


@contextlib.contextmanager
def gathered(param: Tensor, rows: Tensor, state: MutableMapping[Tensor, dict[str, Any]]) -> Iterator[Tensor]:
    """These distinct ``rows`` as a parameter of their own, with their part of ``state``. Changes are written back."""
    whole = state[param]
    part = param.index_select(0, rows)
    state[part] = {
        name: value.index_select(0, rows) if isinstance(value, Tensor) else value
        for name, value in whole.items()
    }
    try:
        yield part
    finally:
        changed = state.pop(part)
    param.index_copy_(0, rows, part)
    for name, value in changed.items():
        whole[name] = whole[name].index_copy_(0, rows, value) if isinstance(value, Tensor) else value


def steps_since_last_visit(part: Tensor, state: dict[str, Any]) -> Tensor:
    """Count a step that visits the gathered rows ``part``.

    Returns:
        For each row, the steps whose penalty is due, this one included. It broadcasts against ``part``.
    """
    state["num_sparse_steps"] = state.get("num_sparse_steps", 0) + 1
    due = state["num_sparse_steps"] - state["last_visit"]
    state["last_visit"] = torch.full_like(due, state["num_sparse_steps"])
    return due.to(part.real.dtype).view(-1, *(1,) * (part.ndim - 1))


def acts_on_single_rows(regularizer: Any, param: Tensor) -> bool:
    """Whether ``regularizer`` is the same function of each row of ``param``, with a formula for its prox."""
    if type(regularizer) not in (L1, ElasticNet, Gaussian, GroupL1):
        return False
    if type(regularizer) is GroupL1 and any(dim % param.ndim == 0 for dim in regularizer.dim):
        return False
    return all(value.ndim < param.ndim for value in regularizer.named_values().values())
