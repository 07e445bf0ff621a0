"""The output of an analog-to-digital converter."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import Value, like, num_components, standard_normal
from ..moments import truncated
from ..moments.outputs import Cell
from .base import WithMoments, newton_root


class Quantized(WithMoments):
    """y counts the thresholds below z + n, for Gaussian noise n. The parts of a complex z are quantised apart.

    Args:
        thresholds: Increasing. The default, one at zero, gives one-bit measurements with labels 0 and 1.
        std: The noise level before the quantiser; it broadcasts against y. At zero the energy is a constraint.
        learnable: Whether the noise level is a parameter.

    Example:
        >>> Quantized([-1.0, 0.0, 1.0]).sample(torch.tensor([-5.0, -0.5, 0.5]))
        tensor([0., 1., 2.])
    """

    fixed_values = ("thresholds",)
    thresholds: Tensor
    std: Tensor

    def __init__(self, thresholds: Any = (0.0,), std: Value = 0.0, learnable: bool = False) -> None:
        super().__init__()
        self.register_value("thresholds", torch.atleast_1d(checks.as_floating("thresholds", thresholds)))
        steps = self.thresholds
        if steps.ndim != 1 or not len(steps) or steps.is_complex():
            raise ValueError(f"thresholds must be a real vector, got shape {tuple(steps.shape)}")
        checks.require("thresholds", steps[1:], steps[1:] > steps[:-1], "increasing")
        self.register_value("std", std, "non-negative", learnable)

    def register_value(self, name: str, value: Any, *args: Any) -> None:
        super().register_value(name, value, *args)
        if name == "std":
            noisy = not checks.readable(self.std) or bool(self.std.any())
            checks.require(
                "std", self.std, (self.std > 0) == noisy, "positive throughout, or zero throughout"
            )
            self.has_grad = self.has_lipschitz = self.iterative_prox = noisy

    def channel(self, y: Tensor) -> Cell:
        steps = like(self.thresholds, y)
        edges = torch.cat([steps.new_full((1,), -math.inf), steps, steps.new_full((1,), math.inf)])
        lower, upper = (_by_part(lambda label, k=k: edges[label.long()[None] + k][0], y) for k in (0, 1))
        return Cell(lower, upper, like(self.std, y))

    def outcomes(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        labels = torch.arange(len(self.thresholds) + 1).to(mean)
        return labels.reshape(-1, *(1,) * mean.ndim), mean.new_ones(())

    def energy(self, z: Tensor, y: Tensor) -> Tensor:
        cell = self.channel(y)
        if self.has_grad:
            mass = _by_part(lambda *parts: self._blurred(y, *parts).log_evidence, z, cell.lower, cell.upper)
        else:
            mass = _by_part(
                lambda u, a, b: ((u >= a) & (u <= b)).to(u.dtype).log(), z, cell.lower, cell.upper
            )
        return -(mass.real + mass.imag if mass.is_complex() else mass)

    def log_normalizer(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y.real)

    def grad(self, z: Tensor, y: Tensor) -> Tensor:
        cell = self.channel(y)
        inside = _by_part(lambda *parts: self._blurred(y, *parts).mean, z, cell.lower, cell.upper)
        return self.lipschitz(y) * (z - inside)

    def prox(self, z: Tensor, y: Tensor, step: Value) -> Tensor:
        cell = self.channel(y)
        if not self.has_grad:
            return _by_part(torch.clamp, z, cell.lower, cell.upper)
        curvature = self.lipschitz(y)
        weight = like(step, z) * curvature

        def solve(point: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
            def residual(u: Tensor) -> tuple[Tensor, Tensor]:
                inside = self._blurred(y, u, lower, upper)
                return u - point + weight * (u - inside.mean), 1 + weight * (1 - inside.var * curvature)

            return newton_root(residual, point + torch.zeros_like(weight), num_steps=24)

        return _by_part(solve, z, cell.lower, cell.upper)

    def lipschitz(self, y: Tensor) -> Tensor:
        return num_components(y) / like(self.std, y).square()

    def stiffness(self, y: Tensor) -> Tensor:
        steps = like(self.thresholds, y)
        width = steps.diff().mean() if len(steps) > 1 else like(math.sqrt(12), y)
        return 1 / (width.square() / 12 + like(self.std, y).square())

    def guess(self, y: Tensor) -> Tensor:
        steps = like(self.thresholds, y)
        margin = (steps.diff().mean() if len(steps) > 1 else 1) + like(self.std, y).mean()
        edges = torch.cat([steps[:1] - margin, steps, steps[-1:] + margin])
        return _by_part(lambda label: (edges[label.long()] + edges[label.long() + 1]) / 2, y)

    def check(self, y: Tensor) -> Tensor:
        top = len(self.thresholds)
        parts = torch.view_as_real(y.resolve_conj()) if y.is_complex() else y
        if top == 1 and not checks.anywhere(parts.abs() != 1):
            return _by_part(torch.relu, y)
        valid = (parts == parts.round()) & (parts >= 0) & (parts <= top)
        checks.require("y", parts, valid, f"the index of a quantiser's cell, from 0 to {top}")
        return y

    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        noisy = (z + like(self.std, z) / num_components(z) ** 0.5 * standard_normal(z, generator)).detach()
        steps = like(self.thresholds, z).detach()
        return _by_part(lambda u: torch.bucketize(u.contiguous(), steps).to(u.dtype), noisy)

    def _blurred(self, y: Tensor, z: Tensor, lower: Tensor, upper: Tensor) -> Any:
        return truncated.between(z, 1 / self.lipschitz(y), lower, upper).like(z)


def _by_part(function: Callable[..., Tensor], *values: Tensor) -> Tensor:
    """``function`` of real values, applied to the real and to the imaginary parts of complex ones."""
    if not values[0].is_complex():
        return function(*values)
    return torch.complex(function(*(v.real for v in values)), function(*(v.imag for v in values)))
