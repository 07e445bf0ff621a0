"""A generalised linear model on flat vectors: what the AMP family iterates on."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import abs_square, complex_dtype, eps, event_norm, like, num_components, probe, tiny
from ..._base.tracing import cached_property
from ...likelihoods import Quantized
from ...model import Model, objective_of
from ...model.objective import Objective
from ...moments.base import Channel
from ...operators import Diagonal, Identity, Mask, Matrix, Operator
from ...priors.splitting.terms import offers
from ..base import State
from ..messages.channels import likelihood_channel, mode_channel, posterior_channel
from ..messages.flat_channel import FlatChannel, event_shape, output_power, plus_prior_power
from . import units

_PROBE_ENTRIES = 2**16
_MAX_EXACT = 256


def as_tune(tune: str | Sequence[str]) -> tuple[str, ...]:
    """The parts of a model that EM tunes."""
    parts = (tune,) if isinstance(tune, str) or not isinstance(tune, Sequence) else tuple(tune)
    return tuple(checks.one_of("tune", part, ("prior", "likelihood")) for part in parts)


def blank_objective(
    model: Model, dtype: torch.dtype | None = None, precision: torch.dtype | None = None
) -> Objective:
    """The objective for a y of zeros, which is complex if ``dtype`` or a part of the model is."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {type(model).__name__}")
    tensors = [*model.parameters(), *model.buffers()]
    device = next((tensor.device for tensor in tensors if tensor.device.type != "cpu"), None)
    y = model.operator(
        torch.zeros(model.operator.input_shape, dtype=precision or model.operator.dtype, device=device)
    )
    if (dtype is not None and dtype.is_complex) or any(tensor.is_complex() for tensor in tensors):
        y = y.to(complex_dtype(y))
    return objective_of(model(y.detach()))


def prior_channel(objective: Objective, mode: bool) -> Channel | None:
    """Of priors on x, or of one prior on an orthogonal transform of it."""
    terms = objective.priors
    if not (all(term.operator is None for term in terms) or (len(terms) == 1 and terms[0].direct)):
        return None
    return mode_channel(terms) if mode else posterior_channel(terms)


def _channels(
    objective: Objective, mode: bool, prior: Channel | None
) -> tuple[Channel | None, Channel | None]:
    """The prior's channel, unless ``prior`` takes its place, and the likelihood's."""
    key = ("channels", mode)
    if key not in objective.derived:
        output = likelihood_channel(objective.data.function, objective.data.y, mode)
        objective.derived[key] = prior_channel(objective, mode), output
    own, output = objective.derived[key]
    return prior or own, output


def objection(
    objective: Objective, mode: bool, tune: Sequence[str], prior: Channel | None = None
) -> str | None:
    """Why the model has no :class:`System`."""
    prior, output = _channels(objective, mode, prior)
    wanted = "no prox" if mode else "no moments"
    names = {"prior": " + ".join(term.name for term in objective.priors), "likelihood": objective.data.name}
    if prior is None:
        return f"{names['prior']} has {wanted} on x itself, or on an orthogonal transform of it"
    if output is None:
        return f"{names['likelihood']} has {wanted}"
    for part, channel, term in (
        ("prior", prior, objective.priors[0]),
        ("likelihood", output, objective.data),
    ):
        if part in tune and isinstance(term.function, Quantized) and not term.function.has_grad:
            return "EM cannot raise a noise level from zero; start Quantized with a positive std"
        if part in tune and not FlatChannel(channel, event_shape(term), part).tuned:
            return f"EM has nothing to tune in {names[part]}; leave {part!r} out of tune"
    return None


def probes(example: Tensor, ndim: int) -> Tensor:
    """Unit vectors b along a new first axis, whose mean of bᵀGb estimates the mean eigenvalue of G.

    For small problems they are a basis, and the estimate is exact.
    """
    event = example.shape[example.ndim - ndim :]
    size = event.numel()
    if size <= _MAX_EXACT:
        vectors = torch.eye(size, dtype=example.dtype, device=example.device)
    else:
        vectors = probe(example.new_empty(min(32, math.ceil(_PROBE_ENTRIES / size)), size)).sgn() / math.sqrt(
            size
        )
    return vectors.reshape(-1, *(1,) * (example.ndim - ndim), *event)


def squared(operator: Operator | None) -> Operator | None:
    """The operator whose entries are |a|², if those are at hand."""
    if type(operator) is Matrix:
        return operator.replace(matrix=abs_square(operator.matrix))
    if type(operator) is Diagonal:
        return operator.replace(diagonal=abs_square(operator.diagonal))
    return operator if type(operator) in (Identity, Mask) else None


class System:
    """z = Ax, with a flat channel for the prior and one for the likelihood.

    Attributes:
        share: 2 if a real x has a complex z, so that each measurement counts twice; else 1.
        row_power: The mean squared norm of a row, as ``(..., 1)``.
        output_power: About E|z|², by the data, and ``power`` about E|x|²; both as ``(*batch, 1)``.
        floor: The least variance of an entry of x that its precision resolves.
    """

    def __init__(
        self, objective: Objective, mode: bool = False, tune: Sequence[str] = (), prior: Channel | None = None
    ) -> None:
        self.objective = objective
        self.data = data = objective.data
        self.mode = mode
        first = objective.priors[0]
        self.zero = objective.zero.flatten(-objective.ndim)
        self.output_zero = data.zero.flatten(-data.ndim)
        self.size = self.zero.shape[-1]
        self.output_size = self.output_zero.shape[-1]
        self._shape = tuple(objective.zero.shape[-objective.ndim :])
        self._output_shape = event_shape(data)
        self.share = num_components(self.output_zero) / num_components(self.zero)
        prior, output = _channels(objective, mode, prior)
        assert prior is not None and output is not None
        rotation = (
            first if first.operator is not None and first.direct and len(objective.priors) == 1 else None
        )
        shape = self._shape if rotation is None else event_shape(first)
        self.prior = FlatChannel(prior, shape, "prior" if "prior" in tune else None, rotation)
        self.output = FlatChannel(output, self._output_shape, "likelihood" if "likelihood" in tune else None)
        self.squared = squared(data.operator)
        self.row_power = self._row_power().clamp_min(tiny(self.zero))
        self.output_power = output_power(objective)
        self.power = plus_prior_power(objective, self.output_power / self.row_power)
        self.compilable = prior.compilable and output.compilable
        if tune:
            self._take_units_from_data()
        size = (self.output_power / self.row_power).minimum(self.power)
        self._first = (
            self.prior.unobserved(self.zero, self.power) if prior.has_evidence else (self.zero, size)
        )
        second_moment = (abs_square(self._first[0]) + self._first[1]).mean(-1, keepdim=True)
        self.floor = size.minimum(second_moment).detach().clamp_min(tiny(size)) * eps(self.zero) ** 2

    def forward(self, x: Tensor) -> Tensor:
        """Ax."""
        if len(self._shape) == len(self._output_shape) == 1:
            return self.data.apply(x)
        return self.data.apply(x.unflatten(-1, self._shape)).flatten(-len(self._output_shape))

    def adjoint(self, z: Tensor) -> Tensor:
        """Aᵀz."""
        return self.data.adjoint(z.unflatten(-1, self._output_shape)).flatten(-len(self._shape))

    def spread(self, variance: Tensor, by_entry: bool) -> Tensor:
        """|A|² times the variances of x, or its mean."""
        if not by_entry or self.squared is None:
            return self.row_power * variance.mean(-1, keepdim=True)
        full = variance.expand(self.zero.shape).unflatten(-1, self._shape)
        return self.squared.forward(full).flatten(-len(self._output_shape))

    def gather(self, precision: Tensor, by_entry: bool) -> Tensor:
        """The transpose of :meth:`spread`."""
        if not by_entry or self.squared is None:
            return self.row_power * (self.output_size / self.size) * precision.mean(-1, keepdim=True)
        full = precision.expand(self.output_zero.shape).unflatten(-1, self._output_shape)
        return self.squared.adjoint(full).flatten(-len(self._shape))

    @cached_property
    def prior_moments(self) -> tuple[Tensor, Tensor]:
        """The prior's means and variances; for one that is known by its estimates, a guess at them."""
        if self.prior.channel.has_evidence:
            return self._first[0].expand(self.zero.shape), self._first[1].maximum(self.floor).expand(
                self.zero.shape
            )
        return self.zero, (self.output_power / self.row_power).expand(self.zero.shape)

    def start(self, init: Tensor | None) -> tuple[Tensor, Tensor]:
        """The first means, which ``init`` may give, and their variances."""
        mean, var = self.prior_moments
        if init is not None:
            zero = self.objective.zero
            mean = checks.as_start("init", init, zero).expand_as(zero).flatten(-self.objective.ndim)
        return mean.expand_as(self.zero), var

    def first_values(self) -> State:
        """The entries of a state that EM tunes."""
        return self.prior.first_values(self.zero) | self.output.first_values(self.output_zero)

    def final_values(self, state: State) -> dict[str, Tensor]:
        """What EM has found."""
        return self.prior.final_values(state) | self.output.final_values(state)

    def objective_at(self, x: Tensor) -> Tensor | None:
        """The model's energy, if it has one."""
        if not all(term.has_energy for term in self.objective.terms) or self.objective.needs:
            return None
        return self.objective.energy(x.unflatten(-1, self._shape))

    def judge(self, x: Tensor, residual: Tensor, previous: State, state: State) -> Tensor:
        """``residual``, raised by any change of tuned values, and infinite for problems that have blown up.

        Those explain the data worse than the prior's mean does, and either lie further out than prior and data
        allow, or swing by more than their own size.
        """
        for key in self.final_values(state):
            old, new = (values[key].flatten(residual.ndim).abs() for values in (previous, state))
            scale = self.power.sqrt() if "mean" in key else new.amax(-1, keepdim=True)
            residual = residual.maximum(((new - old).abs() / scale).amax(-1))
        mean, var = self._first if self.prior.channel.has_evidence else self.prior_moments
        z = self.forward(x)
        is_centred = self.prior.channel.is_centred or not self.prior.channel.has_evidence
        if is_centred and self.data.quadratic and checks.readable(z):  # the usual case is decided at once
            y = self.data.y.flatten(-self.data.ndim)
            if (event_norm(z - y, 1) < event_norm(y, 1)).all():
                return residual
        if mean.shape[-1] == 1:  # one product serves all problems
            first = mean * self.forward(self.zero.new_ones(self.size))
        else:
            first = self.forward(mean.expand_as(self.zero))
        allowed = self.spread(var, False) + self.output_power + abs_square(first).mean(-1, keepdim=True)
        blown = abs_square(z - first).mean(-1) > 2 * allowed[..., 0]
        if offers(self.data.function, "energy"):
            now, before = (self.data.energy(part.unflatten(-1, self._output_shape)) for part in (z, first))
            blown = blown & ~((now <= before) & now.isfinite())
            if self.data.quadratic:
                blown = blown | ((residual > 1) & (now > 1.5 * before + 2 * self.output_size))
        return torch.where(blown, math.inf, residual)

    def _take_units_from_data(self) -> None:
        """Scale the values that EM starts from, and the sizes that were derived from them."""
        noise = units.noise_power(self.output)
        if noise is None:
            return
        y = self.data.y.flatten(-self.data.ndim).expand(self.output_zero.shape)
        mean, var = self.prior.unobserved(self.zero, self.power)
        signal = None
        if units.is_scalable(self.prior):
            center = self.forward(mean.expand_as(self.zero))
            signal = abs_square(center).mean(-1, keepdim=True) + self.spread(var, False)
        signal_gain, noise_gain = units.gains(y, signal, noise, units.is_scalable(self.output))
        if signal is not None:
            self.prior = self.prior.rescaled(signal_gain.sqrt())
        if units.is_scalable(self.output):
            self.output = self.output.rescaled(noise_gain.sqrt())
        self.output_power = abs_square(y).mean(-1, keepdim=True) + noise_gain * noise
        self.power = self.output_power / self.row_power + signal_gain * var.mean(-1, keepdim=True)

    def _row_power(self) -> Tensor:
        data = self.data
        zero = self.objective.zero
        if type(self.squared) is Matrix and self.squared.pattern is None:
            return like(self.squared.matrix, zero).sum(-1).mean(-1, keepdim=True)
        if self.squared is not None:
            rows = self.squared.forward(zero.real.new_ones(self._shape))
            return rows.flatten(-data.ndim).mean(-1, keepdim=True)
        if self.output_size < self.size and self.share == 1:  # the smaller side has the evener spectrum
            images = data.adjoint(probes(data.zero, data.ndim)).flatten(-len(self._shape))
            return abs_square(images).sum(-1, keepdim=True).mean(0)
        images = data.apply(probes(zero, len(self._shape))).flatten(-data.ndim)
        return abs_square(images).mean(-1, keepdim=True).mean(0) * self.size
