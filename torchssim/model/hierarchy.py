"""A posterior over x and over the values that the model leaves unknown."""

from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Exponential, Gamma

from .. import likelihoods, priors
from .._base import checks
from .._base.autodiff import value_and_gradient
from .._base.distributions import convert
from .._base.supports import log_density_of, support_of
from .._base.tensors import abs_square, event_sum, like, num_components
from .model import Posterior
from .normalizer import JointDensity
from .objective import Objective
from .unknowns import find_unknowns, substitute

Variables = Mapping[str, Tensor]


class Hierarchy:
    """p(x, θ | y), for the values θ that have hyperpriors. Each problem of a batch has its own θ.

    Its variables are ``x`` and the names in :attr:`unknowns`, each with the axes ``(chains, *batch)`` in front.
    """

    def __init__(self, posterior: Posterior, objective: Objective, constrained: bool) -> None:
        self.posterior = posterior
        self.objective = objective
        self.unknowns = find_unknowns(posterior.likelihood, posterior.prior, posterior.operator)
        cast = partial(like, x=objective.zero)
        self.hyperpriors = {
            name: convert(unknown.hyperprior, cast) for name, unknown in self.unknowns.items()
        }
        self.supports = {name: support_of(hyperprior) for name, hyperprior in self.hyperpriors.items()}
        self._densities = {name: log_density_of(hyperprior) for name, hyperprior in self.hyperpriors.items()}
        self._lead_ndim = 1 + len(objective.batch_shape)
        self._joint = JointDensity(
            objective,
            *(any(name.startswith(part) for name in self.unknowns) for part in ("likelihood", "prior")),
            constrained=constrained,
        )

    def start(self, num_chains: int) -> dict[str, Tensor]:
        """A typical value of each unknown."""
        lead = (num_chains, *self.objective.batch_shape)
        values = {}
        for name, (owner, attribute, ndim) in self.unknowns.items():
            value = like(getattr(owner, attribute), self.objective.zero)
            values[name] = value.expand((*lead, *value.shape[-ndim:]))
        return values

    def given(self, variables: Variables) -> Posterior:
        """The posterior of x for these values of the unknowns, with the chains as its first batch axis."""
        posterior = self.posterior
        values = {name: self._aligned(name, variables) for name in self.unknowns}
        return Posterior(
            posterior.operator,
            substitute(posterior.likelihood, self.unknowns, values),
            substitute(posterior.prior, self.unknowns, values),
            posterior.y,
        )

    def log_prob(self, variables: Variables) -> Tensor:
        """The joint log-density, up to a constant."""
        value = self._joint(self.given(variables), variables["x"])
        for name, density in self._densities.items():
            terms = density(self._aligned(name, variables))
            value = value + event_sum(terms, terms.ndim - self._lead_ndim)
        return value

    def conjugate(self, name: str) -> Callable[[Variables], Distribution] | None:
        """The distribution of an unknown given all other variables, where it has a closed form."""
        (owner, attribute, _) = self.unknowns[name]
        hyperprior = self.hyperpriors[name]
        if isinstance(owner, priors.BernoulliGaussian) and owner is not self.posterior.prior:
            return None
        if attribute == "p_nonzero" and type(hyperprior) is Beta:
            return partial(self._beta, name)
        is_precision = attribute == "precision" and isinstance(
            owner, likelihoods.Gaussian | priors.Gaussian | priors.BernoulliGaussian
        )
        is_weight = attribute == "weight" and getattr(owner, "degree", None)
        offset = name.startswith("prior") and self._joint.has_offset
        if type(hyperprior) in (Gamma, Exponential) and (is_precision or is_weight) and not offset:
            return partial(self._gamma, name)
        return None

    def _aligned(self, name: str, variables: Variables) -> Tensor:
        """The variable with axes of size 1 after its batch axes, so that it broadcasts as the model's value."""
        value = variables[name]
        lead = self._lead_ndim
        missing = self.unknowns[name].ndim - (value.ndim - lead)
        return value.reshape(*value.shape[:lead], *(1,) * missing, *value.shape[lead:])

    def _summed(self, entries: Tensor, name: str, variables: Variables) -> Tensor:
        """The sum of the ``entries`` of x that each entry of an unknown bears on."""
        entries = entries + torch.zeros_like(variables["x"].real)
        return entries.sum_to_size(self._aligned(name, variables).shape).reshape(variables[name].shape)

    def _beta(self, name: str, variables: Variables) -> Distribution:
        hyperprior = self.hyperpriors[name]
        zero = variables["x"] == 0
        return Beta(
            hyperprior.concentration1 + self._summed(~zero, name, variables),
            hyperprior.concentration0 + self._summed(zero, name, variables),
            validate_args=False,
        )

    def _gamma(self, name: str, variables: Variables) -> Distribution:
        """The energy is θ·e and the normaliser −n·log θ, so their slopes at θ = 1 give e and n."""
        x = variables["x"]
        joint = self._joint
        in_prior = name.startswith("prior")

        def slope(part: Callable[[Posterior], Tensor]) -> Tensor:
            ones = torch.ones_like(variables[name])
            return value_and_gradient(lambda value: part(self.given({**variables, name: value})), ones)[1]

        if isinstance(self.unknowns[name].owner, priors.BernoulliGaussian):
            count, energy = (
                num_components(x) / 2 * self._summed(entries, name, variables)
                for entries in (x != 0, abs_square(x))
            )
        else:
            count = -slope(joint.prior_normalizer if in_prior else joint.likelihood_normalizer)
            energy = slope(partial(joint.penalty if in_prior else joint.data_energy, x=x))
        hyperprior = self.hyperpriors[name]
        shape = getattr(hyperprior, "concentration", 1.0) + count
        rate = hyperprior.rate + energy
        return Gamma(shape, rate, validate_args=checks.readable(x))
