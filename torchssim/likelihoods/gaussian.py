"""Gaussian noise."""

import math

import torch
from torch import Tensor

from .._base.scale import GaussianScale
from .._base.tensors import Value, abs_square, like, num_components, standard_normal
from ..moments.outputs import GaussianNoise
from .base import WithMoments


class Gaussian(GaussianScale, WithMoments):
    """y = z + n with Gaussian n, real or circular complex, and E|n|² = std².

    Args:
        std: The noise level; it broadcasts against y. The default is 1.
        precision: 1 / std², in place of ``std``.
        learnable: Whether the noise level is a parameter.
    """

    def __init__(
        self, std: Value | None = None, precision: Value | None = None, learnable: bool = False
    ) -> None:
        super().__init__()
        self.register_scale(std, precision, learnable)

    def energy(self, z: Tensor, y: Tensor) -> Tensor:
        return self.lipschitz(y) / 2 * abs_square(z - y)

    def log_normalizer(self, y: Tensor) -> Tensor:
        return num_components(y) / 2 * (2 * math.pi / self.lipschitz(y)).log()

    def fisher(self, z: Tensor) -> Tensor:
        return self.lipschitz(z)

    def grad(self, z: Tensor, y: Tensor) -> Tensor:
        return self.lipschitz(y) * (z - y)

    def prox(self, z: Tensor, y: Tensor, step: Value) -> Tensor:
        return y + (z - y) / (1 + like(step, z) * self.lipschitz(y))

    def lipschitz(self, y: Tensor) -> Tensor:
        return num_components(y) * like(self.precision, y)

    def channel(self, y: Tensor) -> GaussianNoise:
        return GaussianNoise(y, like(self.std, y))

    def guess(self, y: Tensor) -> Tensor:
        return y

    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return z + self.lipschitz(z).rsqrt() * standard_normal(z, generator)
