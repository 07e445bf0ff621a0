"""Metropolis-Hastings with the user's proposal."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._base import checks
from ..._base.devices import wide_dtype
from ..._base.distributions import convert, drawing_from
from ..._base.supports import log_density_of, support_of
from ..._base.tensors import choose, event_sum
from ..driver.base import Sampler, Settings
from ..driver.coordinates import SOLE, Position, Variables, as_variables, map_position
from ..driver.kernel import Info, Kernel, State, Tuning
from ..driver.target import Target
from .base import accept, uniforms


class MetropolisHastings(Sampler):
    """Any proposal q, for continuous or discrete variables:

        x′ ~ q(· | x),   accepted with probability min(1, π(x′)q(x | x′) / π(x)q(x′ | x)).

    Nothing is tuned. Proposals are in the user's own variables, and those outside ``constraints`` are rejected.

    Reference: Hastings (1970), "Monte Carlo sampling methods using Markov chains and their applications",
    https://doi.org/10.1093/biomet/57.1.97.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that are discarded.
        proposal: Maps the position of all chains to q(· | x): a ``Distribution`` that broadcasts to that position,
            or a dict of them for the variables that move. It may instead draw from torch's global generator, and
            return a candidate, if it is symmetric, or else ``(candidate, log q(x | x′) − log q(x′ | x))``. The
            default adds standard normal noise.
        **settings: See :class:`Sampler`.

    Example:
        >>> sampler = MetropolisHastings(500, 100, proposal=lambda x: torch.distributions.LogNormal(x.log(), 1.0))
        >>> sampler(torch.distributions.Gamma(6.0, 2.0), torch.ones(64)).mean.round()
        tensor(3.)
    """

    needs_gradient = transformed = False
    handles = frozenset({"hyperpriors"})

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        proposal: Callable[[Any], Any] | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, **settings)
        if proposal is not None and not callable(proposal):
            raise ValueError(f"proposal must be a function of the position, got {type(proposal).__name__}")
        self.proposal = proposal

    def _continuous_variables(self, target: Target) -> set[str]:
        if self.proposal is None:
            return set()
        x = target.start
        position = target.position(x.clone())
        with drawing_from(torch.Generator("cpu" if x.is_meta else x.device)):
            offer = self.proposal(position)
        offers = _Kernel._by_name(offer[0] if isinstance(offer, tuple) else offer, as_variables(position))
        return {name for name in target.coordinates.discrete if is_continuous(offers.get(name))}

    def kernel(self, target: Target) -> Kernel:
        if self.proposal is None and target.coordinates.discrete:
            raise ValueError(
                "discrete variables need a proposal; if init is not discrete, give it a floating dtype"
            )
        return _Kernel(target, _unit_step if self.proposal is None else self.proposal)


def _unit_step(position: Position) -> Position:
    return map_position(lambda x: x + torch.randn_like(x), position)


class _Kernel(Kernel):
    statistics = ("acceptance", "failure", "outside")

    def __init__(self, target: Target, proposal: Callable[[Any], Any]) -> None:
        super().__init__(target)
        self.proposal = proposal

    def state_at(self, x: Tensor) -> State:
        target = self.target
        inside = self.target.admits(x)
        log_prob = self.compiler(Target.guarded_log_prob, target, choose(inside, x, target.start))
        return {"position": x, "log_prob": torch.where(inside, log_prob, -math.inf)}

    def move(self, state: State, tuning: Tuning, generator: torch.Generator) -> tuple[State, Info]:
        target = self.target
        x = state["position"]
        here = as_variables(target.position(x))
        with drawing_from(generator, x.device):
            offer = self.proposal(target.position(x.clone()))
            offer, correction = offer if isinstance(offer, tuple) else (offer, 0.0)
            offers = self._by_name(offer, here)
            drawn = {
                name: draw(f"the proposal for {name!r}", value, here[name]) for name, value in offers.items()
            }
        if isinstance(correction, Tensor) and correction.shape != target.lead_shape:
            wanted = tuple(target.lead_shape)
            raise ValueError(
                f"the proposal's log-ratio must have shape {wanted}, got {tuple(correction.shape)}"
            )
        proposal = self.state_at(target.coordinates.unconstrain(here | drawn))
        if any(isinstance(value, Distribution) for value in offers.values()):
            possible = choose(proposal["log_prob"].isfinite(), proposal["position"], x)
            correction = correction + self._log_ratio(offers, here, possible)
        return accept(state, proposal, correction, uniforms(target, generator, *target.lead_shape))

    def _log_ratio(self, offers: dict[str, Any], here: Variables, x: Tensor) -> Tensor:
        position = self.target.position(x)
        returns = self._by_name(self.proposal(position), here)
        there = as_variables(position)
        return self._log_density(returns, here) - self._log_density(offers, there)

    def _log_density(self, offers: dict[str, Any], values: Variables) -> Tensor:
        lead_ndim = len(self.target.lead_shape)
        terms = []
        for name, offer in offers.items():
            if isinstance(offer, Distribution):
                entries = _log_prob(_expanded(offer, values[name]), values[name])
                terms.append(event_sum(entries, entries.ndim - lead_ndim, wide_dtype(entries)))
        return torch.stack(terms).sum(0)

    @staticmethod
    def _by_name(offer: Any, variables: Variables) -> dict[str, Any]:
        offers = dict(offer) if isinstance(offer, Mapping) else {SOLE: offer}
        if not set(offers) <= set(variables):
            raise ValueError(
                f"proposal must give a dict with keys among {list(variables)}, got {list(offers)}"
            )
        return offers


def _expanded(distribution: Distribution, value: Tensor) -> Distribution:
    """A copy for each chain and entry, which does not validate: a move may well be impossible to undo."""
    return convert(distribution, lambda x: x).expand(
        value.shape[: value.ndim - len(distribution.event_shape)]
    )


def _log_prob(distribution: Any, value: Tensor) -> Tensor:
    return torch.where(support_of(distribution).check(value), log_density_of(distribution)(value), -math.inf)


def is_continuous(law: Any) -> bool:
    """Whether ``law``, a distribution or a finished draw, gives other values than whole numbers."""
    if isinstance(law, Tensor):
        return law.is_floating_point() and checks.readable(law) and bool((law.frac().abs() > 0).any())
    try:
        return isinstance(law, Distribution) and law.support is not None and not law.support.is_discrete
    except NotImplementedError:
        return False


def draw(name: str, law: Any, value: Tensor) -> Tensor:
    """A tensor like ``value`` from ``law``: a distribution that broadcasts to it, or a draw that was made already."""
    if not (value.is_floating_point() or value.is_complex()) and is_continuous(law):
        raise ValueError(f"{name} is continuous, but init is of {value.dtype}; give it a floating dtype")
    shape = (
        law.batch_shape + law.event_shape if isinstance(law, Distribution) else getattr(law, "shape", None)
    )
    if isinstance(law, Distribution) and checks.broadcasts_to(law.batch_shape + law.event_shape, value.shape):
        try:
            return _expanded(law, value).sample().to(value)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:  # a first torch.compile turns off the distributions' own validation
            raise ValueError(f"{name} cannot be drawn from: {error}") from error
    if isinstance(law, Tensor) and shape == value.shape:
        return law.to(value)
    given = type(law).__name__ if shape is None else f"shape {tuple(shape)}"
    raise ValueError(f"{name} must be a distribution or a tensor of shape {tuple(value.shape)}, got {given}")
