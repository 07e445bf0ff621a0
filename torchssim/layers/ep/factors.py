"""A posterior's terms as groups of factors, each on one entry of an operator's output."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base.tensors import abs_square, tiny
from ...model.objective import Objective
from ...moments.base import Channel, Moments, in_float64
from ...priors.splitting.terms import Term
from ..messages.channels import likelihood_channel, posterior_channel
from ..messages.flat_channel import FlatChannel, event_shape, input_power, output_power
from ..messages.gaussian import Rows
from .sites import Site

_SHARPEST = 1e-6


def channels_of(objective: Objective) -> list[tuple[Term, Channel | None]]:
    """The likelihood's, then the priors'. Those on x itself share one if they can."""
    plain = [term for term in objective.priors if term.operator is None]
    joint = posterior_channel(plain) if plain else None
    apart = [term for term in objective.priors if joint is None or term.operator is not None]
    pairs = [(objective.data, likelihood_channel(objective.data.function, objective.data.y))]
    return (
        pairs + ([(plain[0], joint)] if joint else []) + [(term, posterior_channel([term])) for term in apart]
    )


def moments_objection(objective: Objective, power: float) -> str | None:
    """Why EP cannot treat the model."""
    for term, channel in channels_of(objective):
        if channel is None or not (channel.separable and channel.has_evidence):
            return f"{term.name} has no moments for single entries"
        if power != 1 and term.zero.is_complex():
            return "power needs real values"
    return None


def widened(channel: Channel) -> Channel:
    """``channel`` with its own values in float64."""
    values = {name: in_float64(value) for name, value in vars(channel).items() if isinstance(value, Tensor)}
    return channel.replace(**values)


@dataclass
class Factors:
    """One term.

    Attributes:
        whole: The channel of the factors themselves, and ``flat_channel`` that of their ``power``.
        first: The sites to start from.
    """

    term: Term
    rows: Rows
    whole: FlatChannel
    flat_channel: FlatChannel
    power: float
    first: Site
    is_prior: bool

    @property
    def weak(self) -> Tensor:
        """A precision that hardly matters."""
        return self.first.precision / 100

    def tilted(
        self, cavity: Site, index: int | None = None, flat_channel: FlatChannel | None = None
    ) -> Moments:
        """The moments of the factors, or of one, times the cavity."""
        mean, var = cavity.moments()
        moments = (flat_channel or self.flat_channel).moments(mean, var)
        if not self.is_prior:
            return moments._replace(var=moments.var.maximum(_SHARPEST**2 * var))
        # A prior with atoms can be certain, which no Gaussian is.
        first = self.first.precision if index is None else self.first.precision[..., index : index + 1]
        return moments._replace(var=moments.var.maximum(_SHARPEST * var.minimum(1 / first)))


def factors_of(objective: Objective, power: float) -> Sequence[Factors]:
    """The likelihood's, then the priors'."""
    groups: list[Factors] = []
    for term, channel in channels_of(objective):
        assert channel is not None
        channel = widened(channel)
        rows = Rows(term, objective.zero)
        whole = FlatChannel(channel, event_shape(term))
        raised = channel.raised(power)
        if term is objective.data:
            assert rows.matrix is not None
            row_power = abs_square(rows.matrix).sum(-1).mean(-1, keepdim=True).clamp_min(tiny(objective.zero))
            size = input_power(objective, row_power).double()
            spread = output_power(objective).double().maximum(row_power * size)
            first = Site((1e-3 / spread).expand(rows.zero.shape), rows.zero)
        else:
            mean, var = whole.denoise(rows.zero, whole.first_message(rows.zero, size))
            first = Site.of(mean, var.maximum(1e-12 * size))
        own = 1.0 if raised is channel else power
        groups.append(
            Factors(term, rows, whole, whole.with_channel(raised), own, first, term is not objective.data)
        )
    return groups


def positive_variance(var: Tensor) -> tuple[Tensor, Tensor]:
    """A row of zeros has no variance, and its site no effect. Returns a stand-in for it, and which rows count."""
    largest = var.detach().amax(-1, keepdim=True)
    counts = ~(var <= 1e-30 * largest)
    return torch.where(counts, var, 1e-20 * largest + 1e-200), counts
