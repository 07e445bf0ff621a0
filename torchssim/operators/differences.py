"""The discrete gradient."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.tensors import like, spread, trailing
from .base import Operator, spatial_shape
from .gram import CirculantGram, Gram, ProductGram


class FiniteDifference(Operator):
    """Forward differences of each channel along each spatial axis, zero across the edge.

    The output is ``(directions, *shape)``.

    Args:
        shape: The input's ``(channels, *spatial)``.
        num_spatial: How many trailing axes are spatial, if not all but the first.

    Example:
        >>> FiniteDifference((1, 3))(torch.tensor([[1.0, 4.0, 9.0]]))
        tensor([[[3., 5., 0.]]])
    """

    def __init__(self, shape: int | Sequence[int], num_spatial: int | None = None) -> None:
        shape = checks.as_shape("shape", shape)
        if num_spatial is None:
            num_spatial = len(spatial_shape(shape))
        if checks.count("num_spatial", num_spatial) > len(shape):
            raise ValueError(f"num_spatial is {num_spatial}, but shape {shape} has fewer axes")
        super().__init__(shape, (num_spatial, *shape))
        self.dims = tuple(range(-num_spatial, 0))

    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([forward_difference(x, dim) for dim in self.dims], -len(self.output_shape))

    def _adjoint(self, y: Tensor) -> Tensor:
        parts = []
        for dim, differences in zip(self.dims, y.unbind(-len(self.output_shape)), strict=True):
            inner = differences.narrow(dim, 0, self.input_shape[dim] - 1)
            parts.append(_pad(inner, dim, 1, 0) - _pad(inner, dim, 0, 1))
        return sum(parts[1:], parts[0])

    def gram(self, x: Tensor) -> Gram:
        return _MirroredGram(self, x)


def forward_difference(x: Tensor, dim: int) -> Tensor:
    """x[i + 1] − x[i] along the negative axis ``dim``, and zero in the last place."""
    return _pad(x.diff(dim=dim), dim, 0, 1)


def _pad(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return nn.functional.pad(x, [0, 0] * (-dim - 1) + [before, after])


class _MirroredGram(ProductGram):
    """The Laplacian with reflecting edges, which is circulant on the signal joined to its mirror image."""

    def __init__(self, operator: FiniteDifference, x: Tensor) -> None:
        super().__init__(operator)
        self._dims = operator.dims
        largest = sum(2 + 2 * math.cos(math.pi / self.shape[dim]) for dim in self._dims)
        self._largest = like(largest, x)

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        for dim in self._dims:
            b = torch.cat([b, b.flip(dim)], dim)
        x = self._mirrored().solve(b, shift)
        return x[trailing(slice(self.shape[dim]) for dim in self._dims)]

    def largest(self) -> Tensor:
        return self._largest

    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        return self._mirrored().inverse_diagonal(shift)

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        values = self._mirrored().values[trailing(slice(self.shape[dim]) for dim in self._dims)].flatten()
        return values, torch.full_like(values, 1 / len(values))

    def _mirrored(self) -> CirculantGram:
        values = torch.zeros_like(self._largest)
        for dim in self._dims:
            steps = torch.arange(2 * self.shape[dim], dtype=values.dtype, device=values.device)
            values = values + spread(4 * torch.sin(steps * (math.pi / len(steps))).square(), -dim - 1)
        shape = self.shape[: -len(self._dims)] + tuple(values.shape)
        return CirculantGram(values, shape, len(self._dims), symmetric=True)
