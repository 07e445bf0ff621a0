"""Between the user's variables and the one unconstrained tensor that kernels move."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..._base import checks
from ..._base.bijections import bijection
from ..._base.tensors import event_sum, flatten, real_dtype, unflatten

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


def read_constraints(position: Position, constraints: Any, discrete: bool = False) -> dict[str, Constraint]:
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
        if not isinstance(constraint, Constraint) or (constraint.is_discrete and not discrete):
            raise ValueError(
                f"constraints must be continuous torch.distributions constraints, got {constraint!r}"
            )
        if variables[name].ndim <= constraint.event_dim:
            shape = tuple(variables[name].shape)
            raise ValueError(
                f"init needs an axis of chains before those of {constraint}, but {name!r} has {shape}"
            )
        if checks.readable(variables[name]) and not constraint.check(variables[name]).all():
            raise ValueError(f"init must meet its constraints, but {name!r} is outside {constraint}")
    return named


class Coordinates:
    """Maps positions like ``example``, whose first ``lead_ndim`` axes are chains and batch.

    A dict is flattened and joined along one real axis. A plain tensor keeps its shape. Integers and booleans
    are held as floating-point numbers.
    """

    def __init__(self, example: Position, constraints: dict[str, Constraint], lead_ndim: int) -> None:
        variables = as_variables(example)
        self.is_dict = isinstance(example, Mapping)
        self.lead_ndim = lead_ndim
        self.transforms = {name: bijection(constraint) for name, constraint in constraints.items()}
        self.shapes = {
            name: (self.transforms[name].inverse_shape(v.shape) if name in constraints else v.shape)[
                lead_ndim:
            ]
            for name, v in variables.items()
        }
        self.discrete = {
            n: v.dtype for n, v in variables.items() if not (v.is_floating_point() or v.is_complex())
        }
        self._complex = tuple(name for name, value in variables.items() if value.is_complex())
        precisions = [real_dtype(value) for name, value in variables.items() if name not in self.discrete]
        self._dtype = functools.reduce(torch.promote_types, precisions or [torch.get_default_dtype()])
        self._others = {name: v.dtype for name, v in variables.items() if real_dtype(v) != self._dtype}

    def structure(self, variables: Variables) -> Position:
        """The inverse of :func:`as_variables`."""
        return variables if self.is_dict else variables[SOLE]

    def typed(self, variables: Variables) -> Variables:
        """``variables`` in the dtypes that the user gave them."""
        return variables | {name: variables[name].to(dtype) for name, dtype in self._others.items()}

    def unconstrain(self, position: Position) -> Tensor:
        """The tensor that kernels move."""
        variables = as_variables(position)
        variables |= {name: variables[name].to(self._dtype) for name in self.discrete}
        free = [
            self.transforms[n].inv(variables[n]) if n in self.transforms else variables[n]
            for n in self.shapes
        ]
        return torch.cat([flatten(part, self.lead_ndim) for part in free], -1) if self.is_dict else free[0]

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
        sizes = [shape.numel() * (2 if name in self._complex else 1) for name, shape in self.shapes.items()]
        return {
            name: unflatten(part, shape, name in self._complex)
            for (name, shape), part in zip(self.shapes.items(), x.split(sizes, -1), strict=True)
        }
