"""Posteriors whose likelihood has an unknown normalising constant."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._base.devices import widen
from ..._base.distributions import convert
from ..._base.supports import log_density_of, typical
from ..._base.tensors import event_sum
from ...priors.splitting.terms import offers


class Intractable:
    """p(θ | data) ∝ p(θ) · exp(−energy(data, θ)) / Z(θ), where Z cannot be computed: a target for :class:`Exchange`.

    Args:
        field: The likelihood, such as ``priors.Potts``: any object with ``energy(data, θ)``, which gives
            ``(chains, *batch)``, and ``simulate(data, θ)``, which draws new data for each θ from torch's global
            generator. A simulation by Markov chain should start at ``data``, and be reversible.
        data: What was observed, with any batch axes in front.
        prior: The distribution of one problem's θ.
    """

    def __init__(self, field: Any, data: Tensor, prior: Distribution) -> None:
        if not (offers(field, "energy") and offers(field, "simulate")):
            raise ValueError(f"field must have the methods energy and simulate, got {type(field).__name__}")
        if not isinstance(prior, Distribution):
            raise ValueError(f"prior must be a torch distribution, got {type(prior).__name__}")
        self.field = field
        self.data = field.check(data) if offers(field, "check") else data
        self.prior = convert(prior, lambda tensor: tensor.to(self.data.device))
        self._shape = prior.batch_shape + prior.event_shape

    def start(self, num_chains: int) -> Tensor:
        """Choose a typical θ for each chain and problem.

        Returns:
            A tensor ``(chains, *batch, *event)``.
        """
        value = typical(self.prior)
        with torch.no_grad():
            batch_shape = self.field.energy(self.data, value).shape
        return value.expand(num_chains, *batch_shape, *self._shape)

    def partial_log_prob(self, value: Tensor) -> Tensor:
        """Evaluate the log-density of θ without its term −log Z(θ).

        Returns:
            One value for each chain and problem, ``(chains, *batch)``.
        """
        log_prior = event_sum(log_density_of(self.prior)(value), len(self.prior.batch_shape))
        return widen(log_prior) - self.field.energy(self.data, widen(value))
