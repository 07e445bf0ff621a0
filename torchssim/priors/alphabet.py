"""Priors on finitely many symbols."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import Value, abs_square, like
from ..moments.inputs import Alphabet
from .base import sum_over_problem
from .separable import Separable, blank, draw_components


class FiniteAlphabet(Separable):
    """Each entry is one of ``points``: a constellation, or spins. The message-passing layers solve such models.

    Args:
        points: A vector of real or complex symbols.
        probabilities: In proportion to theirs, along the last axis; equal by default. Any axes before it broadcast
            against x, so that a decoder can feed its beliefs back.
        learnable: Whether the probabilities are a parameter.

    Example:
        >>> FiniteAlphabet([-3.0, -1.0, 1.0, 3.0]).nearest(torch.tensor([0.2, -7.0]))
        tensor([ 1., -3.])
    """

    has_atoms = is_discrete = has_components = True
    fixed_values = ("points",)
    points: Tensor
    probabilities: Tensor

    def __init__(self, points: Any = (-1.0, 1.0), probabilities: Any = None, learnable: bool = False) -> None:
        super().__init__()
        self.register_value("points", points)
        if self.points.ndim != 1 or not len(self.points):
            raise ValueError(f"points must be a vector of symbols, got shape {tuple(self.points.shape)}")
        if probabilities is None:
            probabilities = torch.ones_like(self.points.real) / len(self.points)
        self.register_value("probabilities", probabilities, "positive", learnable)
        checks.ends_with("probabilities", self.probabilities, (len(self.points),))

    @classmethod
    def pam(cls, order: int = 2) -> Self:
        """Make the alphabet of pulse-amplitude modulation.

        Returns:
            A prior on ``order`` equally spaced real levels, of unit mean power.
        """
        return cls(_levels(checks.count("order", order, minimum=2)))

    @classmethod
    def qam(cls, order: int = 4) -> Self:
        """Make the alphabet of quadrature amplitude modulation.

        Returns:
            A prior on a square grid of ``order`` complex symbols, of unit mean power.
        """
        side = math.isqrt(checks.count("order", order, minimum=4))
        if side**2 != order:
            raise ValueError(f"order must be a square, such as 4, 16 or 64; got {order}")
        levels = _levels(side) / math.sqrt(2)
        return cls(torch.complex(levels.repeat_interleave(side), levels.repeat(side)))

    def channel(self, x: Tensor) -> Alphabet:
        if self.points.is_complex() and not x.is_complex():
            raise ValueError("x must be complex, as the alphabet is; pass a complex y")
        probabilities = like(self.probabilities, x)
        return Alphabet(like(self.points, x).to(x.dtype), probabilities / probabilities.sum(-1, keepdim=True))

    def log_posterior(self, mean: Tensor, variance: Value) -> Tensor:
        """Make soft decisions, given the ``mean`` and ``variance`` of a layer's ``message``.

        Returns:
            Each symbol's log-probability, ``(*mean.shape, symbols)``.
        """
        return self.channel(mean).log_masses(mean, like(variance, mean)).log_softmax(-1)

    def nearest(self, x: Tensor) -> Tensor:
        """Make hard decisions.

        Returns:
            The symbol closest to each entry, shaped like ``x``.
        """
        points = like(self.points, x)
        return points[abs_square(x[..., None] - points).argmin(-1)]

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate minus the log-probability of ``x``, which is infinite off the alphabet.

        Returns:
            One value for each problem: the shape of ``x`` without its last ``event_ndim`` axes, or a scalar by default.
        """
        symbols = self.channel(x)
        mass = (symbols.probabilities * (x[..., None] == symbols.points)).sum(-1)
        return -sum_over_problem(mass.log(), x, event_ndim)

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return sum_over_problem(like(0.0, x), x, event_ndim)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return 1 / abs_square(like(self.points, x)).amax().clamp_min(1e-12)

    def sample(
        self,
        shape: int | Sequence[int],
        *,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw independent entries.

        Returns:
            A tensor of this ``shape``.
        """
        x = blank(shape, self.points, dtype)
        symbols = self.channel(x)
        return symbols.points[draw_components(symbols.probabilities, x, generator)[..., 0]]


def _levels(count: int) -> Tensor:
    levels = torch.arange(1 - count, count, 2, dtype=torch.get_default_dtype())
    return levels / math.sqrt((count**2 - 1) / 3)
