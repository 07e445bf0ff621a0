"""The part of log p(x, y) that energies leave out, and that learning a model's values cannot do without."""

from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.devices import wide_dtype, widen
from .._base.tensors import abs_square, event_mean, event_sum, like, num_components
from ..likelihoods.base import total_energy
from ..operators import FiniteDifference
from ..priors import Gaussian, OnOperator, Sum, TotalVariation
from ..priors.scaling import dimension, is_cone
from ..priors.splitting.terms import Term, batched, offers
from .model import Posterior
from .objective import Objective

_MAX_MEASURED_RANK = 1024
_TRACTABLE = (
    "It is known for one prior with a log_normalizer method, on x or on an orthogonal transform of it; and for "
    "one homogeneous prior with a single weight (Gaussian, L1, GroupL1, NuclearNorm, TotalVariation), on any "
    "fixed operator, with or without NonNegative."
)


class JointDensity:
    """log p(x, y), per problem and in float64, up to a term that is free of x and of the values that vary.

    It takes posteriors with the structure of ``objective``, and any values. The prior's normaliser comes from
    its own formula or, for an energy θ·g with g(cx) = c^α g(x) in d dimensions, is −(d/α)·log θ.

    Raises:
        ValueError: The normaliser of a part that varies is not known.
    """

    def __init__(
        self, objective: Objective, likelihood_varies: bool, prior_varies: bool, *, constrained: bool
    ) -> None:
        self._objective = objective
        self._likelihood_varies = likelihood_varies
        self._prior_varies = prior_varies
        self.has_offset = False
        """Whether the prior is a Gaussian on an operator's output, whose mean that output may not reach."""
        if likelihood_varies and not offers(objective.data.function, "log_normalizer"):
            raise ValueError(
                f"the values of {objective.data.name} cannot be inferred: it has no log_normalizer"
            )
        if lacking := [term.name for term in objective.terms if not term.has_energy]:
            raise ValueError(f"the model's values cannot be inferred: {lacking[0]} has no energy")
        if prior_varies and constrained:
            raise _intractable("a prior that a constraints= argument truncates")
        if prior_varies:
            self._study_prior()

    def __call__(self, posterior: Posterior, x: Tensor) -> Tensor:
        energy = self.data_energy(posterior, x) + self.penalty(posterior, x)
        return -(energy + self.likelihood_normalizer(posterior) + self.prior_normalizer(posterior))

    def data_energy(self, posterior: Posterior, x: Tensor) -> Tensor:
        """The likelihood's energy."""
        data = self._objective.data
        return total_energy(
            posterior.likelihood, posterior.operator(x), posterior.y, data.ndim, wide_dtype(x)
        )

    def penalty(self, posterior: Posterior, x: Tensor) -> Tensor:
        """The prior's energy."""
        return widen(batched(posterior.prior, "energy", self._objective.ndim)(x))

    def likelihood_normalizer(self, posterior: Posterior) -> Tensor:
        if not self._likelihood_varies:
            return posterior.y.new_zeros((), dtype=wide_dtype(posterior.y))
        entries, _ = torch.broadcast_tensors(posterior.likelihood.log_normalizer(posterior.y), posterior.y)
        return event_sum(entries, self._objective.data.ndim, wide_dtype(entries))

    def prior_normalizer(self, posterior: Posterior) -> Tensor:
        if not self._prior_varies:
            return posterior.y.new_zeros((), dtype=wide_dtype(posterior.y))
        prior = _leaf(posterior.prior)
        term = self._term
        if self._power is None:
            return widen(batched(prior, "log_normalizer", term.ndim)(term.zero))
        ndim = term.ndim - isinstance(prior, TotalVariation)  # its weight lacks the axis of directions
        weight = event_mean(like(_weight(prior), self._power), ndim)
        value = -self._power * weight.log()
        return value - weight * self._unreachable(prior.mean) if self.has_offset else value

    def _study_prior(self) -> None:
        objective = self._objective
        terms = [term for term in objective.priors if not is_cone(term.function)]
        if len(terms) != 1:
            raise _intractable("a sum of priors")
        self._term = term = terms[0]
        self._power: Tensor | None = None
        prior = term.function
        has_cone = len(objective.priors) > 1
        if term.operator is not None and any(p.requires_grad for p in term.operator.parameters()):
            raise _intractable("a prior on a learned operator")
        if term.direct and not has_cone and offers(prior, "log_normalizer"):
            return
        if not getattr(prior, "degree", None) or _weight(prior).shape[-term.ndim :].numel() > 1:
            raise _intractable(f"this {term.name}")
        if isinstance(prior, Gaussian):
            mean = prior.mean
            self.has_offset = mean.requires_grad or "mean" in prior.hyperpriors
            self.has_offset |= checks.readable(mean) and bool(mean.any())
            if self.has_offset and (has_cone or term.operator is None):
                raise _intractable("a truncated Gaussian with a mean")
        self._power = widen(_rank(term, objective.zero)) / prior.degree

    def _unreachable(self, mean: Tensor) -> Tensor:
        """The least energy, at a precision of 1. Its minimiser needs no gradient."""
        term = self._term
        operator = self._term.operator
        assert operator is not None
        wide = term.zero.to(torch.promote_types(term.zero.dtype, torch.float64))
        goal = like(mean, wide) + wide
        with torch.no_grad():
            nearest = operator.solve(term.adjoint(goal), 1e-11 * term.norm_square.double())
        return num_components(goal) / 2 * event_sum(abs_square(operator(nearest) - goal), term.ndim)


def _intractable(what: str) -> ValueError:
    return ValueError(
        f"the prior's values cannot be inferred: the normaliser of {what} is not known. {_TRACTABLE}"
    )


def _rank(term: Term, zero: Tensor) -> Tensor:
    """In how many real directions the term constrains x. A large operator of unknown rank is taken at its largest."""
    size = zero.shape[-term.input_ndim :].numel()
    if term.operator is None or size > _MAX_MEASURED_RANK or isinstance(term.operator, FiniteDifference):
        return dimension([term])
    with torch.no_grad():
        return torch.linalg.matrix_rank(term.rows())


def _leaf(prior: Any) -> Any:
    """The one prior inside that is not a cone."""
    if isinstance(prior, Sum):
        return next(leaf for leaf in map(_leaf, prior.priors) if not is_cone(leaf))
    return _leaf(prior.prior) if isinstance(prior, OnOperator) else prior


def _weight(prior: Any) -> Tensor:
    return prior.precision if isinstance(prior, Gaussian) else checks.as_tensor("weight", prior.weight)
