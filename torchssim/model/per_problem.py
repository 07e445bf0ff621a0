"""Catches a value that was meant for each problem, but that broadcasting would spread along the last axis."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch

from .._base import checks
from .._base.parameters import Parametrized
from ..operators import Operator
from ..priors.composite import OnOperator, Sum


def check_unambiguous(likelihood: Any, prior: Any, operator: Operator, batch_shape: torch.Size) -> None:
    """Object to a value that has the shape of the batch, such as ``(B,)``, and also fits the end of one problem.

    If it has the shape of one whole problem, the coincidence may be innocent, and only warns.
    """
    if not batch_shape:
        return
    parts = (*_parts(likelihood, operator.output_shape), *_parts(prior, operator.input_shape))
    for part, event in parts:
        for name, shape in part._value_shapes().items():
            fits_both = shape == batch_shape[: len(shape)] and checks.broadcasts_to(shape, event)
            if not fits_both or shape.numel() == 1:
                continue
            ndim = len(batch_shape) + len(event)
            message = (
                f"{type(part).__name__}'s {name} has shape {tuple(shape)}, which could mean a value for each problem "
                f"of the batch, or for each place along the last axes of one. Give it the shape "
                f"{(*shape, *(1,) * (ndim - len(shape)))} for the first, or {(1, *shape)} for the second."
            )
            if tuple(shape) != event:
                raise ValueError(message)
            if not torch.compiler.is_compiling():
                warnings.warn(f"{message} It is read as the second.", stacklevel=5)


def _parts(part: Any, event: tuple[int, ...]) -> Iterator[tuple[Parametrized, tuple[int, ...]]]:
    """The modules that hold values, each with the shape of the problem that it sees."""
    if isinstance(part, Sum):
        for member in part.priors:
            yield from _parts(member, event)
    elif isinstance(part, OnOperator):
        yield from _parts(part.prior, part.operator.output_shape)
    elif isinstance(part, Parametrized):
        yield part, event
