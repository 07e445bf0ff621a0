"""The density that a kernel moves on, whatever form the user gave it in."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.autodiff import value_and_gradient
from .._base.tensors import choose
from ..objective import Objective
from .coordinates import Coordinates, Position

LogDensity = Callable[[Any], Tensor]

# What a log-density raises at a point outside its domain: a failed Cholesky, a distribution's validation.
DOMAIN_ERRORS = (torch.linalg.LinAlgError, ValueError)


class Target:
    """A log-density on unconstrained tensors ``(chains, *batch, *event)``.

    Attributes:
        log_density: The user's function, of the user's variables.
        start: The first position, where the density is known to work.
        ndim: How many axes one problem has.
        objective: The model's terms, if kernels may use them.
    """

    objective: Objective | None = None

    def __init__(self, log_density: LogDensity, coordinates: Coordinates, start: Tensor) -> None:
        self.log_density = log_density
        self.coordinates = coordinates
        self.start = start
        self.lead_shape = start.shape[: coordinates.lead_ndim]
        self.ndim = start.ndim - coordinates.lead_ndim

    @property
    def has_density(self) -> bool:
        """Whether values of the density are known, and not just its gradient."""
        return self.objective is None or all(term.has_energy for term in self.objective.terms)

    def position(self, x: Tensor) -> Position:
        """``x`` as the user's variables."""
        return self.coordinates.structure(self.coordinates.constrain(x))

    def log_prob(self, x: Tensor) -> Tensor:
        """The log-density, ``(chains, *batch)``."""
        variables = self.coordinates.constrain(x)
        value = self.log_density(self.coordinates.structure(variables))
        return sum(self.coordinates.log_jacobian(x, variables), value)

    def log_prob_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Both are NaN for a chain at which the user's function raises, and only for that chain."""
        try:
            return self._differentiate(x)
        except DOMAIN_ERRORS:
            return self._isolate_failures(x)

    def _differentiate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.log_prob, x)

    def _isolate_failures(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Bisects over chains and problems, holding those not under test at their start."""
        index = torch.arange(self.lead_shape.numel(), device=x.device).reshape(self.lead_shape)
        value, gradient = (torch.full_like(part, math.nan) for part in self._differentiate(self.start))
        pending = [(0, index.numel())]
        while pending:
            low, high = pending.pop()
            tested = (index >= low) & (index < high)
            try:
                new_value, new_gradient = self._differentiate(choose(tested, x, self.start))
            except DOMAIN_ERRORS:
                middle = (low + high) // 2
                pending += [(low, middle), (middle, high)] if middle > low else []
            else:
                value, gradient = choose(tested, new_value, value), choose(tested, new_gradient, gradient)
        return value, gradient


class PosteriorTarget(Target):
    """A model's posterior, with its gradient from formulas and its energy in float64."""

    objective: Objective

    def __init__(self, objective: Objective, start: Tensor) -> None:
        coordinates = Coordinates(start, {}, start.ndim - objective.ndim)
        super().__init__(lambda x: -objective.energy(x), coordinates, start)
        self.objective = objective

    def log_prob_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self.objective.energy_and_gradient(x)
        return -energy, -gradient
