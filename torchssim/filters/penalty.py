"""A prior on the taps, taken apart for the proximal filters."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._base import checks
from .._base.parameters import Parametrized
from ..priors.composite import parts_of
from ..priors.splitting.dual import Prox
from ..priors.splitting.terms import Term
from .segment import Memory


class Penalty:
    """The terms of ``prior`` for one call, on taps like ``zero``, which has the batch axes.

    Terms with a prox get it, one directly and the others through dual variables. The rest get a gradient step.
    The methods take and give tensors whose first axis is the streams, and show the prior the batch axes.
    """

    def __init__(self, prior: Any, zero: Tensor, inner_iterations: int = 1) -> None:
        terms = [Term(*part, zero, 1) for part in parts_of(prior, (zero.shape[-1],))]
        for term in terms:
            _check(term)
        self.shape = tuple(zero.shape)
        self.batch = tuple(zero.shape[:-1])
        self.inner_iterations = inner_iterations
        self.smooth = [term for term in terms if not term.has_prox]
        self.prox = Prox([term for term in terms if term.has_prox])
        self.names = tuple(f"dual{index}" for index in range(len(self.prox.dualized)))
        self.dual_shapes = [tuple(dual.shape) for dual in self.prox.zeros()]

    def start(self) -> Memory:
        """Duals of zeros."""
        return dict(zip(self.names, self._flat(self.prox.zeros()), strict=True))

    def descend(self, taps: Tensor, start: Tensor, step: Tensor) -> Tensor:
        """``taps``, less ``step`` times the gradient at ``start`` of the terms that have no prox."""
        for term in self.smooth:
            taps = taps - step * term.gradient(start.reshape(self.shape)).reshape(taps.shape)
        return taps

    def shrink(self, taps: Tensor, step: Tensor, duals: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """The prox of the other terms, and their duals, from which the next sample's iterations start."""
        point = taps.reshape(self.shape)
        if not duals and self.prox.direct is not None:
            return (self.prox.direct.direct_prox(point, step.reshape(self.batch)).reshape_as(taps),)
        step = step.reshape(self.batch)
        result, duals = self.prox(point, step, self.inner_iterations, self._shaped(duals))
        return result.reshape(taps.shape), *self._flat(duals)

    def split(
        self,
        taps: Tensor,
        start: Tensor,
        duals: Sequence[Tensor],
        step_size: Tensor,
        penalty: Tensor,
        dual_step: Tensor,
    ) -> tuple[Tensor, ...]:
        """The rest of a primal-dual iteration that has moved from ``start`` to ``taps`` along the gradient."""
        prox = self.prox
        point = taps.reshape(self.shape)
        duals = self._shaped(duals)
        step_size, penalty, dual_step = (
            value.reshape(self.batch) for value in (step_size, penalty, dual_step)
        )
        rates = [dual_step / span for span in prox.spans]
        for term, dual, rate in zip(prox.dualized, duals, rates, strict=True):
            point = point - (step_size * rate).unsqueeze(-1) * term.adjoint(dual)
        if prox.direct is not None:
            point = prox.direct.direct_prox(point, step_size * penalty)
        ahead = point + (point - start.reshape(self.shape))
        steps = zip(prox.dualized, duals, rates, strict=True)
        duals = [term.ascend(dual, ahead, penalty / rate) for term, dual, rate in steps]
        return point.reshape(taps.shape), *self._flat(duals)

    def _shaped(self, duals: Sequence[Tensor]) -> list[Tensor]:
        return [dual.reshape(shape) for dual, shape in zip(duals, self.dual_shapes, strict=True)]

    def _flat(self, duals: Sequence[Tensor]) -> list[Tensor]:
        return [dual.reshape(-1, *dual.shape[len(self.batch) :]) for dual in duals]


def _check(term: Term) -> None:
    function = term.function
    if not term.has_prox and (not term.has_grad or getattr(function, "has_atoms", False)):
        raise ValueError(
            f"prior must have a prox or a gradient, but {term.name} has neither; priors.L1 has a prox"
        )
    if not isinstance(function, Parametrized):
        return
    function.check_parameters()
    if function.hyperpriors:
        raise ValueError(
            f"prior has an unknown {next(iter(function.hyperpriors))}, which a filter cannot infer"
        )
    for name, value in function.named_values().items():
        shape = value.shape[:-1] if function.has_components else value.shape
        if name not in function.fixed_values and not checks.broadcasts_to(shape, term.zero.shape):
            raise ValueError(
                f"the prior's {name} has shape {tuple(value.shape)}, which does not broadcast to the taps' "
                f"{tuple(term.zero.shape)}. For a weight that changes with time, pass penalty= in the call."
            )
