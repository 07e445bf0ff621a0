"""The nuclear norm."""

import math

import torch
from torch import Tensor

from .._base import checks
from .._base.adjoints import first_order_only
from .._base.tensors import divide, eps, like
from .sparsity import Weighted, group_dims


class NuclearNorm(Weighted):
    """g(x) = weight · the sum of the singular values of the last two axes, which favours low rank.

    The prox has a finite gradient at repeated and at zero singular values, where the SVD's has none. A second
    derivative through it raises.
    """

    degree = 1

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        clean, valid = self._matrices(x, ndim)
        return torch.where(valid, like(self.weight, x) * torch.linalg.svdvals(clean)[..., None], math.nan)

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        x, valid = self._matrices(x, ndim)
        left, values, right = torch.linalg.svd(x.detach(), full_matrices=False)
        shrunk = (values[..., None, :] - step * like(self.weight, x)).relu()
        result = (left * shrunk) @ right
        if checks.carries_gradient(x):
            change = _derivative(x - x.detach(), left, values[..., None, :], shrunk.detach(), right)
            result = first_order_only(result + change, "The prox of NuclearNorm")
        return torch.where(valid, result, math.nan)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return like(self.weight, x).square() / max(x.shape[-2:])

    def _matrices(self, x: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
        """The SVD raises on NaN, which would let one problem stop the whole batch."""
        if ndim < 2:
            raise ValueError(f"x must have at least two axes per problem for a nuclear norm, got {ndim}")
        valid = x.isfinite().all(group_dims((-2, -1), ndim, self.weight), keepdim=True)
        return torch.where(valid, x, 0), valid


def _derivative(change: Tensor, left: Tensor, values: Tensor, shrunk: Tensor, right: Tensor) -> Tensor:
    """The response of U f(Σ) Vᴴ to ``change``, by divided differences of f. Vectors come as rows."""
    gap = values.mT - values
    tied = gap.abs() <= eps(values) ** 0.5 * values[..., :1]
    symmetric = torch.where(
        tied, ((shrunk.mT > 0) & (shrunk > 0)).to(gap.dtype), divide(shrunk.mT - shrunk, gap)
    )
    skew = divide(shrunk.mT + shrunk, values.mT + values)
    ratio = divide(shrunk, values)
    core = left.mH @ change @ right.mH
    within = symmetric * (core + core.mH) / 2 + skew * (core - core.mH) / 2
    beyond_left = ((change @ right.mH - left @ core) * ratio) @ right
    beyond_right = (left * ratio) @ (left.mH @ change - core @ right)
    return left @ within @ right + beyond_left + beyond_right
