"""Gaussian stand-ins for factors, and the rules for replacing them. All of it is in float64."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import warn_about_result
from ..._base.tensors import abs_square, num_components
from ...moments.base import Moments

RULES = ("clip", "skip", "allow")
_FLAT = 1e-9
_NOTICEABLE = 1e-4


class Site(NamedTuple):
    """exp(−k/2·(precision·|z|² − 2·Re(conj(shift)·z))), for z with k real components."""

    precision: Tensor
    shift: Tensor

    @classmethod
    def of(cls, mean: Tensor, var: Tensor) -> "Site":
        return cls(1 / var, mean / var)

    def plus(self, other: "Site", weight: Tensor | float = 1.0) -> "Site":
        return Site(self.precision + weight * other.precision, self.shift + weight * other.shift)

    def toward(self, other: "Site", share: Tensor | float) -> "Site":
        return self.plus(other.plus(self, -1.0), share)

    def where(self, mask: Tensor, other: "Site") -> "Site":
        """This one where ``mask`` holds, else ``other``."""
        return Site(
            torch.where(mask, self.precision, other.precision), torch.where(mask, self.shift, other.shift)
        )

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.shift / self.precision, 1 / self.precision

    def log_integral(self) -> Tensor:
        k = num_components(self.shift)
        return k / 2 * (abs_square(self.shift) / self.precision + (2 * math.pi / k / self.precision).log())


def cavity_of(marginal: Site, site: Site, power: float = 1.0) -> Site:
    """The marginal without this ``power`` of the site. Where nothing else constrains z, it is nearly flat."""
    cavity = marginal.plus(site, -power)
    return cavity.where(
        cavity.precision > _FLAT * marginal.precision, Site(*(_FLAT * part for part in marginal))
    )


def is_improper(cavity: Site, tilted: Moments) -> Tensor:
    """Whether a factor widens its cavity, so that its site has a negative precision."""
    return tilted.var * cavity.precision > 1 + _NOTICEABLE


def matched(old: Site, cavity: Site, tilted: Moments, power: float, rule: str, weak: Tensor) -> Site:
    """The site that gives the cavity the ``tilted`` moments.

    Where that takes a negative precision, ``"skip"`` keeps the old site, and ``"clip"`` matches the mean alone, with a
    precision of at most ``weak``.
    """
    precision = (1 / tilted.var - cavity.precision) / power
    if rule != "allow":
        precision = torch.where(precision < 0, (-precision).minimum(weak), precision)
    new = Site(precision, (tilted.mean * (cavity.precision + power * precision) - cavity.shift) / power)
    return old.where(is_improper(cavity, tilted), new) if rule == "skip" else new


def overlap(cavity: Site, site: Site, power: float) -> Tensor:
    """The log of the mean of site^power under the cavity."""
    return cavity.plus(site, power).log_integral() - cavity.log_integral()


def report_improper(name: str, count: Tensor, rule: str | None) -> None:
    """Warn about improper sites, unless the user has chosen what to do with them."""
    if rule is None and checks.anywhere(count):
        warn_about_result(
            f"{name} clipped sites whose precision was negative (see `num_improper`), so variances may be too small. "
            "Pass improper='clip' to accept that, or use improper='allow' or DoubleLoopEP."
        )
