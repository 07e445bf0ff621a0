"""Vector approximate message passing."""

from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import abs_square, eps, num_components
from ...model.objective import Objective
from ...moments.base import log_normal
from ..base import Iteration, Settings, State, Verdict
from ..messages.approximation import (
    Approximation,
    PosteriorLayer,
    as_damping,
    conclude,
    damp,
    relative_change,
)
from .amp import noise_variance
from .ridge import SOLVERS, Ridge, make_ridge
from .system import System, as_tune, objection
from .variances import entry_variances

_LARGEST_SLOPE = 1 - 1e-4


class VAMP(PosteriorLayer):
    """Message passing that bears ill-conditioned matrices. It takes turns between two exact estimates of x:

        the Gaussian posterior for y = Ax + n under the prior N(u, w),    the prior's moments under N(r, τ).

    Each hands the other what it has added: with α the ratio of its mean variance to that of its input,
    (estimate − α·input) / (1 − α). A likelihood that is not white Gaussian noise trades messages on z = Ax in the same
    way. The theory holds if the right singular vectors of A are random.

    The iteration carries one variance for all entries. The result has each entry's own wherever the matrix is factored,
    or is diagonal, circulant or small. Otherwise, and with a prior that pools the entries, it sets ``pooled_var``.

    Reference: Rangan, Schniter and Fletcher (2019), "Vector approximate message passing",
    https://arxiv.org/abs/1610.03082; Schniter, Rangan and Fletcher (2016), "Vector approximate message passing for the
    generalized linear model", https://arxiv.org/abs/1612.01186.

    Args:
        num_layers: How many iterations run.
        solver: For the linear step. ``"svd"`` factors the matrix once, after which a layer costs two products.
            ``"direct"`` is the operator's own fast solve. ``"cg"`` is conjugate gradients, and is not compiled.
            ``"auto"`` takes the first that suits.
        damping: The weight on the old messages.
        tune: ``"prior"``, ``"likelihood"`` or both: EM tunes their values for each problem, once a layer.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> prior, matrix = ts.priors.BernoulliGaussian(p_nonzero=0.1), torch.rand(250, 500)  # with a mean
        >>> model = ts.Model(ts.operators.Matrix(matrix), ts.likelihoods.Gaussian(0.01), prior)
        >>> x = prior.sample(500)
        >>> bool((VAMP()(model(model.simulate(x))).mean - x).norm() < 0.05 * x.norm())
        True
    """

    remedy = "Raise damping, or use ExpectationPropagation, which keeps a variance for each entry"

    def __init__(
        self,
        num_layers: int = 20,
        *,
        solver: str = "auto",
        damping: float = 0.0,
        tune: str | Sequence[str] = (),
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, **settings)
        self.solver = checks.one_of("solver", solver, SOLVERS)
        self.damping = as_damping(damping)
        self.tune = as_tune(tune)

    def _objection(self, objective: Objective) -> str | None:
        return objection(objective, False, self.tune)

    def _approximator(self, objective: Objective) -> "VAMPIteration":
        system = System(objective, False, self.tune)
        return VAMPIteration(system, make_ridge(system, self.solver), self.damping)


class VAMPIteration(Iteration[Approximation]):
    """VAMP on flat vectors, for N unknowns and M measurements.

    State:
        u, log_w: The message to the linear step: its mean ``(*batch, N)``, and its log-variance ``(*batch, 1)``.
        r, log_tau: The message to the prior, in the same shapes.
        p, log_nu: Unless the noise is white and Gaussian: the message on z, ``(*batch, M)`` and ``(*batch, 1)``.
        _old: With damping only: the weight on old values, ``(*batch, 1)``.
        prior.*, likelihood.*: The values that EM tunes.
    """

    def __init__(self, system: System, ridge: Ridge, damping: float) -> None:
        self.system = system
        self.ridge = ridge
        self.damping = damping
        self.batch_shape = system.objective.batch_shape
        self.compilable = ridge.compilable and system.compilable
        self.white = system.data.quadratic
        self.y = system.data.y.flatten(-system.data.ndim)
        self.prepared = ridge.prepare(self.y) if self.white else self.y

    def start(self, init: Tensor | None) -> State:
        system = self.system
        x, var = system.start(init)
        log_w = var.mean(-1, keepdim=True).log()
        state = {"u": x, "log_w": log_w, "r": x, "log_tau": log_w + 10} | system.first_values()
        state |= {"_old": torch.zeros_like(log_w)} if self.damping else {}
        return (
            state
            if self.white
            else state | {"p": system.forward(x), "log_nu": log_w + system.row_power.log()}
        )

    def _measurements(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """y, prepared too, and its noise variance; for other likelihoods, those of their Gaussian stand-in."""
        if self.white:
            return self.y, self.prepared, noise_variance(self.system, state)
        p = state["p"]
        nu = state["log_nu"].exp()
        slope, curvature, _ = self.system.output.given(state).score(p, nu)
        curvature = curvature.mean(-1, keepdim=True).clamp(1e-6 / nu, (1 - 16 * eps(p)) / nu)
        y = p + slope / curvature
        return y, self.ridge.prepare(y), 1 / curvature - nu

    def _shift(self, noise: Tensor, w: Tensor) -> Tensor:
        return self.ridge.bounded(noise / (self.system.share * w))

    def step(self, state: State) -> State:
        system = self.system
        u = state["u"]
        w = state["log_w"].exp()
        y, prepared, noise = self._measurements(state)
        shift = self._shift(noise, w)
        delta = self.ridge.correction(u, y, prepared, shift)
        (learned, kept) = self.ridge.shares(shift)
        r = u + learned.reciprocal() * delta
        tau = w * kept / learned + system.floor
        new = (
            self._about_z(state, u + delta, y, noise, learned)
            if system.output.tuned or not self.white
            else {}
        )
        if self.damping:
            r = damp(state["r"], r, state["_old"])
            tau = damp(state["log_tau"], tau.log(), state["_old"]).exp()
            new["_old"] = torch.full_like(tau, self.damping)
        prior = system.prior.given(state)
        x, var = prior.denoise(r, tau)
        slope = ((var.mean(-1, keepdim=True) + system.floor) / tau).clamp_max(_LARGEST_SLOPE)
        gain = 1 / (1 - slope)
        new |= {"u": gain * (x - slope * r), "log_w": (tau * slope * gain).log()}
        return new | {"r": r, "log_tau": tau.log()} | prior.refit(r, tau)

    def _about_z(self, state: State, x: Tensor, y: Tensor, noise: Tensor, learned: Tensor) -> State:
        """The linear step's message on z, and EM's update of the likelihood."""
        system = self.system
        z = system.forward(x)
        output = system.output.given(state)
        slope = learned * (system.size / (system.output_size * system.share))
        if self.white:
            power = abs_square(y - z).mean(-1, keepdim=True) + slope * noise + system.floor * system.row_power
            return {key: power.sqrt().reshape(state[key].shape) for key in output.final_values(state)}
        slope = slope.clamp_max(_LARGEST_SLOPE)
        p = (z - slope * y) / (1 - slope)
        log_nu = (noise * slope / (1 - slope) + system.floor * system.row_power).log()
        p = damp(state["p"], p, self.damping)
        log_nu = damp(state["log_nu"], log_nu, self.damping)
        return {"p": p, "log_nu": log_nu} | output.refit(p, log_nu.exp())

    def _beliefs(self, state: State) -> tuple[Tensor, Tensor]:
        """The product of the two messages on x, which is the prior's last estimate."""
        share = (state["log_w"] - state["log_tau"]).sigmoid()
        return damp(state["r"], state["u"], share), share * state["log_tau"].exp()

    def residual(self, previous: State, state: State) -> Tensor:
        x, var = self._beliefs(state)
        messages = relative_change(
            previous["r"], previous["log_tau"].exp(), state["r"], state["log_tau"].exp()
        )
        change = relative_change(*self._beliefs(previous), x, var).maximum(messages)
        return self.system.judge(x, change / (1 - self.damping), previous, state)

    def position(self, state: State) -> Tensor:
        return self._beliefs(state)[0].reshape(self.system.objective.zero.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        system = self.system
        r = state["r"]
        tau = state["log_tau"].exp()
        prior = system.prior.given(state)
        x, var, log_evidence = prior.moments(r, tau)
        energy = -self._log_evidence(state, log_evidence) if prior.channel.has_evidence else None
        shift = self._shift(self._measurements(state)[2], state["log_w"].exp())
        own = entry_variances(system, self.ridge, state, shift, x)
        more = {"message": (r, tau), "values": system.final_values(state), "pooled_var": own is None}
        return conclude(system.objective.zero.shape, x, var if own is None else own, energy, verdict, **more)

    def _log_evidence(self, state: State, of_prior: Tensor) -> Tensor:
        """That of the Gaussian model, corrected for each factor that a message stands in for."""
        system = self.system
        u = state["u"]
        w = state["log_w"].exp()
        y, prepared, noise = self._measurements(state)
        shift = self._shift(noise, w)
        noise = shift * system.share * w
        delta = self.ridge.correction(u, y, prepared, shift)
        total = log_normal(y - system.forward(u + delta), noise).sum(-1)
        volume = abs_square(delta).sum(-1) / w[..., 0] + self.ridge.log_determinant(shift)
        total = total - num_components(u) / 2 * volume
        total = total + (of_prior - log_normal(state["r"] - u, state["log_tau"].exp() + w)).sum(-1)
        if self.white:
            return total
        p = state["p"]
        nu = state["log_nu"].exp()
        return total + (
            system.output.given(state).score(p, nu).log_evidence - log_normal(p - y, nu + noise)
        ).sum(-1)
