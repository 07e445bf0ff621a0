"""Priors that are flat on a set and impossible outside it. Their prox is the projection."""

import math

import torch
from torch import Tensor

from .._base import checks
from .._base.devices import wide_dtype
from .._base.tensors import Value, divide, eps, event_sum, like, soft_threshold, spread
from ..moments.inputs import Flat
from .base import ClosedForm, problem_ndim
from .separable import Separable


class Box(ClosedForm, Separable):
    """lower ≤ x ≤ upper, for real x. The bounds broadcast against x, and may be infinite."""

    is_constraint = True
    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Value = 0.0, upper: Value = 1.0) -> None:
        super().__init__()
        self.register_value("lower", lower, "extended")
        self.register_value("upper", upper, "extended")
        checks.require("lower", self.lower, self.lower <= self.upper, "at most upper")

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.is_complex():
            raise ValueError(f"x must be real for a {type(self).__name__} prior")
        return like(self.lower, x), like(self.upper, x)

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        lower, upper = self._bounds(x)
        return _indicator((x >= lower) & (x <= upper), x)

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        return x.clamp(*self._bounds(x))

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        lower, upper = self._bounds(x)
        bounded = (upper > lower) & (upper - lower).isfinite()
        return torch.where(bounded, 12 / torch.where(bounded, upper - lower, 1).square(), 0)

    def channel(self, x: Tensor) -> Flat:
        return Flat(*self._bounds(x))


class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0, math.inf)


class L1Ball(ClosedForm):
    """Σ|x| ≤ radius, over each problem.

    Example:
        >>> L1Ball(radius=2.0).prox(torch.tensor([3.0, -2.0, 0.5]), step=1.0)
        tensor([ 1.5000, -0.5000,  0.0000])
    """

    is_constraint = True
    radius: Tensor

    def __init__(self, radius: Value = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.register_value("radius", radius, "non-negative", learnable)

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        total = spread(event_sum(x.abs(), ndim, wide_dtype(x)), ndim)
        inside = total <= like(self.radius, x) * (1 + 64 * eps(x))  # a projection lands there, up to rounding
        return _indicator(inside.reshape(*x.shape[: x.ndim - ndim], *(1,) * ndim), x)

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        batch = x.shape[: x.ndim - ndim]
        radius = like(self.radius, x)
        per_problem = (*batch, *(1,) * ndim)
        ordered = x.abs().reshape(*batch, -1).sort(-1, descending=True).values
        excess = ordered.cumsum(-1) - radius.expand(per_problem).reshape(*batch, 1)
        # If the k largest entries survive, the threshold is their excess over k. The right k maximises it.
        candidates = excess / torch.arange(1, ordered.shape[-1] + 1, device=x.device)
        projected = soft_threshold(x, candidates.amax(-1).relu().reshape(per_problem))
        # Large entries leave a rounding error that can be large beside the radius.
        total = event_sum(projected.detach().abs(), ndim).reshape(per_problem)
        return projected * torch.where(total > radius, radius.detach() / total, 1)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        size = x.shape[x.ndim - problem_ndim(x, event_ndim) :].numel()
        radius = like(self.radius, x)
        return divide(like(size, x), radius).square()


def _indicator(inside: Tensor, x: Tensor) -> Tensor:
    return torch.where(inside, like(0.0, x), math.inf)
