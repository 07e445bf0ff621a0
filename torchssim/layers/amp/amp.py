"""Approximate message passing."""

import functools
from collections.abc import Sequence
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.parameters import parameters_of
from ..._base.tensors import abs_square, like, num_components
from ...model.objective import Objective
from ...moments.base import Channel, log_normal
from ...moments.outputs import GaussianNoise
from ..base import Iteration, Settings, State, Verdict
from ..messages.approximation import (
    Approximation,
    PosteriorLayer,
    as_damping,
    conclude,
    damp,
    relative_change,
)
from ..messages.channels import ScaledThreshold
from ..messages.flat_channel import FlatChannel
from .system import System, as_tune, objection

_GUARD = 100.0
_FADE = 0.85


class AMP(PosteriorLayer):
    """Posterior means and variances for white Gaussian noise and a matrix of independent, zero-mean entries:

        s ← (y − Ax + ν·s) / (σ² + ν),    r ← x + τ·Aᵀs,    x, v ← the prior's moments under N(r, τ),

    where ν = ‖A‖²_F·mean(v) / M and τ = (σ² + ν)·N / ‖A‖²_F. The term ν·s is Onsager's correction, which keeps the
    error of r Gaussian. A layer costs one product with A and one with Aᵀ. On other matrices it may diverge, and says
    so; :class:`VAMP` is the tool there.

    Reference: Donoho, Maleki and Montanari (2009), "Message-passing algorithms for compressed sensing",
    https://doi.org/10.1073/pnas.0909892106.

    Args:
        num_layers: How many iterations run.
        threshold: If given, soft-threshold r at this many times √τ, whatever the prior. About 1.14 suits a signal
            that is 90% zeros.
        variance_from: ``"model"`` takes τ as above. ``"residual"`` measures it, as the mean of |y − Ax + ν·s|²,
            which suits a model that is only roughly right. That is the default with a threshold or a denoiser.
            Otherwise the default has the fixed points of the first, and in its early layers takes the larger of
            the two, without which a few small problems in a thousand blow up.
        damping: The weight on the old s, x and τ.
        tune: ``"prior"``, ``"likelihood"`` or both: EM tunes their values for each problem, once a layer.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> prior = ts.priors.BernoulliGaussian(p_nonzero=0.1)
        >>> matrix = torch.randn(250, 500) / 250**0.5
        >>> model = ts.Model(ts.operators.Matrix(matrix), ts.likelihoods.Gaussian(0.01), prior)
        >>> x = prior.sample(500)
        >>> bool((AMP(num_layers=30)(model(model.simulate(x))).mean - x).norm() < 0.05 * x.norm())
        True
    """

    remedy = "It needs a matrix of independent, zero-mean entries: use VAMP, or GAMP, which damps and removes a mean"

    def __init__(
        self,
        num_layers: int = 30,
        *,
        threshold: float | None = None,
        variance_from: str | None = None,
        damping: float = 0.0,
        tune: str | Sequence[str] = (),
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.threshold = None if threshold is None else checks.positive("threshold", threshold)
        self.variance_from = variance_from and checks.one_of(
            "variance_from", variance_from, ("model", "residual")
        )
        self.damping = as_damping(damping)
        self.tune = as_tune(tune)

    def _channel(self, objective: Objective) -> Channel | None:
        return None if self.threshold is None else ScaledThreshold(like(self.threshold, objective.zero))

    def _unread_parameters(self, problem: Any) -> list[Tensor]:
        """A threshold takes the place of the prior, and a measured variance that of the noise level."""
        return [*parameters_of(problem.likelihood), *parameters_of(problem.prior)]

    def _objection(self, objective: Objective) -> str | None:
        return white_noise_objection(objective) or objection(
            objective, False, self.tune, self._channel(objective)
        )

    def _approximator(self, objective: Objective) -> "AMPIteration":
        return AMPIteration(
            System(objective, False, self.tune, self._channel(objective)), self.variance_from, self.damping
        )


def white_noise_objection(objective: Objective) -> str | None:
    """Why the likelihood is not one for plain AMP."""
    return None if objective.data.quadratic else "it needs Gaussian noise of one level"


def noise_variance(system: System, state: State) -> Tensor:
    """σ², as ``(..., 1)``."""
    channel = system.output.given(state).channel
    assert isinstance(channel, GaussianNoise)
    variance = channel.std.square()
    return variance.reshape(*variance.shape[: max(0, variance.ndim - system.data.ndim)], 1)


def _free_energy(
    prior: FlatChannel, r: Tensor, tau: Tensor, residual: Tensor, nu: Tensor, noise: Tensor
) -> Tensor:
    """The Bethe free energy of a large system, whose ``residual`` is y − Ax."""
    spread = num_components(residual) / 2 * (nu / noise).log1p()
    return (prior.divergence(r, tau) + (spread - log_normal(residual, noise)).sum(-1)).to(nu.dtype)


class AMPIteration(Iteration[Approximation]):
    """AMP on flat vectors, for N unknowns and M measurements. ``total`` in the code is σ² + ν.

    State:
        x, _var: The means and variances, ``(*batch, N)``.
        r: The mean of the message to the prior, ``(*batch, N)``.
        residual: s·(σ² + ν), which is y − Ax with Onsager's correction, ``(*batch, M)``.
        log_nu, log_total: log ν and log(σ² + ν), ``(*batch, 1)``.
        _guard: How far the measured variance may exceed the model's; it fades. ``(*batch, 1)``.
        center, _old: With damping only: the damped x, and the weight on old values, ``(*batch, 1)``.
        prior.*, likelihood.*: The values that EM tunes.
    """

    def __init__(self, system: System, variance_from: str | None, damping: float) -> None:
        self.system = system
        self.damping = damping
        self.batch_shape = system.objective.batch_shape
        self.compilable = system.compilable
        self.measured = (
            not system.prior.channel.has_evidence if variance_from is None else variance_from == "residual"
        )
        self.keeps_its_prior = not system.prior.tuned
        self.guarded = variance_from is None
        self.y = system.data.y.flatten(-system.data.ndim)
        self.column_power = system.row_power * (system.output_size / system.size)
        self._gain = self.column_power if system.share == 1 else system.share * self.column_power
        self._gains = torch.stack(
            [system.row_power, self._gain], -2
        )  # from mean(v) to ν, and from τ to σ² + ν
        self.floor = system.floor * system.row_power

    def start(self, init: Tensor | None) -> State:
        x, var = self.system.start(init)
        nu = self.system.spread(var, False).log()
        state = {
            "x": x,
            "_var": var,
            "r": x,
            "residual": self.system.output_zero,
            "log_nu": nu,
            "log_total": nu,
        }
        # No layer has run, so the first is not damped.
        state |= {"_old": torch.zeros_like(nu), "center": x} if self.damping else {}
        return state | {"_guard": torch.full_like(nu, _GUARD)} | self.system.first_values()

    def step(self, state: State) -> State:
        system = self.system
        nu = state["log_nu"].exp()
        prior = system.prior.given(state)
        noise = noise_variance(system, state)
        residual = (
            self.y
            - system.forward(state["x"])
            + (state["log_nu"] - state["log_total"]).exp() * state["residual"]
        )
        total = noise + nu
        measured = abs_square(residual).mean(-1, keepdim=True) + self.floor
        if self.measured:
            total = measured
        elif self.guarded:
            motion = abs_square(residual - state["residual"]).mean(-1, keepdim=True)
            total = total.maximum(measured.minimum(noise + state["_guard"] * motion))
        new = system.output.given(state).refit(self.y - residual, nu) if system.output.tuned else {}
        center = state["x"]
        if self.damping:
            weight = state["_old"]
            old = (-state["log_total"]).exp()
            slope = damp(old * state["residual"], residual / total, weight)
            total = 1 / damp(old, 1 / total, weight)
            residual = total * slope
            center = damp(state["center"], center, weight)
            new |= {"_old": torch.full_like(weight, self.damping), "center": center}
        r = center + self.back_project(residual)
        tau = self.message_variance(total)
        x, var = prior.denoise(r, tau)
        new |= {"x": x, "r": r, "residual": residual, "log_total": total.log()} | prior.refit(r, tau)
        new["_var"] = var.expand_as(x)
        new["_guard"] = _FADE * state["_guard"]
        return new | {"log_nu": (system.spread(var, False) + self.floor).log()}

    def fixed_point_step(self, state: State) -> State:
        return self.step(state | {"_guard": torch.zeros_like(state["_guard"])})

    def back_project(self, residual: Tensor) -> Tensor:
        """What x lacks, as far as a matched filter can tell."""
        return self.column_power.reciprocal() * self.system.adjoint(residual)

    def message_variance(self, total: Tensor) -> Tensor:
        """τ."""
        return total / self._gain

    def residual(self, previous: State, state: State) -> Tensor:
        old, new = (self._means_and_variances(own) for own in (previous, state))
        change = relative_change(*old, *new).amax(-1)
        return self.system.judge(
            state["x"], change / (1 - self.damping) if self.damping else change, previous, state
        )

    def position(self, state: State) -> Tensor:
        return state["x"].reshape(self.system.objective.zero.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        system = self.system
        prior = system.prior.given(state)
        r = state["r"]
        tau = self.message_variance(state["log_total"].exp())
        if self.keeps_its_prior and not checks.carries_gradient(
            state["x"]
        ):  # _var lacks an implicit gradient
            x = state["x"]
            var = state["_var"]
        else:
            x, var = prior.denoise(r, tau)
        energy: Any = None
        if prior.channel.has_evidence:
            noise = noise_variance(system, state)
            of_data = (self.y - system.forward(x), system.spread(var, False), noise)
            snapshot = None if checks.carries_gradient(x) else prior.snapshot()
            if snapshot is not None and checks.readable(x):  # it costs as much as a layer, and is seldom read
                energy = functools.partial(_free_energy, snapshot, r.clone(), tau.clone(), *of_data)
            else:
                energy = _free_energy(prior, r, tau, *of_data)
        shape = system.objective.zero.shape
        values = system.final_values(state)
        return conclude(shape, x, var, energy, verdict, message=(r, tau), values=values, pooled_var=True)

    def _means_and_variances(self, state: State) -> tuple[Tensor, Tensor]:
        """x and r as ``(*batch, 2, N)``, and mean(v) and τ as ``(*batch, 2, 1)``."""
        logarithms = torch.stack([state["log_nu"], state["log_total"]], -2)
        return torch.stack([state["x"], state["r"]], -2), logarithms.exp() / self._gains
