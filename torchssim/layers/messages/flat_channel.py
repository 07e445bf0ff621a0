"""A channel on flat vectors, which is how the message-passing layers hold their unknowns."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from ..._base.moved import former_names
from ..._base.tensors import abs_square, event_mean, like, tiny
from ...model.objective import Objective
from ...moments.base import Channel, Moments, Score, divergence
from ...priors.splitting.terms import Term, offers
from ..base import State

_FLAT = 1e6


class FlatChannel:
    """Messages are ``(*batch, entries)``, with a variance for each entry or, as ``(*batch, 1)``, for all.

    Args:
        channel: Works on problems of ``shape``.
        shape: See ``channel``.
        name: With it, EM tunes the channel's values, which the state holds as ``<name>.<value>``.
        rotation: A term with an orthogonal operator, on whose output the channel works.
    """

    def __init__(
        self, channel: Channel, shape: tuple[int, ...], name: str | None = None, rotation: Term | None = None
    ) -> None:
        self.channel = channel
        self.shape = shape
        self.name = name
        self.rotation = rotation
        self.pooled = rotation is not None or not channel.separable
        self._kept = len(shape) + channel.has_components
        # Values that vary over a problem are the user's own knowledge, and stay as they are.
        self.tuned = [
            key
            for key in (channel.tunable if name else ())
            if getattr(channel, key).shape[-self._kept : -1 if channel.has_components else None].numel() == 1
        ]

    def denoise(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's means and variances."""
        shaped, spread = self._inward(mean, variance)
        return self._outward(*self.channel.denoise(shaped, spread))

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        """Those, and the evidence."""
        moments = self.channel.moments(*self._inward(mean, variance))
        return Moments(*self._outward(moments.mean, moments.var), self._flat(moments.log_evidence))

    def score(self, mean: Tensor, variance: Tensor) -> Score:
        """For a likelihood. The curvature may be one for all entries."""
        slope, curvature, log_evidence = self.channel.score(*self._inward(mean, variance))
        uniform = curvature.shape[-len(self.shape) :].numel() == 1
        curvature = curvature.flatten(-len(self.shape)) if uniform else self._flat(curvature)
        return Score(self._flat(slope), curvature, self._flat(log_evidence))

    def divergence(self, mean: Tensor, variance: Tensor) -> Tensor:
        """KL(posterior ‖ channel), per problem."""
        variance = variance.mean(-1, keepdim=True) if self.pooled else variance
        return divergence(self.moments(mean, variance), mean, variance).sum(-1)

    def first_values(self, example: Tensor) -> State:
        """The entries of a state that EM tunes, for flat problems like ``example``."""
        values = {}
        for key in self.tuned:
            value = getattr(self.channel, key)
            last = value.shape[-1:] if self.channel.has_components else ()
            value = value.to(example.dtype) if key.startswith("mean") else value
            values[f"{self.name}.{key}"] = value.expand(*example.shape[:-1], *(1,) * len(self.shape), *last)
        return values

    def given(self, state: State) -> Self:
        """The flat channel with the values that ``state`` holds."""
        if not self.tuned:
            return self
        return self.with_channel(
            self.channel.replace(**{key: state[f"{self.name}.{key}"] for key in self.tuned})
        )

    def with_channel(self, channel: Channel) -> Self:
        """The same flat channel, with another channel of the same kind."""
        return type(self)(channel, self.shape, self.name, self.rotation)

    def snapshot(self) -> Self | None:
        """A copy that later changes to the model cannot reach; ``None`` if the flat channel holds more than tensors."""
        values = vars(self.channel)
        if self.rotation is not None or not all(isinstance(value, Tensor) for value in values.values()):
            return None
        return self.with_channel(
            self.channel.replace(**{key: value.clone() for key, value in values.items()})
        )

    def rescaled(self, gain: Tensor) -> Self:
        """The flat channel for values that are ``gain``, ``(*batch, 1)``, times as large."""
        gain = gain.reshape(*gain.shape[:-1], *(1,) * self._kept)
        changes = {key: getattr(self.channel, key) * gain**power for key, power in self.channel.units.items()}
        return self.with_channel(self.channel.replace(**changes))

    def average(self, value: Tensor) -> Tensor:
        """The mean over each problem of one of the channel's values, as ``(..., 1)``."""
        return self._flat(value).mean(-1, keepdim=True)

    def refit(self, mean: Tensor, variance: Tensor) -> State:
        """One EM update of those values."""
        if not self.tuned:
            return {}
        values = self.channel.refit(*self._inward(mean, variance), len(self.shape))
        return {f"{self.name}.{key}": values[key] for key in self.tuned}

    def final_values(self, state: State) -> dict[str, Tensor]:
        """Those values, with the batch axes and any axis of components."""
        keys = [f"{self.name}.{key}" for key in self.tuned]
        first = -self._kept
        return {key: state[key].squeeze(tuple(range(first, first + len(self.shape)))) for key in keys}

    def entry(self, index: int) -> "FlatChannel":
        """The flat channel of one entry."""
        channel = self.channel.select(lambda value: self._flat(value)[..., index : index + 1])
        return _OneOfAll(self, index) if channel is None else FlatChannel(channel, (1,))

    def first_message(self, example: Tensor, power: Tensor) -> Tensor:
        """The variance of a message at zero that leaves a prior as it is, given the size ``power`` of E|x|².

        Where the prior is flat, or known only by its estimates, that size stands in.
        """
        if not self.channel.has_evidence:
            return power
        with torch.no_grad():
            proper = self.denoise(torch.zeros_like(example), _FLAT * power)[1] < 0.01 * _FLAT * power
        return torch.where(proper, _FLAT * power, power)

    def unobserved(self, example: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """A prior's own means and variances: as ``(*batch, 1)`` if all entries are alike, which is far cheaper."""
        values = vars(self.channel).values()
        if (
            all(isinstance(v, Tensor) and v.ndim <= self.channel.has_components for v in values)
            and not self.pooled
        ):
            zero = example[..., :1]
            if self.channel.is_centred:
                return zero, self.channel.own_variance().expand(zero.shape)
            one = FlatChannel(self.channel, (1,))
            return one.denoise(zero, one.first_message(zero, power))
        return self.denoise(example, self.first_message(example, power))

    def _inward(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        if self.pooled:
            variance = variance.mean(-1, keepdim=True)
        if len(self.shape) == 1 and self.rotation is None:
            return mean, variance
        spread = variance.unflatten(-1, self.shape if variance.shape[-1] > 1 else (1,) * len(self.shape))
        if self.rotation is None or self.rotation.operator is None:
            return mean.unflatten(-1, self.shape), spread
        return self.rotation.apply(mean.unflatten(-1, self.rotation.operator.input_shape)), spread

    def _outward(self, mean: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        if self.rotation is None:
            return self._flat(mean), self._flat(var)
        x = self.rotation.adjoint(mean).flatten(-self.rotation.input_ndim)
        return x, self._flat(var).mean(-1, keepdim=True).expand(x.shape)

    def _flat(self, value: Tensor) -> Tensor:
        if len(self.shape) == 1 and value.shape[-1:] == self.shape:
            return value
        batch = value.shape[: max(0, value.ndim - len(self.shape))]
        return value.expand(*batch, *self.shape).reshape(*batch, math.prod(self.shape))


class _OneOfAll(FlatChannel):
    """Foreign code cannot be sliced, so it works on every entry, and one is kept."""

    def __init__(self, whole: FlatChannel, index: int) -> None:
        vars(self).update(vars(copy.copy(whole)))
        self._whole = whole
        self._index = index

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        parts = self._whole.moments(mean.expand(*mean.shape[:-1], math.prod(self.shape)), variance)
        return Moments(*(part[..., self._index : self._index + 1] for part in parts))

    def denoise(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.moments(mean, variance)[:2]


def event_shape(term: Term) -> tuple[int, ...]:
    """The shape of the values that a term's function sees, in one problem."""
    return tuple(term.zero.shape[term.zero.ndim - term.ndim :])


def output_power(objective: Objective) -> Tensor:
    """About E|z|² by the data alone, as ``(*batch, 1)``."""
    data = objective.data
    power = data.stiffness.masked_fill(data.stiffness <= 0, 1).reciprocal()
    if offers(data.function, "guess"):
        power = power + event_mean(abs_square(data.function.guess(data.y)), data.ndim)
    return power.expand(objective.batch_shape).unsqueeze(-1)


def input_power(objective: Objective, row_power: Tensor) -> Tensor:
    """About E|x|² by the data and by the prior, for an operator whose rows have this squared norm."""
    return plus_prior_power(objective, output_power(objective) / row_power.clamp_min(tiny(row_power)))


def plus_prior_power(objective: Objective, power: Tensor) -> Tensor:
    """``power``, ``(*batch, 1)``, plus about the variance of each prior that states one."""
    for term in objective.priors:
        power = power + term.stiffness.masked_fill(term.stiffness <= 0, math.inf).reciprocal().unsqueeze(-1)
    return like(power, objective.zero)


__getattr__ = former_names(__name__)
