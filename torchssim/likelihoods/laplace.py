"""Laplace noise."""

import torch
from torch import Tensor

from .._base.tensors import Value, like, soft_threshold, standard_exponential
from ..moments.outputs import LaplaceNoise
from .base import WithMoments, require_real


class Laplace(WithMoments):
    """y = z + n with p(n) ∝ exp(−|n| / scale): robust to outliers, and not smooth.

    Args:
        scale: The mean of |n|; it broadcasts against y.
        learnable: Whether the scale is a parameter.
    """

    scale: Tensor

    def __init__(self, scale: Value = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.register_value("scale", scale, "positive", learnable)

    def energy(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).abs() / like(self.scale, z)

    def log_normalizer(self, y: Tensor) -> Tensor:
        return (2 * like(self.scale, y)).log()

    def fisher(self, z: Tensor) -> Tensor:
        return self.stiffness(z)

    def grad(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).sign() / like(self.scale, z)

    def prox(self, z: Tensor, y: Tensor, step: Value) -> Tensor:
        return y + soft_threshold(z - y, like(step, z) / like(self.scale, z))

    def stiffness(self, y: Tensor) -> Tensor:
        return like(self.scale, y) ** -2

    def channel(self, y: Tensor) -> LaplaceNoise:
        return LaplaceNoise(y, like(self.scale, y))

    def guess(self, y: Tensor) -> Tensor:
        return y

    def check(self, y: Tensor) -> Tensor:
        require_real("Laplace", y)
        return y

    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        first, second = standard_exponential((2, *z.shape), self.check(z), generator)
        return z + like(self.scale, z) * (first - second)
