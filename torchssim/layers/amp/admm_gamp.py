"""GAMP as a double loop."""

from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import eps
from ...linalg.conjugate_gradient import conjugate_gradient
from ...model.objective import Objective
from ..base import Iteration, Settings, State, Verdict
from ..messages.approximation import Approximation, as_damping, conclude, damp, relative_change
from .gamp import GeneralizedLayer, bethe_free_energy
from .ridge import make_ridge
from .system import System


class ADMMGAMP(GeneralizedLayer):
    """Finds GAMP's fixed points by minimising its free energy, which converges for any matrix if the prior and the
    likelihood are strictly log-concave. The outer loop fixes the variances τ and ν, and the inner loop runs ADMM on the
    convex problem that is left:

        x ← the prior's mean under N(v − τ·q, τ),      z ← the likelihood's mean under N(Av − ν·s, ν),
        q ← q + (x − v) / τ,   s ← s + (z − Av) / ν,   v ← argmin |x + τ·q − v|² / τ + |z + ν·s − Av|² / ν.

    Reference: Rangan, Fletcher, Schniter and Kamilov (2017), "Inference for generalized linear models via alternating
    directions and Bethe free energy minimization".

    Args:
        num_layers: How many outer iterations run.
        inner_iterations: ADMM steps in each.
        rule: ``"sum-product"`` or ``"max-sum"``, as for :class:`GAMP`.
        variances: ``"scalar"`` solves for v as :class:`VAMP` does. ``"entry"`` needs conjugate gradients.
        damping: The weight on the old precisions.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.
    """

    remedy = "Raise inner_iterations or damping"

    def __init__(
        self,
        num_layers: int = 30,
        *,
        inner_iterations: int = 10,
        rule: str = "sum-product",
        variances: str = "scalar",
        damping: float = 0.0,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, rule, variances, **settings)
        self.inner_iterations = checks.count("inner_iterations", inner_iterations)
        self.damping = as_damping(damping)

    def _approximator(self, objective: Objective) -> "_DoubleLoop":
        return _DoubleLoop(
            self._system(objective), self.variances == "entry", self.inner_iterations, self.damping
        )


class _DoubleLoop(Iteration[Approximation]):
    """An inner ADMM finds the means at fixed variances, and each layer then updates those.

    State:
        v: The consensus estimate of x, ``(*batch, N)``.
        q, s: The multipliers of x = v and of z = Av, ``(*batch, N)`` and ``(*batch, M)``.
        log_tau, log_nu: The log-variances of the messages on x and on z: for each entry, or ``(*batch, 1)``.
    """

    def __init__(self, system: System, by_entry: bool, inner_iterations: int, damping: float) -> None:
        self.system = system
        self.by_entry = by_entry
        self.inner_iterations = inner_iterations
        self.damping = damping
        self.batch_shape = system.objective.batch_shape
        self.ridge = None if by_entry else make_ridge(system, "auto")
        self.compilable = self.ridge is not None and self.ridge.compilable and system.compilable
        self.floor = 1e-6 * system.output_power.detach() if system.mode else system.floor * system.row_power

    def start(self, init: Tensor | None) -> State:
        system = self.system
        x, var = system.start(init)
        nu = system.spread(var, self.by_entry) + self.floor
        tau = self._input_variance(system.output.score(system.forward(x), nu).curvature)
        return {"v": x, "q": system.zero, "s": system.output_zero, "log_tau": tau.log(), "log_nu": nu.log()}

    def _input_variance(self, curvature: Tensor) -> Tensor:
        precision = self.system.share * self.system.gather(curvature, self.by_entry)
        return 1 / precision.maximum(1e-8 / self.system.power.detach())

    def step(self, state: State, inner_iterations: int | None = None) -> State:
        system = self.system
        tau = state["log_tau"].exp()
        nu = state["log_nu"].exp()
        v = state["v"]
        q = state["q"]
        s = state["s"]
        for _ in range(inner_iterations or self.inner_iterations):
            p = system.forward(v) - nu * s
            (x, var) = system.prior.denoise(v - tau * q, tau)
            (s, curvature, _) = system.output.score(p, nu)
            q = q + (x - v) / tau
            v = self._consensus(x + tau * q, p + 2 * nu * s, tau, nu)
        new_nu = system.spread(var, self.by_entry) + self.floor
        new_tau = self._input_variance(curvature)
        log_tau, log_nu = (-damp(1 / a, 1 / b, self.damping).log() for a, b in ((tau, new_tau), (nu, new_nu)))
        return {"v": v, "q": q, "s": s, "log_tau": log_tau, "log_nu": log_nu}

    def fixed_point_step(self, state: State) -> State:
        return self.step(state, 1)

    def _consensus(self, x: Tensor, z: Tensor, tau: Tensor, nu: Tensor) -> Tensor:
        system = self.system
        if self.ridge is not None:
            return x + self.ridge.correction(
                x, z, self.ridge.prepare(z), self.ridge.bounded(nu / (system.share * tau))
            )
        root = tau.sqrt()

        def whitened(d: Tensor) -> Tensor:
            return d + system.share * root * system.adjoint(system.forward(root * d) / nu)

        back_projection = system.share * root * system.adjoint((z - system.forward(x)) / nu)
        return x + root * conjugate_gradient(whitened, back_projection, 1, tolerance=eps(x) ** 0.7)

    def _message(self, state: State) -> tuple[Tensor, Tensor]:
        tau = state["log_tau"].exp()
        return state["v"] - tau * state["q"], tau

    def residual(self, previous: State, state: State) -> Tensor:
        (old, old_var), (x, var) = (self.system.prior.denoise(*self._message(s)) for s in (previous, state))
        changes = [
            relative_change(old, old_var, x, var) / (1 - self.damping),
            relative_change(state["v"], var, x, var),
            relative_change(*self._message(previous), *self._message(state)),
        ]
        return self.system.judge(x, torch.stack(changes).amax(0), previous, state)

    def position(self, state: State) -> Tensor:
        return state["v"].reshape(self.system.objective.zero.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        system = self.system
        (r, tau) = self._message(state)
        x, var = system.prior.denoise(r, tau)
        z = system.forward(x)
        nu = system.spread(var, self.by_entry) + self.floor
        p = z - nu * state["s"]
        energy = bethe_free_energy(system, state, x, r, tau, p, nu, z, system.output.score(p, nu))
        return conclude(
            system.objective.zero.shape,
            x,
            var,
            energy,
            verdict,
            message=(r, tau),
            is_mode=system.mode,
            pooled_var=system.prior.pooled or not self.by_entry,
        )
