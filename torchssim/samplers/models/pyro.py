"""A Pyro model as a target."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from ..._base.bijections import bijection
from ..._base.devices import wide_dtype
from ..._base.distributions import drawing_from, tensors_of
from ..._base.supports import centre, log_density_of, support_of
from ..driver.coordinates import Variables
from ..driver.observed import NamedModel
from ..driver.starts import WIDTH, scattered
from .batching import can_vectorize, over_draws

Site = dict[str, Any]


class PyroModel(NamedModel):
    """The posterior of a Pyro model, called as ``model(*args, **kwargs)``: a target for the samplers.

    The variables are its latent sample sites, which must be continuous and the same in every run. The model is
    written for one chain. ``torch.vmap`` batches it, unless it branches on a variable; chains then take turns.
    It needs the extra ``torchssim[pyro]``.
    """

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        try:
            import pyro
        except ImportError as error:
            raise ImportError("PyroModel needs Pyro: pip install 'torchssim[pyro]'") from error
        if not callable(model):
            raise ValueError(
                f"model must be a function with pyro.sample statements, got {type(model).__name__}"
            )
        self._pyro = pyro
        self._run = lambda: model(*args, **kwargs)
        first, second = self._prior_runs(2)
        self._example = _latent_values(first)
        if not self._example:
            raise ValueError("model has no latent pyro.sample site, so there is nothing to sample")
        if _latent_values(second).keys() != self._example.keys():
            raise ValueError("model must have the same sample sites in every run")
        self._data = {name: site["value"] for name, site in first.items() if _is_data(site)}
        self.shapes = {name: value.shape for name, value in self._example.items()}
        self.supports = {}
        self._moving = set()
        for name in self._example:
            support = support_of(first[name]["fn"])
            if support.is_discrete:
                raise ValueError(f"the site {name!r} is discrete; sum it out, such as with MixtureSameFamily")
            if _same_bounds(support, support_of(second[name]["fn"])):
                self.supports[name] = support
            else:  # its bounds depend on another variable, so the density enforces them
                self._moving.add(name)
        pair = {name: value.expand(2, *value.shape) for name, value in self._example.items()}
        self._vectorize = can_vectorize(self._log_joint, pair)

    def log_prob(self, variables: Variables) -> Tensor:
        return over_draws(self._log_joint, variables, self._vectorize)

    def start(self, num_chains: int) -> Variables:
        if self._moving:
            runs = [_latent_values(sites) for sites in self._prior_runs(num_chains)]
            return {name: torch.stack([run[name] for run in runs]) for name in self._example}
        centres = {
            name: centre(self.supports[name], torch.Size([num_chains, *value.shape]), value)
            for name, value in self._example.items()
        }
        return scattered(centres, dict.fromkeys(centres, WIDTH), self.supports, self.log_prob, lead_ndim=1)

    def observed(self) -> Variables:
        return dict(self._data)

    def log_likelihood(self, variables: Variables) -> Variables:
        def pointwise(draw: Variables) -> Variables:
            return {name: terms for name, terms in self._log_terms(draw).items() if name in self._data}

        return over_draws(pointwise, variables, self._vectorize) if self._data else {}

    def replicate(self, variables: Variables) -> Variables:
        def simulate(draw: Variables) -> Variables:
            sites = self._sites(draw)
            return {name: _like_data(sites[name]).sample() for name in self._data}

        return over_draws(simulate, variables, vectorize=False) if self._data else {}

    def _log_joint(self, draw: Variables) -> Tensor:
        return torch.stack(
            [terms.sum(dtype=wide_dtype(terms)) for terms in self._log_terms(draw).values()]
        ).sum()

    def _log_terms(self, draw: Variables) -> Variables:
        terms = {}
        with self._pyro.validation_enabled(False):  # validation reads values, which vmap forbids
            for name, site in self._sites(draw).items():
                law = site["fn"]
                value = site["value"]
                log_prob = log_density_of(law)(value)
                if name in self._moving or (name in self._data and list(tensors_of(support_of(law)))):
                    log_prob = torch.where(support_of(law).check(value), log_prob, -math.inf)
                terms[name] = self._pyro.distributions.util.scale_and_mask(
                    log_prob, site["scale"], site["mask"]
                )
        return terms

    def _sites(self, draw: Variables) -> dict[str, Site]:
        """The sample sites of one run, in which the variables have these values."""
        poutine = self._pyro.poutine
        trace = poutine.trace(poutine.condition(self._run, data=draw)).get_trace()
        sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
        plates = [name for name, site in sites.items() if poutine.util.site_is_subsample(site)]
        for name in plates:
            plate = sites.pop(name)["fn"]
            if plate.subsample_size is not None and plate.subsample_size < plate.size:
                raise ValueError(f"the plate {name!r} subsamples, but a sampler needs all the data")
        return sites

    @torch.no_grad()
    def _prior_runs(self, count: int) -> list[dict[str, Site]]:
        from pyro.infer.autoguide.initialization import InitMessenger

        with drawing_from(torch.Generator().manual_seed(0)), InitMessenger(_prior_value):
            return [self._sites({}) for _ in range(count)]


def _prior_value(site: Site) -> Tensor:
    """A draw; or for an improper prior, which has none, some point of its support."""
    law = site["fn"]
    try:
        return law.sample()
    except NotImplementedError:
        onto = bijection(law.support)
        return onto(torch.randn(onto.inverse_shape(law.batch_shape + law.event_shape)))


def _latent_values(sites: dict[str, Site]) -> Variables:
    return {name: site["value"] for name, site in sites.items() if not site["is_observed"]}


def _is_data(site: Site) -> bool:
    """Pyro also marks ``deterministic`` and ``factor`` statements as observed."""
    return site["is_observed"] and not (
        site["infer"].get("_deterministic") or site["infer"].get("is_auxiliary")
    )


def _like_data(site: Site) -> Any:
    """The site's distribution, with a copy for each observation, whether or not a plate says so."""
    law = site["fn"]
    value = site["value"]
    return law.expand(
        torch.broadcast_shapes(law.batch_shape, value.shape[: value.ndim - len(law.event_shape)])
    )


def _same_bounds(first: Constraint, second: Constraint) -> bool:
    return all(map(torch.equal, tensors_of(first), tensors_of(second)))
