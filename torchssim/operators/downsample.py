"""Reduction of resolution."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from .._base import checks
from .._base.tensors import like
from .base import Operator, spatial_shape
from .gram import DiagonalGram, Gram, WoodburyGram


class Downsample(Operator):
    """One value for each whole block of ``factor`` samples along every spatial axis.

    Samples beyond the last whole block are not observed.

    Args:
        shape: The input's ``(channels, *spatial)``.
        factor: The size of a block; one integer, or one per spatial axis.
        mode: ``"average"`` takes the block's mean, like a sensor; ``"decimate"`` its first sample.

    Example:
        >>> import torch
        >>> Downsample((1, 4), factor=2)(torch.tensor([[1.0, 3.0, 5.0, 9.0]]))
        tensor([[2., 7.]])
    """

    def __init__(self, shape: Sequence[int], factor: int | Sequence[int] = 2, mode: str = "average") -> None:
        shape = checks.as_shape("shape", shape)
        factors = checks.as_shape("factor", factor)
        spatial = spatial_shape(shape)
        factors *= len(spatial) if len(factors) == 1 else 1
        if len(factors) != len(spatial) or any(f > n for f, n in zip(factors, spatial, strict=True)):
            raise ValueError(f"factor {factor} does not fit the spatial axes {spatial}")
        reduced = tuple(n // f for f, n in zip(factors, spatial, strict=True))
        super().__init__(shape, shape[: -len(spatial)] + reduced)
        self.factors = factors
        self.mode = checks.one_of("mode", mode, ("average", "decimate"))

    @property
    def tiles_exactly(self) -> bool:
        """Whether the blocks cover the input."""
        return all(n % f == 0 for f, n in zip(self.factors, spatial_shape(self.input_shape), strict=True))

    def _forward(self, x: Tensor) -> Tensor:
        for dim, factor in enumerate(self.factors, -len(self.factors)):
            blocks = x.narrow(dim, 0, self.output_shape[dim] * factor).unflatten(dim, (-1, factor))
            x = blocks.mean(dim) if self.mode == "average" else blocks.select(dim, 0)
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        for dim, factor in enumerate(self.factors, -len(self.factors)):
            later_axes = [0, 0] * (-dim - 1)
            if self.mode == "average":
                y = y.repeat_interleave(factor, dim) / factor
            else:
                y = nn.functional.pad(y.unsqueeze(dim), [*later_axes, 0, factor - 1]).flatten(dim - 1, dim)
            y = nn.functional.pad(y, [*later_axes, 0, self.input_shape[dim] % factor])
        return y

    def gram(self, x: Tensor) -> Gram:
        if self.mode == "decimate":
            return DiagonalGram(self._adjoint(x.real.new_ones(self.output_shape)), self.input_shape)
        return WoodburyGram(self, DiagonalGram(like(1 / math.prod(self.factors), x), self.output_shape))
