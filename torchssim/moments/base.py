"""A factor on single entries, as message passing sees it."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import Value, abs_square, like, num_components


class Moments(NamedTuple):
    """Of the density ∝ f(x)·N(x; mean, variance), entry by entry.

    Attributes:
        mean: E[x].
        var: E|x − E[x]|².
        log_evidence: log ∫ f(x)·N(x; mean, variance) dx.
    """

    mean: Tensor
    var: Tensor
    log_evidence: Tensor

    def like(self, x: Tensor) -> "Moments":
        """In the precision of ``x``."""
        return Moments(like(self.mean, x), like(self.var, x), like(self.log_evidence, x))


class Score(NamedTuple):
    """The slope of the log-evidence in the message's mean, minus its curvature, and its value."""

    slope: Tensor
    curvature: Tensor
    log_evidence: Tensor


class Outline(NamedTuple):
    """Where a density has its peak or its edge, how wide that is, and its support.

    A density that may have ``several_peaks`` is searched for all of them. ``hints``, ``(..., points)``, are places
    to look at.
    """

    center: Tensor
    scale: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None
    several_peaks: bool = False
    hints: Tensor | None = None


class Channel(ABC):
    """A factor f, holding plain tensors for one run. Subclasses are frozen dataclasses.

    Messages are real, or circular complex with E|x − mean|² = variance.
    """

    separable: ClassVar[bool] = True
    """Whether entries are independent, so that each may have a variance of its own."""
    has_evidence: ClassVar[bool] = True
    is_centred: ClassVar[bool] = False
    """Whether the mean of f is zero, and :meth:`own_variance` gives its variance."""
    has_components: ClassVar[bool] = False
    """Whether the values have a last axis of mixture components."""
    tunable: ClassVar[tuple[str, ...]] = ()
    """The fields that :meth:`refit` updates."""
    units: ClassVar[dict[str, int]] = {}
    """The fields that change with the unit of x, each with its power of that unit."""

    @property
    def compilable(self) -> bool:
        """Whether :meth:`moments` is free of loops that read values."""
        return True

    @abstractmethod
    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        """See :class:`Moments`."""

    def checked_moments(self, mean: Tensor, variance: Value) -> Moments:
        """:meth:`moments` for a user's message, all of one shape."""
        variance = like(variance, mean)
        checks.require("variance", variance, (variance > 0) & variance.isfinite(), "positive and finite")
        return Moments(*torch.broadcast_tensors(*self.moments(*torch.broadcast_tensors(mean, variance))))

    def denoise(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance alone."""
        moments = self.moments(mean, variance)
        return moments.mean, moments.var

    def score(self, mean: Tensor, variance: Tensor) -> Score:
        """In float64 inside: a weak factor barely changes the message, and the change is what counts."""
        wide = in_float64(mean)
        spread = variance.double()
        moments = self.moments(wide, spread)
        parts = (moments.mean - wide) / spread, (1 - moments.var / spread) / spread, moments.log_evidence
        return Score(*(like(part, mean) for part in parts))

    def refit(self, mean: Tensor, variance: Tensor, ndim: int) -> dict[str, Tensor]:
        """One EM update of the ``tunable`` fields, for each problem of ``ndim`` axes."""
        return {}

    def own_variance(self) -> Tensor:
        """The variance of f alone, if it :attr:`is_centred`."""
        raise NotImplementedError

    def raised(self, power: float) -> "Channel":
        """f to this power; a factor without a density is returned as it is."""
        return self

    def landmarks(self) -> Tensor | None:
        """The points around which f has detail, if any but zero."""
        return None

    def replace(self, **changes: Tensor) -> Self:
        """A copy with other values."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def select(self, pick: Callable[[Tensor], Tensor]) -> Self | None:
        """The channel of the entries that ``pick`` takes from each value; ``None`` if it holds foreign code."""
        changes: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                changes[name] = (
                    torch.stack([pick(part) for part in value.unbind(-1)], -1)
                    if self.has_components
                    else pick(value)
                )
            elif isinstance(value, Channel) and (inner := value.select(pick)) is not None:
                changes[name] = inner
            elif isinstance(value, Channel) or callable(value):
                return None
        return self.replace(**changes)


def in_float64(x: Tensor) -> Tensor:
    """``x`` in double precision, real or complex."""
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def log_normal(offset: Tensor, variance: Tensor) -> Tensor:
    """log N(offset; 0, variance)."""
    k = num_components(offset)
    return torch.addcdiv((variance * (2 * math.pi / k)).log(), abs_square(offset), variance) * (-k / 2)


def divergence(moments: Moments, mean: Tensor, variance: Tensor) -> Tensor:
    """KL(q ‖ f) of each entry, for the q that has these ``moments`` under the message."""
    offset = moments.mean - mean
    k = num_components(offset)
    expected = torch.addcdiv((variance * (2 * math.pi / k)).log(), abs_square(offset) + moments.var, variance)
    return -torch.add(moments.log_evidence, expected, alpha=k / 2)


def mix(parts: Moments, dim: int = -1) -> Moments:
    """The moments of a sum of factors, which lie along ``dim``."""
    shares = parts.log_evidence.softmax(dim)
    mean = (shares * parts.mean).sum(dim)
    var = (shares * (parts.var + abs_square(parts.mean - mean.unsqueeze(dim)))).sum(dim)
    return Moments(mean, var, parts.log_evidence.logsumexp(dim))


def either(first: Moments, second: Moments) -> Moments:
    """The moments of the sum of two factors."""
    odds = first.log_evidence - second.log_evidence
    share = odds.sigmoid()
    rest = (-odds).sigmoid()
    return Moments(
        share * first.mean + rest * second.mean,
        share * first.var + rest * second.var + share * rest * abs_square(first.mean - second.mean),
        torch.logaddexp(first.log_evidence, second.log_evidence),
    )


def average(entries: Tensor, ndim: int, before: int = 0) -> Tensor:
    """The mean over each problem, whose axes are kept and end ``before`` the last."""
    return entries.mean(tuple(range(-ndim - before, -before)), keepdim=True)
