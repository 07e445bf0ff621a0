"""Priors whose mode has exact zeros."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import (
    Value,
    abs_square,
    group_norm,
    like,
    num_components,
    shortening,
    soft_threshold,
    standard_exponential,
    standard_normal,
)
from ..moments.base import Outline
from ..moments.inputs import DoubleExponential
from ..moments.quadrature import Numeric
from .base import ClosedForm, as_dims, problem_ndim, sum_over_problem, trailing_dims
from .separable import Separable, blank


class Weighted(ClosedForm):
    """An energy in proportion to ``weight``, which broadcasts against x."""

    weight: Tensor

    def __init__(self, weight: Value = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.register_value("weight", weight, "non-negative", learnable)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return like(self.weight, x).square()


class L1(Weighted, Separable):
    """g(x) = Σ weight·|x|: the Laplace prior, or lasso penalty.

    Example:
        >>> import torch
        >>> L1(weight=2.0).prox(torch.tensor([-3.0, 0.5, 2.0]), step=0.5)
        tensor([-2.,  0.,  1.])
    """

    degree = 1

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        return like(self.weight, x) * x.abs()

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        return soft_threshold(x, step * like(self.weight, x))

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return sum_over_problem(_log_radial_integral(like(self.weight, x), num_components(x)), x, event_ndim)

    def channel(self, x: Tensor) -> DoubleExponential:
        return DoubleExponential(like(self.weight, x))

    def sample(
        self,
        shape: int | Sequence[int],
        *,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw independent entries; a complex ``dtype`` gives circular ones.

        Returns:
            A tensor of this ``shape``.
        """
        x = blank(shape, self.weight, dtype)
        checks.require("weight", self.weight, self.weight > 0, "positive to draw from the prior")
        size = standard_exponential((num_components(x), *x.shape), x, generator).sum(0)
        return size * standard_normal(x, generator).sgn() / like(self.weight, x)


class GroupL1(Weighted):
    """g(x) = Σ weight·‖group‖₂, which switches whole groups off.

    Args:
        weight: One for all groups, or one each, with size 1 along ``dim``.
        dim: The axes of one problem that each norm reduces.
        learnable: Whether the weight is a parameter.
    """

    degree = 1

    def __init__(self, weight: Value = 1.0, dim: int | Sequence[int] = -1, learnable: bool = False) -> None:
        super().__init__(weight, learnable)
        self.dim = as_dims(dim)

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        dims = group_dims(self.dim, ndim, self.weight)
        return like(self.weight, x) * group_norm(x, dims)

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        square = abs_square(x).sum(group_dims(self.dim, ndim, self.weight), keepdim=True)
        return x * (1 - shortening(square, step * like(self.weight, x)))

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        size = math.prod(x.shape[d] for d in group_dims(self.dim, problem_ndim(x, event_ndim), self.weight))
        per_group = _log_radial_integral(like(self.weight, x), size * num_components(x))
        return sum_over_problem(per_group / size, x, event_ndim)


class ElasticNet(Weighted, Separable):
    """g(x) = Σ weight·(l1_ratio·|x| + (1 − l1_ratio)·|x|² / 2), as in scikit-learn."""

    fixed_values = ("l1_ratio",)
    l1_ratio: Tensor

    def __init__(self, weight: Value = 1.0, l1_ratio: Value = 0.5, learnable: bool = False) -> None:
        super().__init__(weight, learnable)
        self.register_value("l1_ratio", l1_ratio, "non-negative")
        checks.require("l1_ratio", self.l1_ratio, self.l1_ratio <= 1, "at most 1")

    def _weights(self, x: Tensor) -> tuple[Tensor, Tensor]:
        weight = like(self.weight, x)
        ratio = like(self.l1_ratio, x)
        return weight * ratio, weight * (1 - ratio)

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        l1, l2 = self._weights(x)
        return l1 * x.abs() + l2 / 2 * abs_square(x)

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        l1, l2 = self._weights(x)
        return soft_threshold(x, step * l1) / (1 + step * l2)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        l1, l2 = self._weights(x)
        return l1.square() + l2

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        if x.is_complex():
            raise ValueError("the normaliser of ElasticNet is known for real x only")
        l1, l2 = self._weights(x)
        width = torch.where(l2 > 0, 2 * l2, 1).sqrt()
        curved = (2 * math.sqrt(math.pi) / width * torch.special.erfcx(l1 / width)).log()
        return sum_over_problem(torch.where(l2 > 0, curved, _log_radial_integral(l1, 1)), x, event_ndim)

    def channel(self, x: Tensor) -> Numeric:
        return numeric_channel(self, x)


def numeric_channel(prior: Any, x: Tensor) -> Numeric:
    """The channel of a prior whose peak is at zero, and whose summands are those of single entries."""
    zero = x.real.new_zeros((), dtype=torch.float64)
    stiffness = prior.stiffness(zero)
    normalizer = prior.log_normalizer(zero, 0)
    outline = Outline(zero, torch.where(stiffness > 0, stiffness, 1).rsqrt())
    return Numeric(lambda u: -prior._summands(u, 0) - normalizer, outline)


def _log_radial_integral(weight: Tensor, size: int) -> Tensor:
    """log ∫ exp(−weight·‖u‖) over ``size`` real numbers. Entries that the prior leaves free count as 0."""
    constant = math.log(2) + size / 2 * math.log(math.pi) + math.lgamma(size) - math.lgamma(size / 2)
    return torch.where(weight > 0, constant - size * torch.where(weight > 0, weight, 1).log(), 0)


def group_dims(dim: tuple[int, ...], ndim: int, weight: Tensor) -> tuple[int, ...]:
    """The axes of a group, along which ``weight`` must not vary."""
    dims = trailing_dims(dim, ndim)
    if any(weight.ndim >= -d and weight.shape[d] > 1 for d in dims):
        raise ValueError(
            f"weight of shape {tuple(weight.shape)} must have size 1 along dim {dim}, within a group"
        )
    return dims
