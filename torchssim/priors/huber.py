"""The Huber prior."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.tensors import Value, abs_square, like, shortening
from ..moments.quadrature import Numeric
from .base import as_dims, problem_ndim, sum_over_problem
from .separable import Separable
from .sparsity import Weighted, group_dims, numeric_channel


class Huber(Weighted, Separable):
    """A smooth stand-in for ℓ1: weight·|x|²/2 up to |x| = delta, and weight·delta·(|x| − delta/2) beyond.

    Args:
        weight: The curvature near zero.
        delta: Where the energy turns from quadratic to linear.
        dim: If given, |x| is the norm over these axes, as in :class:`GroupL1`.
        learnable: Whether the weight and delta are parameters.
    """

    delta: Tensor

    def __init__(
        self,
        weight: Value = 1.0,
        delta: Value = 1.0,
        dim: int | Sequence[int] | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(weight, learnable)
        self.register_value("delta", delta, "positive", learnable)
        self.dim = None if dim is None else as_dims(dim)
        self.has_moments = dim is None

    def _square(self, x: Tensor, ndim: int) -> Tensor:
        if self.dim is None:
            return abs_square(x)
        return abs_square(x).sum(group_dims(self.dim, ndim, self.weight), keepdim=True)

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        square = self._square(x, ndim)
        inside = shortening(square, like(self.delta, x))
        return like(self.weight, x) * square * inside * (1 - inside / 2)

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        pull = step * like(self.weight, x)
        return x * (
            1 - pull / (1 + pull) * shortening(self._square(x, ndim), like(self.delta, x) * (1 + pull))
        )

    def grad(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        square = self._square(x, problem_ndim(x, event_ndim))
        return like(self.weight, x) * shortening(square, like(self.delta, x)) * x

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        if x.is_complex() or self.dim is not None:
            raise ValueError("the normaliser of Huber is known only for real x and dim=None")
        root = like(self.weight, x).sqrt()
        edge = root * like(self.delta, x)
        mass = math.sqrt(2 * math.pi) * torch.erf(edge / math.sqrt(2)) + 2 / edge * torch.exp(
            -edge.square() / 2
        )
        return sum_over_problem((mass / root).log(), x, event_ndim)

    def lipschitz(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return like(self.weight, x)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        weight = like(self.weight, x)
        return torch.minimum(weight, (weight * like(self.delta, x)).square())

    def channel(self, x: Tensor) -> Numeric:
        return numeric_channel(self, x)
