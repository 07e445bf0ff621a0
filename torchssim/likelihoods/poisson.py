"""Counts."""

import math

import torch
from torch import Tensor

from .._base import checks
from .._base.devices import draw_given
from .._base.tensors import Value, divide, eps, like, tiny
from ..moments.outputs import Counts
from ..moments.quadrature import panels
from .base import WithMoments, newton_root, require_real


class Poisson(WithMoments):
    """Counts y ~ Poisson(rate), with rate = gain·z + background, or gain·exp(z) for ``link="log"``.

    The curvature has no bound, so engines that take fixed gradient steps need a ``step_size``.

    Args:
        gain: The expected count per unit of z.
        background: The expected count at z = 0, for the identity link.
        link: ``"identity"`` for photon counting, where a negative rate is impossible; ``"log"`` for regression.
        learnable: Whether the gain is a parameter.
    """

    gain: Tensor
    background: Tensor

    def __init__(
        self, gain: Value = 1.0, background: Value = 0.0, link: str = "identity", learnable: bool = False
    ) -> None:
        super().__init__()
        self.link = checks.one_of("link", link, ("identity", "log"))
        self.iterative_prox = link == "log"
        self.register_value("gain", gain, "positive", learnable)
        self.register_value("background", background, "non-negative")
        if link == "log":
            checks.require("background", self.background, self.background == 0, "0 with link='log'")

    def rate(self, z: Tensor) -> Tensor:
        """Apply the link to ``z``.

        Returns:
            The expected count of each entry.
        """
        gain = like(self.gain, z)
        return gain * z.exp() if self.link == "log" else gain * z + like(self.background, z)

    def energy(self, z: Tensor, y: Tensor) -> Tensor:
        # Measured from its minimum at rate = y, which keeps float32 accurate for large counts.
        rate = self.rate(z)
        counted = torch.where(y > 0, y, 1)
        if self.link == "log":
            return rate - y - y * (z + (like(self.gain, z) / counted).log())
        energy = rate - y - y * (torch.where(rate > 0, rate, 1) / counted).log()
        impossible = torch.where(
            y > 0, rate <= 0, rate < -(eps(z) ** 0.5)
        )  # an FFT leaves zeros slightly negative
        return torch.where(impossible, math.inf, energy)

    def log_normalizer(self, y: Tensor) -> Tensor:
        return y - torch.xlogy(y, y) + torch.lgamma(y + 1)

    def fisher(self, z: Tensor) -> Tensor:
        return self.rate(z) if self.link == "log" else like(self.gain, z) ** 2 / self.rate(z)

    def grad(self, z: Tensor, y: Tensor) -> Tensor:
        rate = self.rate(z)
        return rate - y if self.link == "log" else like(self.gain, z) * (1 - divide(y, rate))

    def prox(self, z: Tensor, y: Tensor, step: Value) -> Tensor:
        step = like(step, z)
        gain = like(self.gain, z)
        if self.link == "log":
            return _log_link_prox(z + step * y, step * gain)
        # The rate r solves r² − 2·half·r − product = 0. Each sign of half has its own stable formula.
        half = (self.rate(z) - step * gain**2) / 2
        product = step * gain**2 * y
        larger = half.abs() + (half.square() + product).clamp_min(tiny(z)).sqrt()
        return (torch.where(half > 0, larger, product / larger) - like(self.background, z)) / gain

    def stiffness(self, y: Tensor) -> Tensor:
        return y + 1 if self.link == "log" else like(self.gain, y) ** 2 / (y + 1)

    def channel(self, y: Tensor) -> Counts:
        return Counts(y, like(self.gain, y), like(self.background, y), self.link == "log")

    def outcomes(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """List every count up to 40, and a geometric ladder of larger ones, whose likelihood varies slowly.

        Returns:
            The counts along a new first axis, and their measure.
        """
        top = self.rate(mean + 6 * variance.sqrt()).amax().relu()
        ladder = 40.5 * ((top + 8 * top.sqrt() + 50) / 40.5) ** torch.linspace(0, 1, 13).to(mean)
        counts, weights = (torch.cat(pair) for pair in zip(_first_counts(mean), panels(ladder), strict=True))
        return counts.reshape(-1, *(1,) * mean.ndim), weights.reshape(-1, *(1,) * mean.ndim)

    def guess(self, y: Tensor) -> Tensor:
        gain = like(self.gain, y)
        if self.link == "log":
            return ((y + 0.5) / gain).log()
        return ((y - like(self.background, y)).relu() + 0.5) / gain

    def check(self, y: Tensor) -> Tensor:
        require_real("Poisson", y)
        checks.require("y", y, y >= 0, "non-negative counts for a Poisson likelihood")
        return y

    def sample(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        rate = self.rate(z).detach()
        checks.require("the Poisson rate at x", rate, rate >= -1e-5 * rate.abs().max(), "non-negative")
        return draw_given(torch.poisson, rate.relu(), generator)  # an FFT leaves zeros slightly negative


def _first_counts(example: Tensor) -> tuple[Tensor, Tensor]:
    return torch.arange(41).to(example), example.new_ones(41)


def _log_link_prox(total: Tensor, scale: Tensor) -> Tensor:
    """The root of u + scale·exp(u) = total. Newton's steps descend to it from this start above it."""

    def residual(u: Tensor) -> tuple[Tensor, Tensor]:
        growth = scale * u.exp()
        return u + growth - total, 1 + growth

    level = scale.log() + total
    return newton_root(residual, torch.where(level > 1, (level / scale).log(), total), num_steps=8)
