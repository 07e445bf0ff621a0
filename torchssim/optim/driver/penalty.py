"""A regularizer, taken apart into what its prox needs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.tensors import abs_square, event_max, like, spread, tiny
from ...priors import L1, Box, ElasticNet, Gaussian, GroupL1, Huber, NonNegative
from ...priors.composite import parts_of
from ...priors.flat import Flat
from ...priors.sparsity import group_dims
from ...priors.splitting.dual import Prox, pick_direct
from ...priors.splitting.terms import Term

PROX_ITERATIONS = 10
_NEWTON_STEPS = 8


def terms_of(prior: Any, x: Tensor, ndim: int | None = None) -> list[Term]:
    """The summands of ``prior``, which may be ``None``, for problems of the last ``ndim`` axes of ``x``."""
    ndim = x.ndim if ndim is None else ndim
    parts = [] if prior is None else parts_of(prior, tuple(x.shape[x.ndim - ndim :]))
    return [Term(*part, x, ndim) for part in parts]


def split_direct(terms: Sequence[Term]) -> tuple[list[Term], list[Term]]:
    """For a splitting method: the terms whose joint prox is a formula, and those that need a dual variable."""
    terms = [term for term in terms if term.has_prox]
    plain = [term for term in terms if term.direct]
    if not _acts_entrywise(plain):
        plain = [term for term in plain if term is pick_direct(terms)]
    return plain, [term for term in terms if term not in plain]


class Penalty:
    """The prox of a sum of terms, on inputs like ``x``.

    It is a formula for one simple prior, with or without a ridge and bounds. Otherwise it takes a few iterations on
    dual variables, which the caller keeps for the next call: the error then vanishes as the iterates settle.
    Terms that have no prox are left to :meth:`gradient`.

    Attributes:
        explicit: The terms that have no prox, and enter by their gradient.
        entrywise: Whether each entry may have a step of its own.
        precision: The curvature of the ridge, which makes the penalty strongly convex; ``None`` without one.
        ridge_information: That curvature times the ridge's centre.
        rest: The terms with a prox, less the ridge.
    """

    def __init__(self, terms: Sequence[Term], x: Tensor) -> None:
        self.explicit = [term for term in terms if not term.has_prox]
        terms = [term for term in terms if term.has_prox and type(term.function) is not Flat]
        self.entrywise = _acts_entrywise(terms)
        self.precision: Tensor | None = None
        self.ridge_information = like(0.0, x)
        self.rest = [kept for term in terms if (kept := self._without_ridge(term, x)) is not None]
        self._inner = None if self.entrywise or not self.rest else Prox(self.rest)

    def _without_ridge(self, term: Term, x: Tensor) -> Term | None:
        prior = term.function
        if term.operator is not None or type(prior) not in (Gaussian, ElasticNet):
            return term
        l1, l2 = prior._weights(x) if type(prior) is ElasticNet else (None, prior.lipschitz(x))
        if not self.entrywise and l2.shape[max(l2.ndim - term.ndim, 0) :].numel() > 1:
            return term
        self.precision = l2 if self.precision is None else self.precision + l2
        if l1 is None:
            self.ridge_information = self.ridge_information + l2 * like(prior.mean, x)
            return None
        return Term(_UNIT_L1.replace(weight=l1), None, x, term.ndim)

    def gradient(self, x: Tensor) -> Tensor | float:
        """The gradient of the terms that have no prox; 0 if there are none."""
        return sum((term.gradient(x) for term in self.explicit), 0.0)

    def zeros(self) -> list[Tensor]:
        """Duals for a cold start. Each is a subgradient of its term, so that they suit any step."""
        return [] if self._inner is None else [zero.clone() for zero in self._inner.zeros()]

    def dual_gains(self) -> list[Tensor]:
        """For each dual, the norm of its operator."""
        return [] if self._inner is None else [term.norm_square.sqrt() for term in self._inner.dualized]

    def prox(
        self, x: Tensor, step: Tensor, duals: Sequence[Tensor] = (), num_iterations: int = PROX_ITERATIONS
    ) -> tuple[Tensor, list[Tensor]]:
        """The result and the new duals. ``step`` broadcasts against x."""
        x, step = self.apply_ridge(x, step)
        if self._inner is None:
            for term in sorted(self.rest, key=lambda term: term.is_constraint):
                x = term.function._prox(x, step, term.ndim)
            return x, []
        inner = self._inner
        step = event_max(step, self.rest[0].input_ndim)
        units = [
            spread(step * span, term.ndim) for term, span in zip(inner.dualized, inner.spans, strict=True)
        ]
        start = [dual * unit for dual, unit in zip(duals, units, strict=True)] if duals else None
        x, moved = inner(x, step, num_iterations, start)
        return x, [dual / unit for dual, unit in zip(moved, units, strict=True)]

    def apply_ridge(self, x: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The point and the step at which the prox of the ``rest`` is that of the whole."""
        if self.precision is None:
            return x, step
        divisor = 1 + step * self.precision
        return torch.addcmul(x, step, self.ridge_information) / divisor, step / divisor

    def at(self, step: Tensor, duals: list[Tensor]) -> Callable[[Tensor], Tensor]:
        """The prox for many calls at one step. It may overwrite its argument, and keeps ``duals`` up to date."""
        if not self.entrywise or any(type(term.function) is not L1 for term in self.rest):

            def prox(x: Tensor) -> Tensor:
                x, duals[:] = self.prox(x, step, duals)
                return x

            return prox
        upper = sum((step * like(term.function.weight, step) for term in self.rest), 0 * step)
        lower = -upper
        if self.precision is None:
            return lambda x: x.sub_(x.clamp(lower, upper))
        offset = step * self.ridge_information
        divisor = 1 + step * self.precision
        return lambda x: x.add_(offset).sub_(x.clamp(lower, upper)).div_(divisor)


def group_prox(prior: GroupL1, x: Tensor, steps: Tensor) -> Tensor:
    """argmin g(u) + ½ Σ |u − x|² / steps, for a step per entry.

    A group is x·θ / (θ + a), with a = weight·steps, where its norm θ solves Σ |x|² / (θ + a)² = 1 or is zero. The
    inverse square root of that sum is concave and nearly linear, so Newton's steps rise to the root quickly.
    """
    if not x.numel():
        return x
    dims = group_dims(prior.dim, x.ndim, prior.weight)
    reach = like(prior.weight, x) * steps
    square = abs_square(x)
    norm = (x.abs() - reach).amax(dims, keepdim=True).relu()
    for _ in range(_NEWTON_STEPS):
        distance = (norm + reach).clamp_min(tiny(x))
        shares = square / distance.square()
        total = shares.sum(dims, keepdim=True)
        slope = (shares / distance).sum(dims, keepdim=True)
        norm = (norm + (total.sqrt() - 1) * total / slope.clamp_min(tiny(x))).relu()
    return x * (norm / (norm + reach).clamp_min(tiny(x)))


def _acts_entrywise(terms: Sequence[Term]) -> bool:
    """Whether the terms are ridges, boxes and at most one other function of single entries."""
    if any(term.operator is not None for term in terms):
        return False
    others = [term.function for term in terms if type(term.function) not in (Gaussian, Box, NonNegative)]
    return len(others) <= 1 and all(
        type(prior) in (L1, ElasticNet) or (type(prior) is Huber and prior.dim is None) for prior in others
    )


_UNIT_L1 = L1()
