"""Factorisations and solves of small matrices, as simpler operations.

Every row's step has the same shapes, so that all rows share their compiled code.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .ir import Unsupported

_MAX_ROWS = 256


def _positions(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] > _MAX_ROWS:
        raise Unsupported("it solves or factorises a large matrix")
    return torch.arange(matrix.shape[-1], device=matrix.device)


def _first_failure(is_sound: Tensor) -> Tensor:
    """LAPACK's ``info``: the first row that is not sound, counted from 1, or else 0."""
    size = is_sound.shape[-1]
    first = torch.where(is_sound, size, _positions(is_sound)).amin(-1)
    return (first + 1).masked_fill(first == size, 0).int()


def _check_errors(info: Tensor, *_: Any, **__: Any) -> None:
    if info.any():
        raise torch.linalg.LinAlgError("a factorisation failed")


def _solve_triangular(
    matrix: Tensor, right: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    if not left:
        return _solve_triangular(matrix.mT, right.mT, upper=not upper, unitriangular=unitriangular).mT
    rows = range(len(_positions(matrix)))
    strict = matrix.triu(1) if upper else matrix.tril(-1)
    solution = torch.zeros_like(right + matrix[..., :1], memory_format=torch.contiguous_format)
    for row in reversed(rows) if upper else rows:
        rest = right[..., row, :] - (strict[..., row, :, None] * solution).sum(-2)
        solution[..., row, :] = rest if unitriangular else rest / matrix[..., row, row, None]
    return solution


def _cholesky(matrix: Tensor, upper: bool = False, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    positions = _positions(matrix)
    matrix = matrix.mT if upper else matrix
    factor = matrix.new_zeros(matrix.shape)
    for column in range(len(positions)):
        rest = matrix[..., column] - (factor * factor[..., column, None, :]).sum(-1)
        factor[..., column] = (rest / rest[..., column, None].sqrt()).masked_fill(positions < column, 0)
    info = _first_failure(factor.diagonal(0, -2, -1) > 0)
    if check_errors:
        _check_errors(info)
    return factor.mT if upper else factor, info


def _cholesky_solve(right: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    return _solve_triangular(lower.mT, _solve_triangular(lower, right, upper=False), upper=True)


def _swapped(matrix: Tensor, row: int, other: Tensor) -> Tensor:
    """With ``row`` and the row ``other`` ``(..., 1)`` exchanged."""
    positions = _positions(matrix.mT)
    order = torch.where(positions == row, other, torch.where(positions == other, row, positions))
    return matrix.gather(-2, order[..., None].expand(matrix.shape))


def _lu(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Gaussian elimination with partial pivoting: the factors, the pivots and ``info``, as in LAPACK."""
    positions = _positions(matrix)
    pivots = []
    for row in range(len(positions)):
        pivots.append(matrix[..., row].abs().masked_fill(positions < row, -1).argmax(-1, True))
        matrix = _swapped(matrix, row, pivots[-1])
        pivot = matrix[..., row, row, None, None]
        multipliers = matrix[..., row, None] / pivot.masked_fill(pivot == 0, 1)
        reduced = matrix - multipliers * matrix[..., row, None, :].masked_fill(positions < row, 0)
        matrix = torch.where(
            positions[:, None] > row, torch.where(positions == row, multipliers, reduced), matrix
        )
    return matrix, (torch.cat(pivots, -1) + 1).int(), _first_failure(matrix.diagonal(0, -2, -1) != 0)


def _lu_solve(
    factors: Tensor, pivots: Tensor, right: Tensor, left: bool = True, adjoint: bool = False
) -> Tensor:
    if not left:
        return _lu_solve(factors, pivots, right.mT, adjoint=not adjoint).mT
    right = right + torch.zeros_like(factors[..., :1])
    swaps = list(enumerate((pivots.long() - 1).split(1, -1)))
    if adjoint:
        right = _solve_triangular(factors.mT, right, upper=False)
        right = _solve_triangular(factors.mT, right, upper=True, unitriangular=True)
    for row, other in reversed(swaps) if adjoint else swaps:
        right = _swapped(right, row, other)
    if adjoint:
        return right
    right = _solve_triangular(factors, right, upper=False, unitriangular=True)
    return _solve_triangular(factors, right, upper=True)


def _solve(
    matrix: Tensor, right: Tensor, left: bool = True, check_errors: bool = False
) -> tuple[Tensor, ...]:
    factors, pivots, info = _lu(matrix)
    if check_errors:
        _check_errors(info)
    if right.ndim == 1 or right.shape == matrix.shape[:-1]:
        return _lu_solve(factors, pivots, right[..., None])[..., 0], factors, pivots, info
    return _lu_solve(factors, pivots, right, left), factors, pivots, info


def _inverse(matrix: Tensor, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device).expand(matrix.shape)
    inverse, *_, info = _solve(matrix, identity, check_errors=check_errors)
    return inverse, info


def _log_determinant(matrix: Tensor) -> tuple[Tensor, ...]:
    factors, pivots, _ = _lu(matrix)
    diagonal = factors.diagonal(0, -2, -1)
    signs = torch.where(pivots == _positions(matrix) + 1, diagonal, -diagonal).sign()
    return signs.prod(-1), diagonal.abs().log().sum(-1), factors, pivots


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "linalg_solve_triangular": _solve_triangular,
    "linalg_cholesky_ex": _cholesky,
    "cholesky_solve": _cholesky_solve,
    "linalg_lu_solve": _lu_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_slogdet": _log_determinant,
    "_linalg_check_errors": _check_errors,
}
