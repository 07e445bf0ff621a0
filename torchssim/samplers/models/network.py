"""The posterior over the weights of a network."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..._base import checks
from ..._base.devices import wide_dtype
from ..._base.distributions import convert, default_generator, drawing_from
from ..._base.supports import log_density_of, support_of, typical
from ..._base.tensors import like
from ...priors.splitting.terms import offers
from ..driver.coordinates import Variables
from ..driver.draws import Draws, in_blocks
from ..driver.observed import NamedModel
from ..driver.starts import scattered
from .batching import can_vectorize, over_draws

_MIN_WIDTH = 0.1


class NetworkPosterior(NamedModel):
    """p(weights | inputs, targets) for any ``nn.Module``: a target for the samplers, with chains batched.

    The variables are the parameters that require a gradient, by name; the others stay as they are. It works on a copy
    of the network in evaluation mode, so dropout is off. Chains start around the present weights.

    Hidden units can trade places, so such a network has many equal modes, and ``converged`` is False even where the
    predictions agree. Judge those instead, with ``ts.diagnostics.rhat(posterior.predict(draws, inputs))``.

    Args:
        network: Maps ``inputs`` to one tensor.
        inputs: The network's argument, or a tuple of them.
        targets: What was observed.
        likelihood: One of :mod:`torchssim.likelihoods`, or a function from the network's output to the
            ``Distribution`` of the targets, such as ``lambda logits: Categorical(logits=logits)``.
        prior: For each parameter: one of :mod:`torchssim.priors`, or a ``Distribution`` that broadcasts to it. A dict
            gives each parameter its own, by name.
        unknowns: The priors of further variables, such as a noise level. The function ``likelihood`` gets their
            values as keyword arguments.

    Example:
        >>> import torchssim as ts
        >>> inputs = torch.linspace(-1, 1, 50)[:, None]
        >>> noise = ts.likelihoods.Gaussian(std=0.1)
        >>> prior = ts.priors.Gaussian(std=10.0)
        >>> posterior = NetworkPosterior(nn.Linear(1, 1), inputs, 2 * inputs + 1, likelihood=noise, prior=prior)
        >>> draws = ts.samplers.MALA(200, 100, num_chains=8)(posterior)
        >>> posterior.predict(draws, torch.tensor([[3.0]])).mean().round()
        tensor(7.)
    """

    def __init__(
        self,
        network: nn.Module,
        inputs: Any,
        targets: Any,
        *,
        likelihood: Any,
        prior: Any,
        unknowns: Mapping[str, Distribution] | None = None,
    ) -> None:
        if not isinstance(network, nn.Module):
            raise ValueError(f"network must be an nn.Module, got {type(network).__name__}")
        self._weights = {
            name: p.detach().clone() for name, p in network.named_parameters() if p.requires_grad
        }
        if not self._weights:
            raise ValueError(
                "network has no parameter that requires a gradient, so there is nothing to sample"
            )
        example = next(iter(self._weights.values()))
        self._network = copy.deepcopy(network).eval().requires_grad_(False)
        self._inputs = inputs
        self._targets = checks.as_tensor("targets", targets).to(example.device)
        checks.finite("targets", self._targets)
        self._likelihood = likelihood
        self._unknowns = dict(unknowns or {})
        for name, law in self._unknowns.items():
            if name in self._weights or not isinstance(law, Distribution):
                raise ValueError(f"unknowns must map new names to distributions, got {name!r}: {law!r}")
        self._priors = {
            name: convert(law, partial(like, x=example))
            for name, law in (_by_parameter(prior, self._weights) | self._unknowns).items()
        }
        self.supports: dict[str, Any] = {
            name: support_of(law) for name, law in self._priors.items() if isinstance(law, Distribution)
        }
        self._densities = {name: log_density_of(self._priors[name]) for name in self.supports}
        self._centres = self._find_centres()
        self.shapes = {name: value.shape for name, value in self._centres.items()}
        self._check_likelihood()
        self._vectorize = can_vectorize(self._log_joint, self._expanded(2))

    def predict(self, draws: Draws, inputs: Any) -> Tensor:
        """Run the network on ``inputs`` under each stored draw.

        Returns:
            Its outputs, ``(chains, draws, *output)``.
        """
        return self._for_each(draws, partial(self._output, inputs), self._vectorize)

    def simulate(self, draws: Draws, inputs: Any, generator: torch.Generator | None = None) -> Tensor:
        """Draw new targets for ``inputs`` under each stored draw, noise included.

        Returns:
            The targets, ``(chains, draws, *targets)``.
        """
        with drawing_from(generator or default_generator(self._targets.device), self._targets.device):
            return self._for_each(draws, partial(self._simulate, inputs), vectorize=False)

    def log_prob(self, variables: Variables) -> Tensor:
        return over_draws(self._log_joint, variables, self._vectorize)

    def start(self, num_chains: int) -> Variables:
        widths = {
            name: 1.0 if name in self._unknowns else value.abs().square().mean().sqrt().clamp_min(_MIN_WIDTH)
            for name, value in self._centres.items()
        }
        return scattered(self._expanded(num_chains), widths, self.supports, self.log_prob, lead_ndim=1)

    def observed(self) -> Variables:
        return {"y": self._targets}

    def log_likelihood(self, variables: Variables) -> Variables:
        if offers(self._likelihood, "energy") and not offers(self._likelihood, "log_normalizer"):
            return {}
        return {"y": over_draws(self._log_likelihood, variables, self._vectorize)}

    def replicate(self, variables: Variables) -> Variables:
        if offers(self._likelihood, "energy") and not offers(self._likelihood, "sample"):
            return {}
        return {"y": over_draws(partial(self._simulate, self._inputs), variables, vectorize=False)}

    def _output(self, inputs: Any, draw: Variables) -> Tensor:
        weights = {name: draw[name] for name in self._weights}
        return torch.func.functional_call(self._network, weights, inputs)

    def _law(self, output: Tensor, draw: Variables) -> Distribution:
        return self._likelihood(output, **{name: draw[name] for name in self._unknowns})

    def _log_likelihood(self, draw: Variables) -> Tensor:
        output = self._output(self._inputs, draw)
        likelihood = self._likelihood
        if not offers(likelihood, "energy"):
            return self._law(output, draw).log_prob(self._targets)
        normalizer = likelihood.log_normalizer(self._targets) if offers(likelihood, "log_normalizer") else 0
        return -likelihood.energy(output, self._targets) - normalizer

    def _log_joint(self, draw: Variables) -> Tensor:
        total = self._log_likelihood(draw).sum(dtype=wide_dtype(self._targets))
        for name, prior in self._priors.items():
            terms = (
                self._densities[name](draw[name]) if name in self._densities else -prior.energy(draw[name])
            )
            total = total + terms.sum(dtype=wide_dtype(terms))
        return total

    def _simulate(self, inputs: Any, draw: Variables) -> Tensor:
        output = self._output(inputs, draw)
        if offers(self._likelihood, "energy"):
            return self._likelihood.sample(output, None)
        return self._law(output, draw).sample()

    def _for_each(self, draws: Draws, function: Callable[[Variables], Tensor], vectorize: bool) -> Tensor:
        samples = draws.samples
        if not isinstance(samples, dict) or samples.keys() != self._priors.keys():
            raise ValueError(f"draws must come from this posterior, whose variables are {list(self._priors)}")
        return in_blocks(lambda block: {"y": over_draws(function, block, vectorize)}, samples)["y"]

    def _expanded(self, num_chains: int) -> Variables:
        return {name: value.expand(num_chains, *value.shape) for name, value in self._centres.items()}

    def _find_centres(self) -> Variables:
        """The present weights, unless their prior rules them out, and a typical value of each unknown."""
        centres = dict(self._weights)
        for name, law in self._priors.items():
            if not isinstance(law, Distribution):
                continue
            shape = law.batch_shape + law.event_shape
            if name in self._unknowns:
                centres[name] = typical(law)
            elif not checks.broadcasts_to(shape, centres[name].shape):
                raise ValueError(
                    f"prior has shape {tuple(shape)}, which does not broadcast to {name}, {tuple(centres[name].shape)}"
                )
            elif checks.readable(centres[name]) and not self.supports[name].check(centres[name]).all():
                centres[name] = typical(law).expand_as(centres[name])
        return centres

    def _check_likelihood(self) -> None:
        likelihood = self._likelihood
        output = self._output(self._inputs, self._centres)
        if not isinstance(output, Tensor):
            raise ValueError(
                f"network must return one tensor, got {type(output).__name__}; wrap it in a module"
            )
        if offers(likelihood, "energy"):
            if self._unknowns or getattr(likelihood, "hyperpriors", None):
                raise ValueError(
                    "for unknown values, give likelihood as a function, and their priors in unknowns"
                )
            shape = output.shape
            targets = self._targets if self._targets.is_complex() else self._targets.to(output.dtype)
            self._targets = likelihood.check(targets) if offers(likelihood, "check") else targets
        else:
            law = self._law(output, self._centres) if callable(likelihood) else None
            if not isinstance(law, Distribution):
                raise ValueError(
                    "likelihood must be one of torchssim.likelihoods, or a function to a Distribution"
                )
            shape = law.batch_shape + law.event_shape
            support: Any = law.support
            if checks.readable(self._targets) and not support.check(self._targets).all():
                raise ValueError(f"targets must lie in the likelihood's support, {support}")
        if (
            shape != self._targets.shape
        ):  # broadcasting (n, 1) against (n,) would pair every output with every target
            raise ValueError(f"targets must have shape {tuple(shape)}, got {tuple(self._targets.shape)}")


def _by_parameter(prior: Any, weights: Variables) -> dict[str, Any]:
    priors = dict(prior) if isinstance(prior, Mapping) else dict.fromkeys(weights, prior)
    if priors.keys() != weights.keys():
        raise ValueError(f"prior must name exactly the parameters {list(weights)}, got {list(priors)}")
    for law in priors.values():
        if isinstance(law, Distribution):
            continue
        if not offers(law, "energy") or getattr(law, "hyperpriors", None) or getattr(law, "has_atoms", False):
            raise ValueError(
                f"prior must be a Distribution, or a prior with a density and known values; got {law!r}"
            )
    return priors
