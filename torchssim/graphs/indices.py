"""Checks of the variables that factors join."""

from typing import Any

import torch
from torch import Tensor

from .._base import checks


def as_scopes(variables: Any, num_variables: int) -> Tensor:
    """``variables`` as ``(factors, arity)`` indices, distinct within each factor."""
    scopes = checks.as_tensor("variables", variables)
    if scopes.ndim != 2 or not scopes.shape[1] or scopes.is_floating_point() or scopes.dtype == torch.bool:
        raise ValueError(
            f"variables must be integers of shape (factors, arity), got {scopes.dtype} of shape {tuple(scopes.shape)}"
        )
    scopes = scopes.long()
    checks.require(
        "variables", scopes, (scopes >= 0) & (scopes < num_variables), f"from 0 to {num_variables - 1}"
    )
    if scopes.shape[1] > 1:
        ordered = scopes.sort(-1).values
        checks.require(
            "variables", ordered[:, 1:], ordered[:, 1:] != ordered[:, :-1], "distinct within a factor"
        )
    return scopes
