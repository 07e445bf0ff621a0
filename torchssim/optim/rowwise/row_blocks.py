"""A matrix split into blocks of consecutive rows, which share its memory."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from ..._base import checks
from ..._base.moved import former_names
from ..._base.tensors import divide, like, probe
from ...operators import Matrix


class RowBlock(ABC):
    """Some rows B of a real matrix. Vectors may have batch axes in front.

    Attributes:
        rows: Where they stand in the matrix.
    """

    rows: slice

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """Bx."""

    @abstractmethod
    def adjoint(self, z: Tensor) -> Tensor:
        """Bᵀz."""

    @abstractmethod
    def squared(self) -> "RowBlock":
        """The same rows, with each entry squared."""

    @abstractmethod
    def gram(self) -> Tensor:
        """BᵀB, dense."""

    def norm_square(self, left: Tensor, right: Tensor, num_iterations: int) -> Tensor:
        """The largest eigenvalue of diag(right)·Bᵀ·diag(left)·B by the power method, which errs low.

        ``right`` has the shape of x, and the result keeps the last axis.
        """
        root = right.sqrt()
        vector = 1 + probe(
            right[(0,) * (right.ndim - 1)]
        )  # where entries share a sign, ones are a good guess
        for _ in range(num_iterations):
            vector = divide(vector, vector.norm(dim=-1, keepdim=True))
            vector = root * self.adjoint(left * self.times(root * vector))
        return vector.norm(dim=-1, keepdim=True)


class _Dense(RowBlock):
    def __init__(self, entries: Tensor, rows: slice) -> None:
        self.entries = entries
        self.transposed = entries.mT
        self.rows = rows

    def times(self, x: Tensor) -> Tensor:
        return (
            x @ self.transposed if self.entries.ndim == 2 else (x[..., None, :] @ self.transposed)[..., 0, :]
        )

    def adjoint(self, z: Tensor) -> Tensor:
        return z @ self.entries if self.entries.ndim == 2 else (z[..., None, :] @ self.entries)[..., 0, :]

    def squared(self) -> RowBlock:
        return _Dense(self.entries.square(), self.rows)

    def gram(self) -> Tensor:
        return self.transposed @ self.entries


class _HostDense(_Dense):
    """On the CPU, NumPy's product with one vector costs less than torch's, and works on the same memory."""

    def __init__(self, entries: Tensor, rows: slice) -> None:
        import numpy as np

        super().__init__(entries, rows)
        self._array = entries.numpy()
        self._quiet = np.errstate

    def times(self, x: Tensor) -> Tensor:
        return self._product(self._array, x) if x.ndim == 1 else super().times(x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self._product(self._array.T, z) if z.ndim == 1 else super().adjoint(z)

    def _product(self, array: Any, x: Tensor) -> Tensor:
        with self._quiet(all="ignore"):  # the caller looks for overflow itself
            return torch.from_numpy(array @ x.numpy())


class _Sparse(RowBlock):
    """Compressed rows, multiplied by operations that every device has."""

    def __init__(self, entries: Tensor, columns: Tensor, starts: Tensor, width: int, rows: slice) -> None:
        self.entries = entries
        self.columns = columns
        self.starts = starts
        self.width = width
        self.rows = rows

    def times(self, x: Tensor) -> Tensor:
        table = x.reshape(-1, self.width).T.contiguous()
        product = nn.functional.embedding_bag(
            self.columns, table, self.starts[:-1], mode="sum", per_sample_weights=self.entries
        )
        return product.T.reshape(*x.shape[:-1], -1)

    def adjoint(self, z: Tensor) -> Tensor:
        spread = z.repeat_interleave(self.starts.diff(), dim=-1, output_size=len(self.entries)) * self.entries
        return z.new_zeros(*z.shape[:-1], self.width).index_add_(-1, self.columns, spread)

    def squared(self) -> RowBlock:
        return type(self)(self.entries.square(), self.columns, self.starts, self.width, self.rows)

    def gram(self) -> Tensor:
        rows = torch.repeat_interleave(self.starts.diff(), output_size=len(self.entries))
        dense = self.entries.new_zeros(len(self.starts) - 1, self.width).index_put_(
            (rows, self.columns), self.entries
        )
        return dense.T @ dense


class _HostSparse(_Sparse):
    """On the CPU, SciPy's kernels are three times as fast as torch's, and work on the same memory."""

    def __init__(self, entries: Tensor, columns: Tensor, starts: Tensor, width: int, rows: slice) -> None:
        import scipy.sparse

        super().__init__(entries, columns, starts, width, rows)
        shape = (len(starts) - 1, width)
        self._matrix = scipy.sparse.csr_array(shape)
        self._transposed = scipy.sparse.csc_array(shape[::-1])
        for matrix in (self._matrix, self._transposed):  # the constructor would copy
            matrix.data = entries.numpy()
            matrix.indices = columns.numpy()
            matrix.indptr = starts.numpy()

    def times(self, x: Tensor) -> Tensor:
        return self._product(self._matrix, x)

    def adjoint(self, z: Tensor) -> Tensor:
        return self._product(self._transposed, z)

    def gram(self) -> Tensor:
        return torch.from_numpy((self._transposed @ self._matrix).toarray())

    @staticmethod
    def _product(matrix: Any, x: Tensor) -> Tensor:
        if x.ndim == 1:
            return torch.from_numpy(matrix @ x.numpy())
        return torch.from_numpy(matrix @ x.reshape(-1, x.shape[-1]).T.numpy()).T.reshape(*x.shape[:-1], -1)


def split_rows(operator: Matrix, count: int, x: Tensor, transposed: bool = False) -> list[RowBlock]:
    """The matrix, or its transpose, as ``count`` blocks of nearly equal height, for vectors like ``x``."""
    entries = like(operator.matrix.detach(), x)
    pattern = operator.pattern
    height, width = (*operator.output_shape, *operator.input_shape)[:: -1 if transposed else 1]
    count = 1 if pattern is not None and not checks.readable(entries) else min(count, height)
    runs = [slice(index * height // count, (index + 1) * height // count) for index in range(count)]
    if pattern is None:
        entries = entries.mT if transposed else entries
        plain = entries.is_cpu and entries.ndim == 2 and 1 in entries.stride()
        return [(_HostDense if plain else _Dense)(entries[..., rows, :], rows) for rows in runs]
    columns, starts = (
        (pattern.rows, pattern.column_starts) if transposed else (pattern.columns, pattern.row_starts)
    )
    entries = entries[pattern.column_order.to(x.device)] if transposed else entries.contiguous()
    columns = columns.to(x.device)
    starts = nn.functional.pad(starts.to(x.device), (0, 1), value=len(entries))
    edges = [0, len(entries)] if count == 1 else starts[[0, *(rows.stop for rows in runs)]].tolist()
    kind = _HostSparse if entries.is_cpu else _Sparse
    return [
        kind(
            entries[first:last], columns[first:last], starts[rows.start : rows.stop + 1] - first, width, rows
        )
        for rows, first, last in zip(runs, edges, edges[1:], strict=False)
    ]


def entries_per_row(operator: Matrix) -> float:
    """How many are stored, on average."""
    if operator.pattern is None:
        return operator.input_shape[0]
    return max(1.0, len(operator.matrix) / operator.output_shape[0])


__getattr__ = former_names(__name__)
