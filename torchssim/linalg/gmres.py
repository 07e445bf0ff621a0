"""Restarted GMRES for real, non-symmetric systems."""

import torch
from torch import Tensor

from .._base import checks
from .._base.devices import wide_dtype
from .._base.tensors import divide, eps
from .conjugate_gradient import LinearMap

_RESTART = 50
_MAX_CYCLES = 60
_CHUNK = 10


def gmres(apply: LinearMap, b: Tensor) -> tuple[Tensor, Tensor]:
    """Solve ``apply(x) = b`` along the last axis; return x and each problem's relative residual.

    A problem stops when its residual nears rounding error or no longer falls.
    """
    size = b.norm(dim=-1)
    goal = eps(b) ** 0.75 * size
    x = torch.zeros_like(b)
    residual = b
    error = size
    active = error > goal
    for _ in range(_MAX_CYCLES):
        candidate = x + _cycle(apply, residual, goal)
        new_residual = b - apply(candidate)
        new_error = new_residual.norm(dim=-1)
        improved = active & (new_error < error)
        active = improved & (new_error > goal) & (new_error < 0.995 * error)
        x = torch.where(improved[..., None], candidate, x)
        residual = torch.where(improved[..., None], new_residual, residual)
        error = torch.where(improved, new_error, error)
        if not checks.anywhere(active):
            break
    return x, divide(error, size)


def _cycle(apply: LinearMap, residual: Tensor, goal: Tensor) -> Tensor:
    """The correction that leaves the least residual within one Krylov subspace."""
    *batch, length = residual.shape
    steps = min(_RESTART, length)
    size = residual.norm(dim=-1, keepdim=True)
    basis = residual.new_zeros(*batch, steps + 1, length)
    hessenberg = residual.new_zeros(*batch, steps + 1, steps, dtype=wide_dtype(residual))
    basis[..., 0, :] = divide(residual, size)
    correction = torch.zeros_like(residual)
    done = torch.zeros_like(size, dtype=torch.bool)
    for k in range(1, steps + 1):
        vector = apply(basis[..., k - 1, :])
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            overlap = (basis[..., :k, :] @ vector[..., None]).mT
            vector = vector - (overlap @ basis[..., :k, :])[..., 0, :]
            hessenberg[..., :k, k - 1] += overlap[..., 0, :]
        norm = vector.norm(dim=-1, keepdim=True)
        norm = torch.where(norm > 10 * eps(vector), norm, 0)
        hessenberg[..., k, k - 1] = norm[..., 0]
        basis[..., k, :] = divide(vector, norm)
        if k % _CHUNK and k < steps:
            continue
        small = hessenberg[..., : k + 1, :k].nan_to_num()
        weights = torch.linalg.pinv(small, rtol=10 * eps(vector))[..., :1]
        found = size * (weights.mT.to(basis.dtype) @ basis[..., :k, :])[..., 0, :]
        correction = torch.where(done, correction, found)
        residual = (small @ weights)[..., 0]
        residual[..., 0] -= 1
        done = done | (size * residual.norm(dim=-1, keepdim=True) <= goal[..., None])
        if not checks.anywhere(~done):
            break
    return correction
