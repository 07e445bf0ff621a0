"""Labels that are 0 or 1."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.devices import draw_given
from .._base.tensors import Value, like
from ..moments.outputs import LogisticSign, NoisySign
from .base import WithMoments, newton_root, require_real


class _Binary(WithMoments, ABC):
    """P(y = 1) = F(z) for a symmetric distribution function F, in terms of the margin t = (2y − 1)·z."""

    iterative_prox = True
    _max_curvature: float
    weight: Tensor

    def __init__(self, weight: Value | None = None) -> None:
        super().__init__()
        if weight is not None:
            self.register_value("weight", weight, "non-negative")

    def _weighted(self, value: Tensor) -> Tensor:
        return value * like(self.weight, value) if "weight" in self._domains else value

    def _signs(self, y: Tensor) -> Tensor:
        """The labels as −1 and 1, for a channel, whose formulas know no weights."""
        if "weight" in self._domains:
            raise ValueError(
                f"{type(self).__name__} has no moments with a weight; use a sampler, a proximal layer or optim.solve"
            )
        return 2 * y - 1

    @abstractmethod
    def _log_cdf(self, t: Tensor) -> Tensor:
        """log F(t)."""

    @abstractmethod
    def _log_cdf_derivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative of log F, and minus its second."""

    def energy(self, z: Tensor, y: Tensor) -> Tensor:
        return self._weighted(-self._log_cdf((2 * y - 1) * z))

    def log_normalizer(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def fisher(self, z: Tensor) -> Tensor:
        return self._weighted(self._log_cdf_derivatives(z)[0] * self._log_cdf_derivatives(-z)[0])

    def _second_derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return self._weighted(self._log_cdf_derivatives((2 * y - 1) * z)[1])

    def grad(self, z: Tensor, y: Tensor) -> Tensor:
        sign = 2 * y - 1
        return self._weighted(-sign * self._log_cdf_derivatives(sign * z)[0])

    def prox(self, z: Tensor, y: Tensor, step: Value) -> Tensor:
        sign = 2 * y - 1
        step = self._weighted(like(step, z))

        def residual(t: Tensor) -> tuple[Tensor, Tensor]:
            slope, curvature = self._log_cdf_derivatives(t)
            return t - sign * z - step * slope, 1 + step * curvature

        # From 0 the steps approach the root from one side, and need about log(step) of them.
        return sign * newton_root(residual, torch.zeros_like(z), num_steps=24)

    def lipschitz(self, y: Tensor) -> Tensor:
        return self._weighted(like(self._max_curvature, y))

    def outcomes(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return torch.arange(2).to(mean).reshape(-1, *(1,) * mean.ndim), mean.new_ones(())

    def check(self, y: Tensor) -> Tensor:
        require_real(type(self).__name__, y)
        checks.require("y", y, (y == 0) | (y.abs() == 1), "labels 0 and 1 (or -1 and 1)")
        if checks.readable(y) and (y == 0).any() and (y == -1).any():
            raise ValueError("y must hold two labels, 0 and 1 (or -1 and 1), but holds both -1 and 0")
        return y.relu()

    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return draw_given(torch.bernoulli, self._log_cdf(z.detach()).exp(), generator)


class Logistic(_Binary):
    """P(y = 1) = 1 / (1 + exp(−z)), for labels 0 and 1.

    Args:
        weight: How many times each label counts; it broadcasts against y. Message passing takes none.
    """

    _max_curvature = 0.25

    def channel(self, y: Tensor) -> LogisticSign:
        return LogisticSign(self._signs(y))

    def _log_cdf(self, t: Tensor) -> Tensor:
        return nn.functional.logsigmoid(t)

    def _log_cdf_derivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        miss = torch.sigmoid(-t)
        return miss, miss * torch.sigmoid(t)


class Probit(_Binary):
    """P(y = 1) = Φ(z), the standard normal distribution function, for labels 0 and 1.

    Args:
        weight: As for :class:`Logistic`.
    """

    _max_curvature = 1.0

    def channel(self, y: Tensor) -> NoisySign:
        return NoisySign(self._signs(y))

    def _log_cdf(self, t: Tensor) -> Tensor:
        return torch.special.log_ndtr(t)

    def _log_cdf_derivatives(self, t: Tensor) -> tuple[Tensor, Tensor]:
        # φ(t)/Φ(t). Below zero both underflow, so the scaled erfc gives their ratio directly.
        below = torch.where(t < 0, t, 0)
        above = torch.where(t < 0, 0, t)
        left = math.sqrt(2 / math.pi) / torch.special.erfcx(-below / math.sqrt(2))
        right = torch.exp(-above.square() / 2) / (math.sqrt(2 * math.pi) * torch.special.ndtr(above))
        ratio = torch.where(t < 0, left, right)
        return ratio, (ratio * (ratio + t)).clamp(0, 1)
