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
        listed = matrix.tocoo()
        indices = torch.stack([torch.tensor(listed.row), torch.tensor(listed.col)])
        matrix = torch.sparse_coo_tensor(
            indices, torch.tensor(listed.data), listed.shape, check_invariants=True
        )
    coalesced = matrix.to_sparse_coo().coalesce()
    entries = coalesced.values()
    if isinstance(matrix, nn.Parameter):
        entries = nn.Parameter(entries.detach().clone())
    rows, columns = coalesced.indices()
    return entries, SparsePattern(rows, columns, *matrix.shape)


class SparsePattern(nn.Module):
    """The positions of a matrix's entries, compressed by rows and by columns.

    The product is an ``embedding_bag``. Unlike torch's sparse tensors, that compiles, runs on the
    ``meta`` device, and has a gradient with one value per stored entry.
    """

    columns: Tensor
    row_starts: Tensor
    rows: Tensor
    column_starts: Tensor
    column_order: Tensor

    def __init__(self, rows: Tensor, columns: Tensor, num_rows: int, num_columns: int) -> None:
        super().__init__()
        ordered, order = columns.sort(stable=True)
        self.register_buffer("columns", columns.clone())
        self.register_buffer("row_starts", _starts(rows, num_rows))
        self.register_buffer("rows", rows[order])
        self.register_buffer("column_starts", _starts(ordered, num_columns))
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


def _starts(ordered: Tensor, length: int) -> Tensor:
    return torch.searchsorted(ordered.contiguous(), torch.arange(length, device=ordered.device))
