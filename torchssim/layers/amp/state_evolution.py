"""The error that AMP, GAMP and VAMP will have, from a recursion on one number."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..._base import checks
from ..._base.devices import explaining_float64
from ..._base.parameters import Parametrized
from ..._base.precision import full_precision
from ..._base.tensors import abs_square
from ...model import Model
from ...moments.base import Channel, log_normal
from ...moments.quadrature import column, panels
from ...priors.splitting.terms import offers
from ..messages.channels import likelihood_channel
from .amp import AMP, AMPIteration, noise_variance
from .gamp import GAMP
from .system import System, blank_objective
from .vamp import VAMP, VAMPIteration

_FINE = [0.6 * i for i in range(1, 15)]
_COARSE = [1.5, 3.0, 4.5, 6.5]
_LEAST = 1e-14


@explaining_float64("state_evolution")
def state_evolution(
    layer: AMP | GAMP | VAMP,
    model: Model,
    *,
    ratio: Any = None,
    signal: Any = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The mean squared error of an entry after each of ``layer``'s iterations, in the limit of a large problem.

    It holds for a matrix of independent entries or, for VAMP, one with random right singular vectors. It ignores
    damping and the guard on AMP's variance, which change the path and not its end.

    Args:
        layer: The method, with its settings.
        model: Its prior and likelihood must be the same for every entry.
        ratio: Values of M / N to use in place of the operator's own. The matrix then has independent entries, with
            the variance that the operator's have.
        signal: The prior that x really comes from, if it is not the model's. It needs Gaussian noise, and AMP or GAMP.
        dtype: A complex one, for complex signals under a real model.

    Returns:
        The errors, ``(num_layers, *ratio.shape)``, in float64.

    Example:
        >>> import torch, torchssim as ts
        >>> matrix = ts.operators.Matrix(torch.randn(50, 100) / 10)
        >>> model = ts.Model(matrix, ts.likelihoods.Gaussian(1e-5), ts.priors.BernoulliGaussian(p_nonzero=0.1))
        >>> state_evolution(AMP(num_layers=200), model, ratio=[0.2, 0.22])[-1] < 1e-6  # across the phase transition
        tensor([False,  True])
    """
    if type(layer) not in (AMP, GAMP, VAMP) or layer.tune:
        raise ValueError(f"layer must be an AMP, GAMP or VAMP without tune, got {layer!r}")
    with full_precision(), torch.no_grad():
        objective = blank_objective(model, dtype, torch.float64)
        layer._check_pairing(objective)
        iteration: Any = layer._approximator(objective)
        truth = iteration.system
        if signal is not None:
            if isinstance(layer, VAMP) or not objective.data.quadratic:
                raise ValueError("signal needs Gaussian noise of one level, and AMP or GAMP")
            model = Model(model.operator, model.likelihood, signal)
        if signal is not None or not truth.prior.channel.has_evidence:
            source = blank_objective(model, objective.zero.dtype, torch.float64)
            if GAMP()._reason_against(source) is not None:
                raise ValueError(
                    "state evolution needs a prior with moments to draw x from: give one as signal"
                )
            truth = System(source)
        _check_uniform(iteration.system, truth)
        recursion = _Recursion(
            iteration, truth, None if ratio is None else checks.as_floating("ratio", ratio)
        )
        return torch.stack([recursion.step() for _ in range(layer.num_layers)])


def _check_uniform(system: System, truth: System) -> None:
    parts = [term.function for s in (system, truth) for term in s.objective.terms]
    for part in (
        m for p in parts if isinstance(p, nn.Module) for m in p.modules() if isinstance(m, Parametrized)
    ):
        for name, value in part.named_values().items():
            if name not in part.fixed_values and value.ndim > part.has_components:
                raise ValueError(
                    f"state evolution needs one {name} for all entries, got shape {tuple(value.shape)}"
                )
    if (
        not (system.prior.channel.separable and truth.prior.channel.has_evidence)
        or system.objective.batch_shape
    ):
        raise ValueError(
            "state evolution needs a prior on single entries, and an operator without batch axes"
        )
    if not system.data.quadratic and (system.output_zero.is_complex() or system.mode):
        raise ValueError(
            "state evolution needs Gaussian noise of one level for complex values, and for max-sum"
        )


class _Recursion:
    """``error`` is the true error, and ``belief`` the variance that the method reports."""

    def __init__(self, iteration: Any, truth: System, ratio: Tensor | None) -> None:
        self.system: System = iteration.system
        system = self.system
        one = truth.power.new_ones(())
        self.measured = isinstance(iteration, AMPIteration) and iteration.measured
        self.is_vector = isinstance(iteration, VAMPIteration)
        self.ridge = getattr(iteration, "ridge", None)
        if ratio is not None:
            checks.require("ratio", ratio, (ratio > 0) & ratio.isfinite(), "positive")
            self.ridge = None
        self.ratio = system.share * (
            system.output_size / system.size * one if ratio is None else ratio.to(one)
        )
        self.row = system.row_power[0]
        self.signal = truth.prior.channel
        mean, var = (part[0] for part in truth.prior_moments)
        self.power = abs_square(mean) + var
        first = system.prior_moments[0][0]
        self.error = (var + abs_square(mean - first)).expand(self.ratio.shape)
        self.belief = (
            system.prior_moments[1][0].expand(self.ratio.shape)
            if system.prior.channel.has_evidence
            else self.error
        )
        self.nu = self.row * self.belief

    def step(self) -> Tensor:
        if self.is_vector:
            return self._vector_step()
        true, believed = (
            self._total(self.row * v) / (self.ratio * self.row) for v in (self.error, self.belief)
        )
        self.error, self.belief = self._denoise(true, true if self.measured else believed)
        return self.error

    def _vector_step(self) -> Tensor:
        noise = (self._total(self.nu) - self.nu).clamp_min(_LEAST * self.nu)
        if self.system.data.quadratic:
            noise = noise_variance(self.system, {})[0]
        learned, kept = self._shares(noise / (self.system.share * self.belief))
        tau = self.belief * kept / learned
        self.error = self._denoise(tau, tau)[0]
        self.belief = self.error / (1 - self.error / tau).clamp_min(_LEAST)
        self.nu = noise * learned / (self.ratio - learned).clamp_min(_LEAST)
        return self.error

    def _shares(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        if self.ridge is not None:
            learned, kept = self.ridge.shares(shift[..., None])
            return learned[..., 0], kept[..., 0]
        shift = shift * self.system.share / self.row  # the law of Marchenko and Pastur
        linear = shift + self.ratio - 1
        root = (linear.square() + 4 * shift).sqrt()
        kept = torch.where(linear > 0, 2 * shift / (linear + root), (root - linear) / 2)
        return 1 - kept, kept

    def _total(self, nu: Tensor) -> Tensor:
        """One over the mean curvature of the likelihood's evidence: σ² + ν for Gaussian noise."""
        system = self.system
        likelihood = self.system.data.function
        if system.data.quadratic:
            return noise_variance(system, {})[0] + nu
        spread = (self.row * self.power - nu).maximum(1e-10 * nu)
        marks = getattr(likelihood, "thresholds", nu.new_zeros(1)).to(nu)
        p, weights = _line(marks, nu.sqrt(), 7 * spread.sqrt(), _COARSE, 4)
        weights = weights * log_normal(p, spread).exp()
        if offers(likelihood, "outcomes"):
            y, measure = likelihood.outcomes(p, nu)
        else:
            width = (
                nu + system.data.stiffness.clamp_min(_LEAST).reciprocal().minimum(1e4 * self.power)
            ).sqrt()
            offsets, measure = _line(nu.new_zeros(1), nu.sqrt().expand(p.shape), 20 * width, _COARSE, 4)
            y = p + offsets
        channel = likelihood_channel(likelihood, y)
        assert channel is not None
        score = channel.score(*torch.broadcast_tensors(p, nu, y)[:2])
        mass = weights * measure * score.log_evidence.exp()
        return mass.sum((0, 1)) / torch.where(mass > 0, mass * score.slope.square(), 0).sum((0, 1))

    def _denoise(self, true: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        """The error and the mean variance of the estimate, over r = x + N(0, true)."""
        r, weights = self._messages(true)
        truth = self.signal.moments(r, true.expand(r.shape))
        channel = self.system.prior.channel
        matched = channel is self.signal
        x, var = truth[:2] if matched else channel.denoise(r, used.expand(r.shape))
        shares = (truth.log_evidence + weights.log()).softmax(0)
        error, belief = ((shares * part).sum(0) for part in (truth.var + abs_square(x - truth.mean), var))
        return error.maximum(_LEAST * self.power), belief.maximum(_LEAST * self.power)

    def _messages(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        marks = _landmarks(self.signal, variance)
        std = variance.sqrt()
        reach = 40 * self.power.sqrt() + 9 * std + marks.abs().max()
        if not self.system.zero.is_complex():
            return _line(marks, std, reach, _FINE, 16)
        if not marks.any():  # the prior is circular
            radius, weights = _line(marks.real, std, reach, _FINE, 16)
            return radius + 0j, weights * radius.abs()
        (a, first), (b, second) = (
            _line(part.unique(), std / math.sqrt(2), reach / 6, _COARSE, 2)
            for part in ((marks + 0j).real, (marks + 0j).imag)
        )
        return (a[:, None] + 1j * b).flatten(0, 1), (first[:, None] * second).flatten(0, 1)


def _landmarks(channel: Channel, example: Tensor) -> Tensor:
    marks = channel.landmarks()
    return (
        example.new_zeros(1) if marks is None else marks if marks.is_complex() else marks.to(example).unique()
    )


def _line(
    marks: Tensor, std: Tensor, reach: Tensor, near: list[float], num_far: int
) -> tuple[Tensor, Tensor]:
    """A rule on (−reach, reach) that resolves ``std`` around each of the ``marks``."""
    std, reach = torch.broadcast_tensors(std, reach)
    edge = near[-1] * std
    far = edge * (reach / edge).clamp_min(1) ** column([(i + 1) / num_far for i in range(num_far)], std)
    steps = torch.cat([std * column(near, std), far])
    around = marks.reshape(-1, 1, *(1,) * std.ndim) + torch.cat([-steps, 0 * steps[:1], steps])
    even = reach * column([math.copysign((i / 8) ** 2, i) for i in range(-8, 9)], std)
    return panels(torch.cat([around.flatten(0, 1), even]).clamp(-reach, reach))
