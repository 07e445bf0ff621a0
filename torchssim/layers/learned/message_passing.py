"""Learned AMP and learned VAMP."""

import copy
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import like
from ...model import Model, Posterior
from ...model.objective import Objective
from ...moments.base import Channel, Moments
from ...priors.composite import parts_of
from ...priors.splitting.terms import Term
from ..amp.amp import AMP, AMPIteration
from ..amp.ridge import SOLVERS, make_ridge
from ..amp.system import System
from ..amp.vamp import VAMP, VAMPIteration
from ..base import Iteration, State, Verdict
from ..messages.approximation import Approximation
from ..messages.channels import ScaledThreshold, likelihood_channel, posterior_channel
from .base import BackProjection, LearnedLayer, back_project, trainable

Inner = TypeVar("Inner", bound=AMPIteration | VAMPIteration)


@dataclass(frozen=True)
class _Adjusted(Channel):
    """``base``, told that the variance is ``inflation`` times larger, with its estimate times ``gain``.

    The variance that comes back is still that of the message times the estimate's slope.
    """

    base: Channel
    inflation: Tensor
    gain: Tensor
    has_evidence = False

    def denoise(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        x, var = self.base.denoise(mean, self.inflation * variance)
        return self.gain * x, self.gain / self.inflation * var

    def moments(self, mean: Tensor, variance: Tensor) -> Moments:
        return Moments(*self.denoise(mean, variance), variance)


class _Unrolled(Iteration[Approximation]):
    """Starts as the classical iteration does, and runs another copy of it in each layer.

    The free energy is that of the first layer's prior and likelihood, without adjustments, at the last messages.
    """

    def __init__(self, first: AMPIteration | VAMPIteration, layers: list[Any]) -> None:
        self.first = first
        self.layers = layers
        self.batch_shape = first.batch_shape

    def at(self, layer: int) -> Iteration[Approximation]:
        return self.layers[layer]

    def start(self, init: Tensor | None) -> State:
        return self.first.start(init)

    def step(self, state: State) -> State:
        return self.layers[-1].step(state)

    def residual(self, previous: State, state: State) -> Tensor:
        return self.first.residual(previous, state)

    def position(self, state: State) -> Tensor:
        return self.first.position(state)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        result = self.layers[-1].result(state, verdict)
        if not self.first.system.prior.channel.has_evidence:
            return result
        return replace(result, free_energy=self.first.result(state, verdict).free_energy)


def _with_channels(
    iteration: Inner, prior: Channel, inflation: Tensor, gain: Tensor, output: Channel | None = None
) -> Inner:
    clone = copy.copy(iteration)
    zero = iteration.system.zero
    system = clone.system = copy.copy(iteration.system)
    pooled = system.prior.pooled
    system.prior = system.prior.with_channel(
        _Adjusted(prior, like(inflation, zero).exp(), like(gain, zero).exp())
    )
    system.prior.pooled = pooled
    system.output = system.output if output is None else system.output.with_channel(output)
    return clone


def _channel(prior: Any, objective: Objective) -> Channel:
    shape = tuple(objective.zero.shape[-objective.ndim :])
    channel = posterior_channel(
        [Term(*part, objective.zero, objective.ndim) for part in parts_of(prior, shape)]
    )
    assert channel is not None
    return channel


class _ProjectedAMP(AMPIteration):
    matrix: Tensor

    def back_project(self, residual: Tensor) -> Tensor:
        return back_project(self.matrix, residual, self.system.zero)


class LearnedAMP(LearnedLayer[Approximation]):
    """:class:`AMP` with a learned matrix in place of Aᵀ, and in each layer a learned threshold, or level of noise for
    the prior, and a learned gain. It starts as ``AMP(threshold=threshold, variance_from="residual")``.

    It keeps a trainable copy of the model's prior, and uses the operator and y of the problem it is called on. Its
    ``var`` is the noise level times the slope of the estimate, which training on the error alone does not calibrate.

    Reference: Borgerding, Schniter and Rangan (2017), "AMP-inspired deep networks for sparse linear inverse problems",
    https://arxiv.org/abs/1612.01183.

    Args:
        model: Gives the first weights.
        num_layers: The depth.
        threshold: If given, soft-threshold, at first at this many standard deviations, instead of using the prior.
        tied: Whether all layers share the matrix and the prior.
        gradient: ``"unroll"`` or ``"checkpoint"``.
        progress: Whether to draw a bar.
    """

    def __init__(
        self,
        model: Model,
        num_layers: int = 6,
        *,
        threshold: float | None = None,
        tied: bool = True,
        gradient: str = "unroll",
        progress: bool | None = None,
    ) -> None:
        super().__init__(model, num_layers, tied, gradient, progress)
        self.threshold = None if threshold is None else checks.positive("threshold", threshold)
        objective = self._blank(model)
        with torch.no_grad():
            gain = 1 / AMP(threshold=self.threshold)._approximator(objective).column_power
        self.matrices = self._copies(BackProjection(objective, gain))
        self.priors = self._copies(trainable(model.prior, gain)) if threshold is None else None
        self.log_doubt, self.log_gain = (self._per_layer(gain.new_zeros(())) for _ in range(2))

    def objection(self, problem: Any) -> str | None:
        return AMP(threshold=self.threshold).objection(problem)

    def iteration(self, problem: Any) -> Iteration[Approximation]:
        if self.priors is not None and isinstance(problem, Posterior):
            problem = Posterior(problem.operator, problem.likelihood, self.priors[0], problem.y)
        objective = self._objective(problem)
        fixed = None if self.threshold is None else ScaledThreshold(like(self.threshold, objective.zero))
        first = _ProjectedAMP(System(objective, prior=fixed), "residual", 0.0)
        layers = []
        first.keeps_its_prior = False
        matrices = [module.matrix(objective.zero) for module in self.matrices] * self.depth  # type: ignore[operator]
        for layer in range(self.num_layers):
            own = (
                first.system.prior.channel
                if self.priors is None or self.tied
                else _channel(self.priors[layer], objective)
            )
            layers.append(_with_channels(first, own, self.log_doubt[layer], self.log_gain[layer]))
            layers[-1].matrix = matrices[layer]
        return _Unrolled(first, layers)


class LearnedVAMP(LearnedLayer[Approximation]):
    """:class:`VAMP` with trainable copies of the model's prior and likelihood, and in each layer a learned level of
    noise for the prior, and a learned gain. It starts as ``VAMP`` on the model.

    It uses the operator and y of the problem it is called on, and has no matrix of its own to limit their size.

    Reference: Borgerding, Schniter and Rangan (2017), "AMP-inspired deep networks for sparse linear inverse problems",
    https://arxiv.org/abs/1612.01183.

    Args:
        model: Gives the first weights.
        num_layers: The depth.
        tied: Whether all layers share the prior and the likelihood.
        solver: As for :class:`VAMP`.
        gradient: ``"unroll"`` or ``"checkpoint"``.
        progress: Whether to draw a bar.
    """

    def __init__(
        self,
        model: Model,
        num_layers: int = 6,
        *,
        tied: bool = True,
        solver: str = "auto",
        gradient: str = "unroll",
        progress: bool | None = None,
    ) -> None:
        super().__init__(model, num_layers, tied, gradient, progress)
        self.solver = checks.one_of("solver", solver, SOLVERS)
        zero = self._blank(model).zero.real.new_zeros(())
        self.priors, self.likelihoods = (
            self._copies(trainable(part, zero)) for part in (model.prior, model.likelihood)
        )
        self.log_doubt, self.log_gain = self._per_layer(zero), self._per_layer(zero)

    def objection(self, problem: Any) -> str | None:
        return VAMP().objection(problem)

    def iteration(self, problem: Any) -> Iteration[Approximation]:
        if isinstance(problem, Posterior):
            problem = Posterior(problem.operator, self.likelihoods[0], self.priors[0], problem.y)
        objective = self._objective(problem)
        system = System(objective)
        first = VAMPIteration(system, make_ridge(system, self.solver), 0.0)
        layers = []
        for layer in range(self.num_layers):
            prior = system.prior.channel if self.tied else _channel(self.priors[layer], objective)
            output = None if self.tied else likelihood_channel(self.likelihoods[layer], problem.y)
            layers.append(_with_channels(first, prior, self.log_doubt[layer], self.log_gain[layer], output))
        return _Unrolled(first, layers)
