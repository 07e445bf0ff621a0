"""A posterior's energy as a list of terms: what engines set a run up from."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import likelihoods
from .._base import checks
from .._base.devices import wide_dtype
from .._base.parameters import Parametrized
from .._base.tensors import choose, coarse, divide, event_dot, like, probe, spread
from .._base.tracing import cached_property
from ..likelihoods.base import total_energy
from ..operators.base import Operator
from ..operators.gram import Gram
from ..priors.base import ClosedForm
from ..priors.composite import parts_of
from ..priors.splitting.terms import Term, offers
from .unknowns import find_unknowns


class DataTerm(Term):
    """The negative log-likelihood of ``y``."""

    def __init__(self, likelihood: Any, operator: Operator, y: Tensor, x: Tensor) -> None:
        self.y = y
        super().__init__(likelihood, operator, x, len(operator.input_shape))
        self.direct = False  # so that the last prox, which shapes the result, is a prior's
        self.iterative_prox = getattr(likelihood, "iterative_prox", False)
        self.quadratic = (
            type(likelihood) is likelihoods.Gaussian and likelihood.std.shape[-self.ndim :].numel() == 1
        )
        """Whether the term is lipschitz/2 · ‖Ax − y‖²."""
        self._shortcut: tuple[Gram, Tensor, Tensor] | None = None

    def _bind(self, method: str) -> Callable[..., Tensor]:
        return (
            getattr(self, f"_call_{method}")
            if method in ("energy", "grad", "prox")
            else self._bound_at_y(method)
        )

    def _call_energy(self, z: Tensor) -> Tensor:
        return total_energy(self.function, z, self.y, self.ndim, wide_dtype(z))

    def _call_grad(self, z: Tensor) -> Tensor:
        return self.function.grad(z, self.y)

    def _call_prox(self, z: Tensor, step: Tensor) -> Tensor:
        return self.function.prox(z, self.y, step)

    def _bound_at_y(self, method: str) -> Callable[[Tensor], Tensor]:
        return lambda _: getattr(self.function, method)(self.y)

    def use_shortcut(self) -> None:
        """From now on take the gradient as AᵀAx − Aᵀy, where that saves half the work."""
        if self.quadratic and self.lipschitz is not None and self.gram.shortcut:
            self._shortcut = self.gram, self.adjoint(self.y), spread(self.lipschitz, self.input_ndim)

    def gradient(self, x: Tensor) -> Tensor:
        if self._shortcut is None:
            return super().gradient(x)
        gram, back_projection, precision = self._shortcut
        return precision * (gram.apply(x) - back_projection)


class Objective:
    """−log p(y | Ax) + g(x), for the values that the model holds now. It serves one run.

    Attributes:
        data: The likelihood's term.
        priors: The terms of the prior.
        zero: An x of zeros, ``(*batch, *event)``.
        ndim: How many axes one problem has.
        needs: What only some engines can treat (``"hyperpriors"``, ``"atoms"``, ``"messages"``), and where
            the model has it.
        derived: Where an engine keeps what it has derived from the terms, by keys of its own.
    """

    def __init__(self, operator: Operator, likelihood: Any, prior: Any, y: Tensor) -> None:
        with torch.no_grad():
            self.zero = torch.zeros_like(operator.adjoint(y), memory_format=torch.contiguous_format)
        self.ndim = len(operator.input_shape)
        self.derived: dict[Any, Any] = {}
        self.batch_shape = self.zero.shape[: -self.ndim]
        self.data = DataTerm(likelihood, operator, y, self.zero)
        self.priors = [Term(*part, self.zero, self.ndim) for part in parts_of(prior, operator.input_shape)]
        self.terms: list[Term] = [self.data, *self.priors]
        if self.data.zero.is_complex() and not y.is_complex():
            raise ValueError("y must be complex, as the operator's output is")
        for term in self.terms:
            _check_values(term)
        self.needs: dict[str, str] = {}
        for term in self.priors:
            if getattr(term.function, "is_discrete", False):
                self.needs["messages"] = f"{term.name} allows only a few values"
            elif getattr(term.function, "has_atoms", False):
                self.needs["atoms"] = f"{term.name} gives exact zeros a positive probability"
        for term in self.terms:
            if not (term.has_grad or term.has_prox):
                self.needs["messages"] = f"{term.name} has only moments"
        for name in find_unknowns(likelihood, prior, operator):
            self.needs["hyperpriors"] = f"{name} is unknown, as it was given as a distribution"

    def energy(self, x: Tensor) -> Tensor:
        """The objective, in float64."""
        return total([term.energy(term.apply(x)) for term in self.terms])

    def energy_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objective in float64, and its gradient or a subgradient."""
        pairs = [(term, term.apply(x)) for term in self.terms]
        return total([t.energy(z) for t, z in pairs]), total([t.adjoint(t.grad(z)) for t, z in pairs])

    def split(self) -> tuple[list[Term], list[Term]]:
        """The terms for the gradient step of a forward-backward method, and those for its prox."""
        lone = len(self.priors) == 1 and self.priors[0].direct
        proximal = [term for term in self.priors if term.has_prox and (lone or not term.smooth)]
        return [term for term in self.terms if term not in proximal], proximal

    def forward_backward_objection(self, has_step_size: bool) -> str | None:
        """Why gradient steps of a fixed size would not do for the first part of :meth:`split`."""
        smooth, _ = self.split()
        if has_step_size:
            return lacking(smooth, "has no gradient", lambda term: term.has_grad)
        what = "has no bound on its curvature to set a step_size from"
        return lacking(smooth, what, lambda term: term.smooth and term.lipschitz is not None)

    @cached_property
    def stiffness(self) -> tuple[Tensor, Tensor]:
        """About the largest curvature that the data, and that the prior, give the posterior."""
        data, *priors = (term.stiffness * term.norm_square for term in self.terms)
        return data, total(priors)

    @cached_property
    def variance(self) -> Tensor:
        """Each entry's posterior variance if every term were quadratic with its stiffness; it errs low.

        It broadcasts against x, and carries no gradient.
        """
        # These are cached, so they must be computed with their gradients.
        stiffness = self.stiffness
        weight = self.data.stiffness
        with torch.no_grad():
            return self._variance(*stiffness, weight)

    @cached_property
    def differentiable_variance(self) -> Tensor:
        """:attr:`variance`, with its gradient."""
        return self._variance(*self.stiffness, self.data.stiffness)

    def _variance(self, data: Tensor, prior: Tensor, weight: Tensor) -> Tensor:
        shift = torch.where(prior > 0, prior, 1e-6 * data)
        has_data = weight > 0
        weight = torch.where(has_data, weight, 1)
        variance = self.data.gram.inverse_diagonal(shift / weight) / spread(weight, self.ndim)
        return torch.where(spread(has_data, self.ndim), variance, spread(1 / shift, self.ndim))

    def guess(self, interior: bool = False) -> Tensor:
        """A cheap x that roughly explains the data, moved into the prior's support or to its ``interior``."""
        data = self.data
        x = self.zero
        if offers(data.function, "guess") and "atoms" not in self.needs:
            direction = data.adjoint(data.function.guess(data.y).expand_as(data.zero))
            image = data.apply(direction)
            length = divide(event_dot(direction, direction, self.ndim), event_dot(image, image, data.ndim))
            x = spread(length, self.ndim) * direction
        for term in sorted(self.priors, key=lambda term: term.is_constraint):
            if not (term.direct and term.has_prox):
                continue
            if term.is_constraint:
                x = self._projected(term, x, interior)
            elif term.has_energy and not isinstance(term.function, ClosedForm):  # it may be one, undeclared
                x = choose(term.energy(term.apply(x)).isfinite(), x, self._projected(term, x, interior))
        return x

    def _projected(self, term: Term, x: Tensor, interior: bool) -> Tensor:
        """The midpoint of two projections is off the corners, where nearly every proposal would be rejected."""
        one = like(1.0, x)
        x = term.direct_prox(x, one)
        if not interior:
            return x
        curvature = total(self.stiffness)
        width = spread(coarse(torch.where(curvature > 0, curvature, 1)).rsqrt(), self.ndim)
        offset = width * probe(x[(0,) * len(self.batch_shape)]).sgn()
        return (term.direct_prox(x + offset, one) + term.direct_prox(x - offset, one)) / 2


def total(values: Sequence[Tensor]) -> Tensor:
    """The sum of one or more tensors."""
    return sum(values[1:], values[0])


def lipschitz_bound(terms: Sequence[Term], x: Tensor) -> Tensor | None:
    """A bound on the curvature of the sum of ``terms``, if each has one."""
    bounds = [like(0.0, x)]
    for term in terms:
        if term.lipschitz is None:
            return None
        bounds.append(term.lipschitz * term.norm_square)
    return total(bounds)


def lacking(terms: Sequence[Term], what: str, has: Callable[[Term], object]) -> str | None:
    """An engine's objection if some term fails ``has``: it reads "<name> <what>"."""
    return next((f"{term.name} {what}" for term in terms if not has(term)), None)


def _check_values(term: Term) -> None:
    if not isinstance(term.function, Parametrized):
        return
    term.function.check_parameters()
    for name, shape in term.function._value_shapes().items():
        if shape and not checks.broadcasts_to(shape, term.zero.shape):
            value = getattr(term.function, name)
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to {tuple(term.zero.shape)}. "
                "A value per problem needs the batch axes of y, then axes of size 1."
            )
