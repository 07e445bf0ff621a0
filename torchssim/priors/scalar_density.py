"""A user's own density on single entries."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MixtureSameFamily

from .._base import checks, distributions, supports
from .._base.tensors import Value, like
from ..moments.base import Outline
from ..moments.peaks import scan
from ..moments.quadrature import Numeric, entrywise
from .base import sum_over_problem
from .separable import Separable

_ONE_PEAK = {
    getattr(torch.distributions, name)
    for name in (
        "Cauchy",
        "Exponential",
        "Gamma",
        "Gumbel",
        "HalfCauchy",
        "HalfNormal",
        "Laplace",
        "Normal",
        "StudentT",
    )
}


class ScalarDensity(Separable):
    """Independent real entries with any density. Samplers use its energy, and message passing integrates it.

    Quadrature takes about 500 evaluations an entry for a distribution that is known to have one peak. Any other is
    searched for all of its peaks, up to 32, at about 500 more for each; a :class:`GaussianMixture` is far cheaper.

    Args:
        log_prob: A scalar ``torch.distributions.Distribution``, or a function or module that works entry by entry.
            Free energies are right if it is normalised.
        lower: Where the support begins; by default a distribution's own bound. Gradients do not reach the bounds.
        upper: Where it ends.
        center: Where the density has its peak or its kink; by default a distribution's ``loc``, or zero.
        scale: About how wide that is; by default a distribution's ``scale``, or one.

    Example:
        >>> heavy = ScalarDensity(torch.distributions.StudentT(3.0))
        >>> heavy.moments(torch.tensor([1.0, 30.0]), 1.0).mean.round(decimals=2)
        tensor([ 0.5400, 29.8700])
    """

    fixed_values = ("lower", "upper", "center", "scale")
    lower: Tensor
    upper: Tensor
    center: Tensor
    scale: Tensor

    def __init__(
        self,
        log_prob: Distribution | Callable[[Tensor], Tensor],
        lower: Value | None = None,
        upper: Value | None = None,
        center: Value | None = None,
        scale: Value | None = None,
    ) -> None:
        super().__init__()
        known: Any = log_prob if isinstance(log_prob, Distribution) else None
        if known is not None and (known.event_shape or known.support.is_discrete):
            raise ValueError(f"log_prob must be a continuous distribution of one number, got {known}")
        if known is None and not callable(log_prob):
            raise ValueError(f"log_prob must be a distribution or callable, got {type(log_prob).__name__}")
        self.log_prob = log_prob
        support = None if known is None else supports.support_of(known)

        def given(value: Value | None, holder: Any, name: str, default: float) -> Tensor:
            return checks.as_floating(
                name, getattr(holder, name, default) if value is None else value
            ).detach()

        self.register_value("lower", given(lower, support, "lower_bound", -math.inf), "extended")
        self.register_value("upper", given(upper, support, "upper_bound", math.inf), "extended")
        checks.require("lower", self.lower, self.lower < self.upper, "below upper")
        self.register_value("center", given(center, known, "loc", 0.0).clamp(self.lower, self.upper))
        self.register_value("scale", given(scale, known, "scale", 1.0), "positive")

    def channel(self, x: Tensor) -> Numeric:
        wide = x.new_empty((), dtype=torch.float64)
        center, scale, lower, upper = (
            like(v, wide) for v in (self.center, self.scale, self.lower, self.upper)
        )
        channel = Numeric(self._function(wide), Outline(center, scale, lower, upper))
        if type(self.log_prob) in _ONE_PEAK:
            return channel
        hints = _component_marks(self.log_prob)
        if hints is None:
            with torch.no_grad():
                hints = scan(lambda u: channel.log_density(u.clamp(lower, upper)), center, scale)
        hints = None if hints is None else like(hints, wide)
        return Numeric(channel.function, channel.shape._replace(several_peaks=True, hints=hints))

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate g(x).

        Returns:
            One value for each problem: the shape of ``x`` without its last ``event_ndim`` axes, or a scalar by default.
        """
        lower = like(self.lower, x)
        upper = like(self.upper, x)
        inside = (x >= lower) & (x <= upper)
        safe = (like(self.center, x) + like(self.scale, x)).minimum((like(self.center, x) + upper) / 2)
        value = entrywise(self._function(x)(torch.where(inside, x, safe)), x)
        return sum_over_problem(torch.where(inside, -value, math.inf), x, event_ndim)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return like(self.scale, x) ** -2

    def _function(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        if isinstance(self.log_prob, Distribution):
            return supports.log_density_of(distributions.convert(self.log_prob, functools.partial(like, x=x)))
        return in_own_precision(self.log_prob, self.log_prob)


def _component_marks(density: Any) -> Tensor | None:
    """The centre and the flanks of each component of a mixture, if they are known."""
    parts = density.component_distribution if isinstance(density, MixtureSameFamily) else None
    if not (hasattr(parts, "loc") and type(parts) in _ONE_PEAK):
        return None
    return torch.cat([parts.loc + side * parts.scale for side in (0, -1, 1)], -1).detach()  # type: ignore[union-attr]


def in_own_precision(function: Callable[..., Tensor], owner: Any) -> Callable[..., Tensor]:
    """``function``, given its arguments in the precision of ``owner``'s weight matrices, if it has any."""
    weights = [p for p in owner.parameters() if p.ndim > 1] if isinstance(owner, nn.Module) else []
    if not weights:
        return function
    return lambda x, *more: like(function(*(like(part, weights[0]) for part in (x, *more))), x)
