"""Groups of factors as factorised EP sees them: messages ``(*batch, factors, arity)`` in, moments out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._base.tensors import abs_square, like
from ...graphs.continuous import ContinuousProblem, Group
from ...model.objective import Objective
from ...moments.base import Channel, Moments, in_float64
from ...moments.cubature import has_valley, joint_moments
from ...priors.composite import parts_of
from ...priors.scalar_density import in_own_precision
from ...priors.splitting.terms import Term
from ..messages.channels import likelihood_channel, posterior_channel
from ..messages.flat_channel import FlatChannel
from .factors import factors_of, widened
from .sites import Site


class Cliques(ABC):
    """Attributes:
    variables: ``(factors, arity)``.
    first: The sites to start from, if the factors are a prior.
    """

    first: Site | None = None
    compilable = False

    def __init__(self, variables: Tensor, power: float, scopes: Callable[[], list[list[int]]]) -> None:
        self.variables = variables
        self.power = power
        self._scopes = scopes

    @abstractmethod
    def tilted(self, cavity: Site, marginal: Site) -> Moments:
        """Each variable's moments under cavity × factor, and each factor's log-evidence."""

    def is_unresolved(self, cavity: Site, tilted: Moments) -> Tensor | bool:
        """Per problem, whether ``tilted`` may have missed a part of some factor."""
        return False

    def rounds(self) -> list[Tensor]:
        """Masks ``(factors, 1)`` of factors that share no variable: updating those at once is updating them in turn."""
        taken: dict[int, set[int]] = {}
        colors = []
        for scope in self._scopes():
            used = set().union(*(taken.setdefault(variable, set()) for variable in scope))
            colors.append(next(color for color in range(len(used) + 1) if color not in used))
            for variable in scope:
                taken[variable].add(colors[-1])
        listed = torch.tensor(colors or [0], device=self.variables.device)[:, None]
        return [listed == color for color in range(max(colors, default=0) + 1)]


class Unary(Cliques):
    """A prior."""

    def __init__(self, variables: Tensor, flat_channel: FlatChannel, power: float, first: Site) -> None:
        super().__init__(variables, power, list)
        self.flat_channel = flat_channel
        self.first = Site(*(part[..., None] for part in first))
        self.compilable = flat_channel.channel.compilable
        self._first_var = 1 / first.precision

    def tilted(self, cavity: Site, marginal: Site) -> Moments:
        mean, var = (part[..., 0] for part in cavity.moments())
        moments = self.flat_channel.moments(mean, var)
        spread = moments.var.maximum(1e-6 * var.minimum(self._first_var))
        return Moments(moments.mean[..., None], spread[..., None], moments.log_evidence)


class Linear(Cliques):
    """Factors on weighted sums of their variables."""

    def __init__(
        self, variables: Tensor, weights: Tensor, flat_channel: FlatChannel, power: float, scopes: Any
    ) -> None:
        super().__init__(variables, power, scopes)
        self.weights = weights
        self.squares = abs_square(weights)
        self.flat_channel = flat_channel
        self.compilable = flat_channel.channel.compilable

    def tilted(self, cavity: Site, marginal: Site) -> Moments:
        mean, var = cavity.moments()
        z = (self.weights * mean).sum(-1)
        spread = (self.squares * var).sum(-1)
        spread = spread + 1e-20 * spread.detach().amax(-1, keepdim=True) + 1e-200
        moments = self.flat_channel.moments(z, spread)
        share = self.squares * var / spread[..., None]
        kept = (1 - share).relu() + share * (moments.var / spread)[..., None]
        correction = var * self.weights.conj() * ((moments.mean - z) / spread)[..., None]
        return Moments(mean + correction, var * kept.clamp_min(1e-14), moments.log_evidence)


class General(Cliques):
    """A user's own function."""

    def __init__(self, group: Group, variables: Tensor, power: float) -> None:
        super().__init__(variables, power, lambda: group.scopes)
        self.function = in_own_precision(group.function, group.function)

    def tilted(self, cavity: Site, marginal: Site) -> Moments:
        moments = joint_moments(
            lambda x: self.power * self.function(x), *cavity.moments(), *marginal.moments()
        )
        return moments._replace(var=moments.var.maximum(1e-6 / marginal.precision))

    def is_unresolved(self, cavity: Site, tilted: Moments) -> Tensor | bool:
        if self.variables.shape[-1] == 1:
            return False
        return has_valley(lambda x: self.power * self.function(x), *cavity.moments(), tilted.mean).any(-1)


def of_posterior(objective: Objective, power: float) -> list[Cliques]:
    """The priors, then the likelihood."""
    size = objective.zero.shape[-objective.ndim :].numel()
    everything = torch.arange(size, device=objective.zero.device)
    groups: list[Cliques] = []
    for group in reversed(factors_of(objective, power)):
        matrix = group.rows.matrix
        if matrix is None:
            groups.append(Unary(everything[:, None], group.flat_channel, group.power, group.first))
        else:
            count = matrix.shape[-2]
            scopes = lambda count=count: [[0]] * count  # noqa: E731
            groups.append(
                Linear(everything.expand(count, -1), matrix, group.flat_channel, group.power, scopes)
            )
    return groups


def of_graph(problem: ContinuousProblem, power: float) -> tuple[list[Cliques], Tensor]:
    """The graph's groups, and an x of zeros with all the batch axes that they have."""
    groups: list[Cliques] = []
    zero = in_float64(problem.zero)
    batches = [problem.zero.shape[:-1]]
    for group, y in zip(problem.groups, problem.observations, strict=True):
        variables = group.variables.to(zero.device)
        local = zero[..., variables]
        if group.kind == "general":
            groups.append(General(group, variables, power))
            with torch.no_grad():
                value = groups[-1].function(local + 1)  # type: ignore[attr-defined]
            if (
                not isinstance(value, Tensor)
                or value.ndim < local.ndim - 1
                or value.shape[-1] != len(variables)
            ):
                raise ValueError(
                    f"log_potential must map (..., {len(variables)}, k) to (..., {len(variables)})"
                )
            batches.append(value.shape[:-1])
            continue
        channel = _channel(group, in_float64(y), local[..., 0])
        whole = FlatChannel(channel, (len(variables),))
        raised = channel.raised(power)
        flat_channel = whole.with_channel(raised)
        own = 1.0 if raised is channel else power
        if group.kind == "prior":
            flat = whole.first_message(local[..., 0], like(1e2, zero).reshape(1))
            groups.append(Unary(variables, flat_channel, own, Site.of(*whole.denoise(local[..., 0], flat))))
        else:
            weights = like(group.weights, zero)
            weights = weights.expand(*weights.shape[:-2], *variables.shape)
            groups.append(Linear(variables, weights, flat_channel, own, lambda group=group: group.scopes))
            batches.append(weights.shape[:-2])
        with torch.no_grad():
            batches.append(whole.denoise(local[..., 0], torch.ones_like(local[..., 0]))[0].shape[:-1])
    return groups, problem.zero.expand(*torch.broadcast_shapes(*batches), -1)


def _channel(group: Group, y: Tensor, local: Tensor) -> Channel:
    if group.kind == "linear":
        channel = likelihood_channel(group.function, y)
    else:
        terms = [Term(*part, local, 1) for part in parts_of(group.function, local.shape[-1:])]
        channel = posterior_channel(terms) if all(term.operator is None for term in terms) else None
    if channel is None:
        raise ValueError(f"{type(group.function).__name__} has no moments for single entries")
    return widened(channel)
