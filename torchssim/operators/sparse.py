"""Products with a sparse matrix."""

from typing import Any

import torch
from torch import Tensor, nn


def is_sparse(matrix: Any) -> bool:
    """Whether ``matrix`` is a sparse torch tensor or SciPy matrix."""
    return matrix.layout != torch.strided if isinstance(matrix, Tensor) else hasattr(matrix, "tocoo")


def read_sparse(matrix: Any) -> tuple[Tensor, "SparsePattern"]:
    """The stored entries in row-major order, and where they stand."""
    if matrix.ndim != 2:
        raise ValueError(f"a sparse matrix must have shape (M, N), got {tuple(matrix.shape)}")
    if not isinstance(matrix, Tensor):
        compressed = matrix.tocsr(copy=True)
        if not compressed.has_sorted_indices:  # two counting sorts are faster than sorting each row
            compressed = compressed.tocsc().tocsr()
        compressed.sum_duplicates()
        starts = torch.from_numpy(compressed.indptr[:-1])
        columns = torch.from_numpy(compressed.indices)
        return torch.as_tensor(compressed.data), SparsePattern.compressed(starts, columns, matrix.shape[1])
    coalesced = matrix.to_sparse_coo().coalesce()
    entries = coalesced.values()
    if isinstance(matrix, nn.Parameter):
        entries = nn.Parameter(entries.detach().clone())
    rows, columns = coalesced.indices()
    return entries, SparsePattern(rows, columns, *matrix.shape)


class SparsePattern(nn.Module):
    """The positions of a matrix's entries, compressed by rows and by columns.

    The product is an ``embedding_bag``. Unlike torch's sparse tensors, that compiles, runs on the
    ``meta`` device, and has a gradient with one value per stored entry. The indices are 32-bit integers if they fit.
    """

    columns: Tensor
    row_starts: Tensor
    rows: Tensor
    column_starts: Tensor
    column_order: Tensor

    def __init__(self, rows: Tensor, columns: Tensor, num_rows: int, num_columns: int) -> None:
        super().__init__()
        self._store(_starts(rows, num_rows), columns.clone(), num_columns)

    @classmethod
    def compressed(cls, row_starts: Tensor, columns: Tensor, num_columns: int) -> "SparsePattern":
        """The pattern whose rows start at these places in ``columns``. It keeps both tensors."""
        pattern = cls.__new__(cls)
        nn.Module.__init__(pattern)
        pattern._store(row_starts, columns, num_columns)
        return pattern

    def with_full_column(self, num_columns: int) -> tuple["SparsePattern", Tensor]:
        """The pattern with one more column, which has an entry in every row, and where the old entries now stand."""
        counts = self.row_starts.diff(append=self.row_starts.new_full((1,), len(self.columns)))
        shifts = torch.arange(len(counts), device=counts.device)
        places = torch.arange(len(self.columns), device=counts.device)
        places += shifts.repeat_interleave(counts, output_size=len(places))
        columns = self.columns.new_full((len(places) + len(counts),), num_columns)
        columns[places] = self.columns
        return self.compressed(self.row_starts + shifts, columns, num_columns + 1), places

    def _store(self, row_starts: Tensor, columns: Tensor, num_columns: int) -> None:
        is_small = max(len(columns), len(row_starts), num_columns) < 2**31 - 1
        dtype = torch.int32 if is_small else torch.int64
        columns = columns.to(dtype)
        row_starts = row_starts.to(dtype)
        by_column, column_starts, order = (
            part.to(dtype) for part in _by_column(columns, row_starts, num_columns)
        )
        self.register_buffer("columns", columns)
        self.register_buffer("row_starts", row_starts)
        self.register_buffer("rows", by_column)
        self.register_buffer("column_starts", column_starts)
        self.register_buffer("column_order", order)

    def multiply(self, entries: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """The product of the matrix that holds ``entries``, or of its transpose, with ``x``."""
        if entries.is_complex():
            real, imaginary = (self.multiply(part, x, transposed) for part in (entries.real, entries.imag))
            return real + 1j * imaginary
        if x.is_complex():
            return torch.complex(*self.multiply(entries, torch.stack([x.real, x.imag]), transposed))
        indices, starts = (self.rows, self.column_starts) if transposed else (self.columns, self.row_starts)
        if transposed:
            entries = entries[self.column_order.to(x.device)]
        table = x.reshape(-1, x.shape[-1]).T.contiguous()
        product = nn.functional.embedding_bag(
            indices.to(x.device), table, starts.to(x.device), mode="sum", per_sample_weights=entries
        )
        return product.T.reshape(*x.shape[:-1], -1)


def _by_column(columns: Tensor, row_starts: Tensor, num_columns: int) -> list[Tensor]:
    """The entries' rows in column-major order, where each column starts, and that order."""
    ends = nn.functional.pad(row_starts, (0, 1), value=len(columns))
    if not columns.is_cpu:
        ordered, order = columns.sort(stable=True)
        rows = torch.repeat_interleave(ends.diff(), output_size=len(columns))
        return [rows[order], _starts(ordered, num_columns), order]
    import numpy as np
    import scipy.sparse  # its counting sort is twenty times as fast as torch's sort

    indices = columns.numpy()
    parts = (np.arange(len(indices), dtype=indices.dtype), indices, ends.numpy())
    found = scipy.sparse.csr_array(parts, (len(row_starts), num_columns)).tocsc()
    return [torch.from_numpy(part) for part in (found.indices, found.indptr[:-1], found.data)]


def _starts(ordered: Tensor, length: int) -> Tensor:
    return torch.searchsorted(ordered.contiguous(), torch.arange(length, device=ordered.device))
