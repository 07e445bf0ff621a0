"""Bijections from unconstrained numbers onto a support, where ``torch.distributions.biject_to`` has none."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints, transforms
from torch.distributions.constraints import Constraint

from .tensors import probe


class _FromTriangle(transforms.Transform):
    """A vector of n(n + 1)/2 numbers as a lower triangular matrix, row by row."""

    domain = constraints.real_vector
    codomain: Any = constraints.lower_triangular
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        rows, columns = torch.tril_indices(size, size, device=x.device)
        flat = x.new_zeros(*x.shape[:-1], size * size).index_copy(-1, rows * size + columns, x)
        return flat.unflatten(-1, (size, size))

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        return y[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def forward_shape(self, shape: Sequence[int]) -> torch.Size:
        size = math.isqrt(2 * shape[-1])
        return torch.Size([*shape[:-1], size, size])

    def inverse_shape(self, shape: Sequence[int]) -> torch.Size:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"init must hold square matrices for this constraint, got shape {tuple(shape)}")
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])


class _ToSymmetric(_FromTriangle):
    codomain = constraints.symmetric

    def _call(self, x: Tensor) -> Tensor:
        lower = super()._call(x)
        return lower + lower.tril(-1).mT


class _ToCholesky(_FromTriangle):
    """Each row is its diagonal entry, an exponential, times numbers without a unit: a row's scale is one number."""

    codomain: Any = constraints.lower_cholesky

    def _call(self, x: Tensor) -> Tensor:
        lower = super()._call(x)
        identity = torch.eye(lower.shape[-1], dtype=x.dtype, device=x.device)
        return _diagonal(lower).exp()[..., None] * (lower.tril(-1) + identity)

    def _inverse(self, y: Tensor) -> Tensor:
        diagonal = _diagonal(y)
        return super()._inverse((y / diagonal[..., None]).tril(-1) + diagonal.log().diag_embed())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_diagonal = _diagonal(super()._call(x))
        return (self._powers(log_diagonal.shape[-1], x) * log_diagonal).sum(-1)

    def _powers(self, size: int, x: Tensor) -> Tensor:
        """The power of each diagonal entry in the Jacobian determinant."""
        return torch.arange(1, size + 1, dtype=x.dtype, device=x.device)


class _ToPositiveDefinite(_ToCholesky):
    """LLᵀ. The product adds 2ⁿ·∏ Lᵢᵢ^(n + 1 − i) to the determinant, with i from 1."""

    codomain = constraints.positive_definite

    def _call(self, x: Tensor) -> Tensor:
        factor = super()._call(x)
        product = factor @ factor.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        factor, info = torch.linalg.cholesky_ex(y)
        return super()._inverse(torch.where(info[..., None, None] == 0, factor, math.nan))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return super().log_abs_det_jacobian(x, y) + y.shape[-1] * math.log(2)

    def _powers(self, size: int, x: Tensor) -> Tensor:
        return x.new_full((size,), size + 1)


class _ToInterval(transforms.Transform):
    """Onto an interval of which either end may be infinite, entry by entry."""

    domain = constraints.real
    codomain = constraints.real
    bijective = True

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self.has_lower = lower.isfinite()
        self.has_upper = upper.isfinite()
        self.lower = torch.where(self.has_lower, lower, 0)
        self.upper = torch.where(self.has_upper, upper, 0)
        self.width = torch.where(self.has_lower & self.has_upper, self.upper - self.lower, 1)

    def _call(self, x: Tensor) -> Tensor:
        growth = torch.where(self.has_lower ^ self.has_upper, x, 0).exp()
        return self._by_ends(
            self.lower + self.width * x.sigmoid(), self.lower + growth, self.upper - growth, x
        )

    def _inverse(self, y: Tensor) -> Tensor:
        above = (y - self.lower).log()
        below = (self.upper - y).log()
        return self._by_ends(above - below, above, below, y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        softplus = torch.nn.functional.softplus
        return self._by_ends(self.width.log() - softplus(x) - softplus(-x), x, x, torch.zeros_like(x))

    def _by_ends(self, both: Tensor, lower: Tensor, upper: Tensor, neither: Tensor) -> Tensor:
        return torch.where(
            self.has_lower,
            torch.where(self.has_upper, both, lower),
            torch.where(self.has_upper, upper, neither),
        )


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


# A density on the semidefinite matrices gives the singular ones no mass.
_MATRICES: dict[type, type[transforms.Transform]] = {
    type(constraints.lower_triangular): _FromTriangle,
    type(constraints.symmetric): _ToSymmetric,
    type(constraints.lower_cholesky): _ToCholesky,
    type(constraints.positive_definite): _ToPositiveDefinite,
    type(constraints.positive_semidefinite): _ToPositiveDefinite,
}


def bijection(constraint: Any) -> transforms.Transform:
    """A bijection from unconstrained numbers onto ``constraint``, with its Jacobian."""
    if type(constraint) in _MATRICES:
        return _MATRICES[type(constraint)]()
    if constraint is constraints.square:
        return biject_to(constraints.independent(constraints.real, 2))
    if isinstance(constraint, constraints.MixtureSameFamilyConstraint):
        return bijection(constraint.base_constraint)
    if isinstance(constraint, constraints.independent):
        inner = bijection(constraint.base_constraint)
        return transforms.IndependentTransform(inner, constraint.reinterpreted_batch_ndims)
    if isinstance(constraint, constraints.interval | constraints.half_open_interval):
        bounds = [torch.as_tensor(bound) for bound in (constraint.lower_bound, constraint.upper_bound)]
        if not any(bound.is_meta for bound in bounds) and any(bound.isinf().any() for bound in bounds):
            return _ToInterval(*bounds)
    try:
        return biject_to(constraint)
    except NotImplementedError:
        raise ValueError(
            f"constraints has {constraint}, onto which no bijection is known; register one with "
            "torch.distributions.biject_to.register"
        ) from None


def fixed_entries(constraint: Constraint, example: Tensor) -> Tensor:
    """Which entries of values like ``example`` the constraint fixes, such as the zeros of a Cholesky factor."""
    nothing = torch.zeros_like(example, dtype=torch.bool)
    if constraint.is_discrete or constraint.event_dim == 0:
        return nothing
    try:
        transform = bijection(constraint)
    except ValueError:  # a sampler that only checks its constraints needs no bijection
        return nothing
    first, second = transform(probe(example.new_empty(2, *transform.inverse_shape(example.shape))))
    return first == second
