"""Observation of some entries only."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import checks
from .base import Operator
from .gram import DiagonalGram, Gram


class Mask(Operator):
    """Keeps the entries where ``mask`` is true, as a vector: Ax = x[mask].

    Missing entries are absent from the output rather than zero, so no likelihood counts them as data.
    Apply the operator to an image with holes (they may hold NaN) to get its observation, and the adjoint
    to an observation to see it as an image.

    A mask with batch axes gives each problem its own. Their counts may differ, so the output then has the input's
    shape, with zeros where entries are missing. Those say nothing about x, but an estimate of the noise counts them.

    Args:
        mask: Booleans, or zeros and ones, that broadcast to ``shape`` or to ``(*batch, *shape)``.
        shape: One problem's shape; by default that of ``mask``.

    Example:
        >>> Mask(torch.tensor([True, False, True]))(torch.tensor([1.0, float("nan"), 3.0]))
        tensor([1., 3.])
    """

    indices: Tensor
    kept: Tensor
    is_per_problem = False

    def __init__(self, mask: Tensor, shape: int | Sequence[int] | None = None) -> None:
        mask = checks.as_tensor("mask", mask)
        shape = checks.as_shape("shape", mask.shape if shape is None else shape)
        if not checks.broadcasts_to(mask.shape[-len(shape) :], shape):
            raise ValueError(f"mask of shape {tuple(mask.shape)} does not broadcast to shape {shape}")
        checks.require("mask", mask, (mask == 0) | (mask == 1), "boolean, or 0 and 1")
        if mask.ndim > len(shape):
            counts = mask.bool().flatten(-len(shape)).sum(-1)
            checks.require("the number of entries that a mask keeps", counts, counts > 0, "at least one")
            super().__init__(shape, shape)
            self.is_per_problem = True
            self.register_buffer("kept", mask.bool())
            return
        indices = mask.expand(shape).flatten().nonzero()[:, 0]
        if not len(indices):
            raise ValueError("mask must keep at least one entry")
        super().__init__(shape, len(indices))
        self.register_buffer("indices", indices)

    def _forward(self, x: Tensor) -> Tensor:
        if self.is_per_problem:
            return torch.where(self.kept.to(x.device), x, 0)
        return x.flatten(-len(self.input_shape)).index_select(-1, self.indices.to(x.device))

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.is_per_problem:
            return self._forward(y)
        empty = y.new_zeros(*y.shape[:-1], torch.Size(self.input_shape).numel())
        return empty.index_copy(-1, self.indices.to(y.device), y).unflatten(-1, self.input_shape)

    def gram(self, x: Tensor) -> Gram:
        return DiagonalGram(self._adjoint(x.real.new_ones(self.output_shape)), self.input_shape)
