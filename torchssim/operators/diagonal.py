"""Operators that act on each entry alone."""

from collections.abc import Sequence

from torch import Tensor

from .._base import checks
from .._base.tensors import Value, abs_square, like
from .base import Operator
from .gram import DiagonalGram, Gram


class Identity(Operator):
    """Ax = x, for denoising."""

    isometric = unitary = True

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape, shape)

    def _forward(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        return y


class Diagonal(Operator):
    """Ax = diagonal · x, entry by entry.

    Args:
        diagonal: Real or complex gains that broadcast against ``(*batch, *shape)``.
        shape: One problem's shape; by default that of ``diagonal``.
        learnable: Whether the gains are a parameter.
    """

    diagonal: Tensor

    def __init__(
        self, diagonal: Value, shape: int | Sequence[int] | None = None, learnable: bool = False
    ) -> None:
        sizes = checks.as_tensor("diagonal", diagonal).shape
        shape = checks.as_shape("shape", sizes if shape is None else shape)
        super().__init__(shape, shape)
        if not checks.broadcasts_to(sizes[-len(shape) :], shape):
            raise ValueError(f"diagonal of shape {tuple(sizes)} does not broadcast against shape {shape}")
        self.register_value("diagonal", diagonal, learnable=learnable)

    def _forward(self, x: Tensor) -> Tensor:
        return like(self.diagonal, x) * x

    def _adjoint(self, y: Tensor) -> Tensor:
        return like(self.diagonal, y).conj() * y

    def gram(self, x: Tensor) -> Gram:
        return DiagonalGram(abs_square(like(self.diagonal, x)), self.input_shape)
