"""What the Hamiltonian samplers have in common."""

from abc import ABC
from typing import Unpack

import torch
from torch import Tensor

from ..._base.devices import widen
from ..driver.base import Settings
from ..metropolis.base import Adjusted, MetropolisKernel
from ..metropolis.geometry import read_matrix

MAX_ENERGY_ERROR = 1000.0
"""A trajectory whose energy has risen by more than this has diverged."""


class Hamiltonian(Adjusted, ABC):
    """A sampler with a constant mass matrix."""

    def __init__(
        self,
        num_samples: int,
        warmup: int,
        step_size: float | None,
        target_acceptance: float,
        mass: str | Tensor,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, **settings)
        self.mass = read_matrix("mass", mass)

    @property
    def covariance(self) -> str | Tensor:
        """The inverse of the mass."""
        if isinstance(self.mass, str):
            return self.mass
        return 1 / self.mass if self.mass.ndim == 1 else torch.linalg.inv(widen(self.mass))


class HamiltonianKernel(MetropolisKernel):
    """Momenta live in the whitened space, where they are standard normal."""

    cost = 3
    statistics: tuple[str, ...] = ("acceptance", "failure", "divergence", "num_steps", "energy")

    def typical_step(self) -> float:
        return self.target.dimension**-0.25
