"""The precision of a Gaussian term, known or with a Gamma hyperprior. It works in float64."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Exponential, Gamma

from ... import likelihoods, priors
from ..._base import checks
from ..._base.tensors import like, num_components
from ...model.objective import Objective
from ...priors.splitting.terms import Term
from ..base import State
from ..messages.gaussian import Rows


def is_gaussian(term: Term) -> bool:
    """Whether the term is the library's Gaussian likelihood or prior."""
    return type(term.function) in (likelihoods.Gaussian, priors.Gaussian)


def conjugacy_objection(objective: Objective) -> str | None:
    """Why an unknown value has no Gamma distribution given x."""
    for term in objective.terms:
        for name, hyperprior in getattr(term.function, "hyperpriors", {}).items():
            if not (is_gaussian(term) and name == "precision" and type(hyperprior) in (Gamma, Exponential)):
                return (
                    f"it infers only a Gaussian's precision with a Gamma hyperprior, not {term.name}'s {name}"
                )
            if term is objective.data:
                continue
            if len(objective.priors) > 1:
                return "the normaliser of a sum of priors is not known"
            mean = term.function.mean
            varies = hyperprior.batch_shape[-term.ndim :].numel() > 1
            if not term.direct and (varies or (checks.readable(mean) and mean.any())):
                return (
                    "an unknown precision on an operator's output must be a single one, with a mean of zero"
                )
    return None


class Precision:
    """q(λ) = Gamma(shape, rate) for an unknown one, whose log-rate the state holds under ``key``."""

    def __init__(self, term: Term, rows: Rows, key: str) -> None:
        self.term = term
        self.rows = rows
        self.key = key
        self.half = num_components(term.zero) / 2
        center = getattr(term, "y", None)
        self.center = rows.flat(like(term.function.mean, term.zero) if center is None else center, term)
        self.center = self.center.to(rows.zero.dtype)
        self.known = term.function.precision.to(rows.zero.device, torch.float64)
        self.hyperprior: Any = term.function.hyperpriors.get("precision")
        # A prior on an operator's output constrains only as many directions as the operator's rank.
        self.share: Tensor | float = 1.0
        if center is None and rows.matrix is not None and self.hyperprior is not None:
            rank = torch.linalg.matrix_rank(term.rows().detach()).double() / num_components(term.zero)
            self.share = (rank / rows.zero.shape[-1])[..., None]
        if self.hyperprior is not None:
            own = self.known.shape[-term.ndim :]
            self.own_shape = torch.Size((*rows.zero.shape[:-1], *own))
            self.size = (*rows.zero.shape[:-1], *(1,) * (term.ndim - len(own)), *own)
            self.prior_rate = like(self.hyperprior.rate, rows.zero)
            self.prior_shape = like(getattr(self.hyperprior, "concentration", 1.0), rows.zero)
            self.count = self._summed(self.half * self.share + torch.zeros_like(rows.zero.real))
            self.shape = self.prior_shape + self.count

    def _summed(self, entries: Tensor) -> Tensor:
        return entries.reshape(self.term.zero.shape).sum_to_size(self.size)

    def start(self) -> State:
        return {} if self.hyperprior is None else {self.key: (self.shape / self.known).log()}

    def shaped_mean(self, state: State) -> Tensor:
        """E[λ], which broadcasts against the term's z."""
        return self.known if self.hyperprior is None else self.shape / state[self.key].exp()

    def mean(self, state: State) -> Tensor:
        """E[λ] for each flat entry."""
        return self.rows.flat(self.shaped_mean(state), self.term)

    def update(self, squares: Tensor) -> State:
        """The best q(λ), given each entry's E|z − center|²."""
        if self.hyperprior is None:
            return {}
        return {self.key: (self.prior_rate + self.half * self._summed(squares)).log()}

    def log_normalizer(self, state: State) -> Tensor:
        """That of the term at E[λ], per problem."""
        return self.half * (self.share * (math.pi / self.half / self.mean(state)).log()).sum(-1)

    def uncertainty(self, state: State) -> Tensor | float:
        """What the free energy has beyond that with λ fixed at its mean."""
        if self.hyperprior is None:
            return 0.0
        rate = state[self.key].exp()
        divergence = (  # between two gamma distributions; torch's kl_divergence cannot be compiled
            self.prior_shape * (rate / self.prior_rate).log()
            + self.prior_shape.lgamma()
            - self.shape.lgamma()
            + (self.shape - self.prior_shape) * self.shape.digamma()
            + (self.prior_rate - rate) * self.shape / rate
        )
        return (
            (divergence + self.count * (self.shape.log() - self.shape.digamma()))
            .flatten(-self.term.ndim)
            .sum(-1)
        )

    def posterior(self, state: State) -> dict[str, Gamma]:
        """q(λ), in the precision of the problem."""
        if self.hyperprior is None:
            return {}
        shape, rate = (
            like(part, self.term.zero).reshape(self.own_shape) for part in (self.shape, state[self.key].exp())
        )
        return {self.key: Gamma(shape, rate, validate_args=False)}
