"""Targets that know their data, and so can be checked against it."""

from abc import ABC, abstractmethod
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from ...model import Posterior, objective_of
from ...model.hierarchy import Hierarchy
from ...priors.splitting.terms import offers
from .coordinates import SOLE, Variables
from .target import Target


class Observations(Protocol):
    """A target's data. The methods take and give many draws along the first axis, and omit what is not known."""

    def observed(self) -> Variables:
        """The data, by name."""

    def log_likelihood(self, variables: Variables) -> Variables:
        """The log-probability of each observation."""

    def replicate(self, variables: Variables) -> Variables:
        """New data for each draw, from the global generator."""


class NamedModel(Observations, ABC):
    """A target that brings its own variables: their supports, a start, and the data.

    Attributes:
        supports: The constraint of each variable that has one.
        shapes: Of each variable, in one chain.
    """

    shapes: dict[str, torch.Size]
    supports: dict[str, Constraint]

    @abstractmethod
    def log_prob(self, variables: Variables) -> Tensor:
        """The joint log-density of each chain, ``(chains,)``, up to a constant."""

    @abstractmethod
    def start(self, num_chains: int) -> Variables:
        """Where chains start without ``init``."""


class PosteriorObservations:
    """The observation of a :class:`Model`, under the name ``y``."""

    def __init__(self, posterior: Posterior, hierarchy: Hierarchy | None) -> None:
        self._posterior = posterior
        self._hierarchy = hierarchy

    def observed(self) -> Variables:
        return {"y": self._posterior.y}

    def log_likelihood(self, variables: Variables) -> Variables:
        posterior = self._given(variables)
        likelihood = posterior.likelihood
        y = posterior.y
        if not (offers(likelihood, "energy") and offers(likelihood, "log_normalizer")):
            return {}
        return {
            "y": -likelihood.energy(posterior.operator(variables[SOLE]), y) - likelihood.log_normalizer(y)
        }

    def replicate(self, variables: Variables) -> Variables:
        posterior = self._given(variables)
        if not offers(posterior.likelihood, "sample"):
            return {}
        return {"y": posterior.likelihood.sample(posterior.operator(variables[SOLE]), None)}

    def log_prob(self, variables: Variables) -> Variables:
        """The log-density as ``lp``, for the samplers that never evaluate it."""
        if self._hierarchy is not None:
            return {"lp": self._hierarchy.log_prob(variables)}
        objective = objective_of(self._posterior)
        has_energy = all(term.has_energy for term in objective.terms)
        return {"lp": -objective.energy(variables[SOLE])} if has_energy else {}

    def _given(self, variables: Variables) -> Posterior:
        return self._posterior if self._hierarchy is None else self._hierarchy.given(variables)


def observations_of(target: Target) -> Observations | None:
    """What ``target`` knows of its data."""
    if isinstance(target.problem, Posterior):
        return PosteriorObservations(target.problem, target.hierarchy)
    return target.problem if isinstance(target.problem, NamedModel) else None
