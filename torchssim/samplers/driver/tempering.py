"""Targets raised to the power 1 / temperature, which is what annealing samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from torch import distributions as dist

from ... import likelihoods, priors
from ..._base.tensors import like
from ...model import Posterior
from ...priors.composite import parts_of
from ...priors.splitting.terms import batched, offers


class Tempered(NamedTuple):
    """Any target of a sampler, at a scalar ``temperature``. A constraint's Jacobian is not tempered."""

    problem: Any
    temperature: Tensor


def temper_density(
    log_density: Callable[[Any], Tensor], temperature: Tensor | None
) -> Callable[[Any], Tensor]:
    """The log-density divided by ``temperature``, if there is one."""
    return log_density if temperature is None else lambda position: log_density(position) / temperature


def temper_posterior(posterior: Posterior, temperature: Tensor) -> Posterior:
    """A posterior with the same structure, so that every sampler that takes the one takes the other."""
    members = []
    for function, operator in parts_of(posterior.prior, posterior.operator.input_shape):
        ndim = len(posterior.operator.input_shape if operator is None else operator.output_shape)
        member = _temper_part(function, temperature, ndim)
        members.append(member if operator is None else priors.OnOperator(member, operator))
    likelihood = _temper_part(posterior.likelihood, temperature, None)
    return Posterior(posterior.operator, likelihood, priors.Sum(*members), posterior.y)


def temper_distribution(given: Any, temperature: Tensor) -> dist.Distribution:
    """An exact conditional at this temperature, for the families that stay closed."""
    if isinstance(given, dist.Independent):
        return dist.Independent(
            temper_distribution(given.base_dist, temperature), given.reinterpreted_batch_ndims
        )
    if isinstance(given, dist.Categorical | dist.Bernoulli):
        return type(given)(logits=given.logits / temperature)
    if isinstance(given, dist.Normal):
        return dist.Normal(given.loc, given.scale * temperature.sqrt())
    if isinstance(given, dist.MultivariateNormal):
        return dist.MultivariateNormal(given.loc, scale_tril=given.scale_tril * temperature.sqrt())
    if isinstance(given, dist.Gamma):
        return dist.Gamma((given.concentration - 1) / temperature + 1, given.rate / temperature)
    if isinstance(given, dist.Beta):
        ones, zeros = ((c - 1) / temperature + 1 for c in (given.concentration1, given.concentration0))
        return dist.Beta(ones, zeros)
    raise ValueError(
        f"a conditional that gives a {type(given).__name__} cannot be annealed; return a Normal, MultivariateNormal, "
        "Categorical, Bernoulli, Gamma or Beta, or give the block a sampler"
    )


def _temper_part(part: Any, temperature: Tensor, prior_ndim: int | None) -> Any:
    if getattr(part, "has_atoms", False):
        raise ValueError(
            f"{type(part).__name__} cannot be annealed: a probability and a density have no common mode"
        )
    if getattr(part, "is_constraint", False):
        return part
    if type(part) in (likelihoods.Gaussian, priors.Gaussian):
        if "std" in part.named_values():
            return part.replace(std=part.std * like(temperature, part.std).sqrt())
        return part.replace(precision=part.precision / like(temperature, part.precision))
    return _TemperedPart(part, temperature, prior_ndim)


class _TemperedPart:
    """A likelihood, or a prior on ``prior_ndim`` axes, that offers the same methods with a scaled energy."""

    def __init__(self, part: Any, temperature: Tensor, prior_ndim: int | None) -> None:
        self.temperature = temperature
        self.iterative_prox = getattr(part, "iterative_prox", False)
        self.methods = {}
        for name in ("energy", "grad", "prox", "lipschitz", "stiffness", "fisher", "guess"):
            setattr(self, f"has_{name}", offers(part, name))
            if offers(part, name):
                self.methods[name] = (
                    getattr(part, name) if prior_ndim is None else batched(part, name, prior_ndim)
                )

    def _scaled(self, name: str, arguments: tuple[Tensor, ...]) -> Tensor:
        return self.methods[name](*arguments) / like(self.temperature, arguments[0])

    def energy(self, *arguments: Tensor, event_ndim: int | None = None) -> Tensor:
        return self._scaled("energy", arguments)

    def grad(self, *arguments: Tensor, event_ndim: int | None = None) -> Tensor:
        return self._scaled("grad", arguments)

    def lipschitz(self, *arguments: Tensor, event_ndim: int | None = None) -> Tensor:
        return self._scaled("lipschitz", arguments)

    def fisher(self, *arguments: Tensor) -> Tensor:
        return self._scaled("fisher", arguments)

    def stiffness(self, *arguments: Tensor, event_ndim: int | None = None) -> Tensor:
        """At a kink, the width of the density is in proportion to the temperature."""
        return self._scaled("stiffness", arguments) / like(self.temperature, arguments[0])

    def prox(self, *arguments: Tensor, event_ndim: int | None = None) -> Tensor:
        *points, step = arguments
        return self.methods["prox"](*points, step / like(self.temperature, step))

    def guess(self, y: Tensor) -> Tensor:
        return self.methods["guess"](y)
