"""Between the user's variables and the one unconstrained tensor that kernels move."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from .._base import checks
from .._base.tensors import event_sum

Position = Tensor | dict[str, Tensor]
"""The user's variables, each ``(chains, *batch, *event)``."""
Variables = dict[str, Tensor]

SOLE = "x"
"""The name of the variable of a position that is a plain tensor."""


def as_variables(position: Position) -> Variables:
    """``position`` as a dict."""
    return dict(position) if isinstance(position, Mapping) else {SOLE: position}


def map_position(function: Callable[[Tensor], Tensor], position: Position) -> Position:
    """``function`` of each variable, in the structure of ``position``."""
    if isinstance(position, Mapping):
        return {name: function(value) for name, value in position.items()}
    return function(position)


def read_constraints(position: Position, constraints: Any) -> dict[str, Constraint]:
    """The constraint of each variable that has one, which ``position`` must meet."""
    variables = as_variables(position)
    if constraints is None:
        return {}
    named = dict(constraints) if isinstance(constraints, Mapping) else dict.fromkeys(variables, constraints)
    for name, constraint in named.items():
        if name not in variables:
            raise ValueError(
                f"constraints names {name!r}, but init has only {', '.join(map(repr, variables))}"
            )
        if not isinstance(constraint, Constraint) or constraint.is_discrete:
            raise ValueError(
                f"constraints must be continuous torch.distributions constraints, got {constraint!r}"
            )
        if checks.readable(variables[name]) and not constraint.check(variables[name]).all():
            raise ValueError(f"init must meet its constraints, but {name!r} is outside {constraint}")
    return named


class Coordinates:
    """Maps positions like ``example``, whose first ``lead_ndim`` axes are chains and batch.

    A dict is flattened and joined along one axis. A plain tensor keeps its shape.
    """

    def __init__(self, example: Position, constraints: dict[str, Constraint], lead_ndim: int) -> None:
        self.is_dict = isinstance(example, Mapping)
        self.lead_ndim = lead_ndim
        self.transforms = {name: biject_to(constraint) for name, constraint in constraints.items()}
        self.shapes = {
            name: (self.transforms[name].inverse_shape(v.shape) if name in constraints else v.shape)[
                lead_ndim:
            ]
            for name, v in as_variables(example).items()
        }
        if self.is_dict and any(value.is_complex() for value in as_variables(example).values()):
            raise ValueError("init must hold real tensors if it is a dict; use torch.view_as_real")

    def structure(self, variables: Variables) -> Position:
        """The inverse of :func:`as_variables`."""
        return variables if self.is_dict else variables[SOLE]

    def unconstrain(self, position: Position) -> Tensor:
        """The tensor that kernels move."""
        variables = as_variables(position)
        free = [
            self.transforms[n].inv(variables[n]) if n in self.transforms else variables[n]
            for n in self.shapes
        ]
        if not self.is_dict:
            return free[0]
        return torch.cat([part.reshape(*part.shape[: self.lead_ndim], -1) for part in free], -1)

    def constrain(self, x: Tensor) -> Variables:
        """The user's variables."""
        return {
            n: self.transforms[n](part) if n in self.transforms else part
            for n, part in self._split(x).items()
        }

    def log_jacobian(self, x: Tensor, variables: Variables) -> list[Tensor]:
        """The terms that turn the density of ``variables`` into that of ``x``."""
        free = self._split(x) if self.transforms else {}
        terms = [
            transform.log_abs_det_jacobian(free[n], variables[n]) for n, transform in self.transforms.items()
        ]
        return [event_sum(term, term.ndim - self.lead_ndim) for term in terms]

    def _split(self, x: Tensor) -> Variables:
        if not self.is_dict:
            return {SOLE: x}
        parts = x.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            name: part.reshape((*x.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
