"""The Gaussian prior."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.scale import GaussianScale
from .._base.tensors import Value, abs_square, like, num_components, standard_normal
from ..moments.inputs import Normal
from .base import ClosedForm, sum_over_problem
from .separable import Separable, blank


class Gaussian(GaussianScale, ClosedForm, Separable):
    """Independent Gaussian entries, real or circular complex, with E|x − mean|² = std².

    Args:
        mean: Broadcasts against x.
        std: Broadcasts against x. The default is 1.
        precision: 1 / std², in place of ``std``.
        learnable: Whether the mean and the width are parameters.
    """

    degree = 2
    mean: Tensor

    def __init__(
        self,
        mean: Value = 0.0,
        std: Value | None = None,
        precision: Value | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.register_value("mean", mean, learnable=learnable)
        self.register_scale(std, precision, learnable)

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        return self.lipschitz(x) / 2 * abs_square(x - like(self.mean, x))

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        mean = like(self.mean, x)
        return mean + (x - mean) / (1 + step * self.lipschitz(x))

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return sum_over_problem(
            num_components(x) / 2 * (2 * math.pi / self.lipschitz(x)).log(), x, event_ndim
        )

    def grad(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return self.lipschitz(x) * (x - like(self.mean, x))

    def lipschitz(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return num_components(x) * like(self.precision, x)

    def channel(self, x: Tensor) -> Normal:
        return Normal(like(self.mean, x), like(self.std, x))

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
        x = blank(shape, self.mean, dtype)
        return like(self.mean, x) + self.lipschitz(x).rsqrt() * standard_normal(x, generator)
