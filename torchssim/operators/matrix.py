"""An explicit matrix."""

from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.adjoints import first_order_only
from .._base.devices import in_float64_anywhere
from .._base.tensors import abs_square, divide, like, real_dtype, spread
from .base import Operator
from .gram import Gram, ProductGram, above_rounding, with_zeros
from .sparse import SparsePattern, is_sparse, read_sparse

# Above this smaller side, an eigendecomposition costs more than the iterations it would save.
_MAX_FACTORED = 2048
_LEARNED_SOLVE = "A solve with a learned matrix"


class Matrix(Operator):
    """Ax for a dense or sparse matrix, real or complex, on vectors ``(*batch, N)``.

    A dense matrix whose smaller side is at most 2048 has a fast solve, from an eigendecomposition that
    is kept until the matrix changes.

    Args:
        matrix: ``(M, N)``, or dense with batch axes in front. A sparse matrix is a torch tensor of any
            sparse layout, or a SciPy one; the attribute ``matrix`` then holds its stored entries.
        learnable: Whether the entries are a parameter. A sparse matrix keeps its pattern.

    Example:
        >>> Matrix(torch.tensor([[1.0, 2.0], [0.0, 1.0]]))(torch.ones(2))
        tensor([3., 1.])
    """

    matrix: Tensor

    def __init__(self, matrix: Any, learnable: bool = False) -> None:
        pattern = None
        if is_sparse(matrix):
            entries, pattern = read_sparse(matrix)
        else:
            entries = matrix = checks.as_tensor("matrix", matrix)
        if matrix.ndim < 2 or 0 in matrix.shape:
            raise ValueError(f"matrix must have shape (*batch, M, N), got {tuple(matrix.shape)}")
        super().__init__(matrix.shape[-1], matrix.shape[-2])
        self.pattern: SparsePattern | None = pattern
        self.register_value("matrix", entries, learnable=learnable)

    def _forward(self, x: Tensor) -> Tensor:
        return self._multiply(like(self.matrix, x), x, transposed=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(like(self.matrix, y).conj(), y, transposed=True)

    def _multiply(self, entries: Tensor, x: Tensor, transposed: bool) -> Tensor:
        if self.pattern is not None:
            return self.pattern.multiply(entries, x, transposed)
        return _times(entries.mT if transposed else entries, x)

    def gram(self, x: Tensor) -> Gram:
        if self.pattern is not None or min(self.matrix.shape[-2:]) > _MAX_FACTORED:
            return super().gram(x)
        key = ("eigenpairs", real_dtype(x), x.device)
        return _EigenGram(
            self, *self.remember(key, lambda: tuple(like(t, x) for t in _eigenpairs(self.matrix)))
        )


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    if matrix.dtype != x.dtype:
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        matrix = matrix.to(dtype)
        x = x.to(dtype)
    return x @ matrix.mT if matrix.ndim == 2 else torch.einsum("...mn,...n->...m", matrix, x)


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The min(M, N) largest eigenvalues of AᵀA, ascending, and their vectors as columns."""
    matrix = in_float64_anywhere(matrix.detach())
    wide = matrix.shape[-2] < matrix.shape[-1]
    values, vectors = torch.linalg.eigh(matrix @ matrix.mH if wide else matrix.mH @ matrix)
    values = torch.where(values > 1e-15 * values[..., -1:], values, 0)
    return values, divide(matrix.mH @ vectors, values.sqrt()[..., None, :]) if wide else vectors


class _EigenGram(ProductGram):
    """The factors carry no gradient, which would be infinite at a repeated eigenvalue.

    Gradients reach the matrix through products with it instead.
    """

    def __init__(self, operator: Matrix, values: Tensor, vectors: Tensor) -> None:
        super().__init__(operator)
        self.values = values
        self.vectors = vectors
        self._complete = vectors.shape[-1] == vectors.shape[-2]
        self._matrix = operator.matrix
        self._learned = checks.carries_gradient(operator.matrix)

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        x = self._solve(b, shift)
        if not (self._learned and torch.is_grad_enabled()):
            return x
        change = -self.apply(x.detach())
        return first_order_only(x + self._solve(change - change.detach(), shift.detach()), _LEARNED_SOLVE)

    def rank(self) -> Tensor:
        return above_rounding(self.values, 1).sum(-1)

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        values = self.values
        if self._learned and torch.is_grad_enabled():
            values = abs_square(self._matrix.to(self.vectors) @ self.vectors).sum(-2)
            values = first_order_only(values, "The spectrum of a learned matrix")
        return with_zeros(
            values, torch.full_like(values, 1 / values.shape[-1]), values.shape[-1] / self.shape[0]
        )

    def _solve(self, b: Tensor, shift: Tensor) -> Tensor:
        shift = spread(shift, 1)
        coefficients = _times(self.vectors.mH, b)
        if self._complete:
            return _times(self.vectors, coefficients / (self.values + shift))
        return (b - _times(self.vectors, coefficients * (self.values / (self.values + shift)))) / shift

    def largest(self) -> Tensor:
        if self._learned and torch.is_grad_enabled():
            return self._rayleigh_quotient(self.vectors[..., -1])
        return self.values[..., -1]

    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        shares = abs_square(self.vectors)
        diagonal = _times(shares, 1 / (self.values + spread(shift, 1)))
        if not self._complete:
            diagonal = diagonal + (1 - shares.sum(-1)).clamp_min(0) / spread(shift, 1)
        if not (self._learned and torch.is_grad_enabled()):
            return diagonal
        # With the inverse R held fixed, the squared norms of the columns of AR change by minus what its diagonal does.
        matrix = like(self._matrix, shift)
        rows = matrix.expand(*diagonal.shape[:-1], -1, -1).movedim(-2, 0).conj()
        squares = abs_square(self._solve(rows, shift.detach())).sum(0)
        return first_order_only(diagonal - (squares - squares.detach()), _LEARNED_SOLVE)
