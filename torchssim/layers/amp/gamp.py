"""Generalised approximate message passing."""

import math
from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.devices import wide_dtype, widen
from ..._base.tensors import abs_square, choose, eps, num_components, tiny
from ...model.objective import Objective
from ...moments.base import Score
from ...operators import Matrix
from ..base import Iteration, Settings, State, Verdict
from ..messages.approximation import (
    Approximation,
    PosteriorLayer,
    as_damping,
    conclude,
    damp,
    relative_change,
)
from .mixing import CenteredMixing, Mixing
from .system import System, as_tune, objection, squared

_WINDOW = 8
_LEAST_STEP = 0.02
_SLOWER = 0.5
_FASTER = 1.1
_LARGEST_GROWTH = 2.0


class GeneralizedLayer(PosteriorLayer):
    """The settings that GAMP and its double loop share."""

    def __init__(
        self, num_layers: int, rule: str, variances: str | None, **settings: Unpack[Settings]
    ) -> None:
        super().__init__(num_layers, **settings)
        self.rule = checks.one_of("rule", rule, ("sum-product", "max-sum"))
        self.variances = variances and checks.one_of("variances", variances, ("scalar", "entry"))
        self.tune: tuple[str, ...] = ()

    def _objection(self, objective: Objective) -> str | None:
        if self.variances == "entry" and squared(objective.data.operator) is None:
            return "variances='entry' needs the entries of a Matrix, Diagonal or Mask; use variances='scalar'"
        return objection(objective, self.rule == "max-sum", self.tune)

    def _system(self, objective: Objective) -> System:
        return System(objective, self.rule == "max-sum", self.tune)


class GAMP(GeneralizedLayer):
    """AMP for any likelihood on single measurements:

        ν ← |A|²v,   p ← Ax − ν·s,   s, κ ← the slope and curvature of the likelihood's evidence under N(p, ν),
        τ ← 1 / |Aᵀ|²κ,   r ← x + τ·Aᵀs,   x, v ← the prior's moments under N(r, τ).

    With ``rule="max-sum"`` proxes replace the moments. A fixed point is then a mode, and ``var`` its sensitivity.

    Reference: Rangan (2011), "Generalized approximate message passing for estimation with random linear mixing",
    https://arxiv.org/abs/1010.5141.

    Args:
        num_layers: How many iterations run.
        rule: ``"sum-product"`` or ``"max-sum"``.
        variances: ``"entry"`` keeps one for each entry, at two more matrix products a layer. ``"scalar"`` keeps one
            for each problem. The default is the first for a ``Matrix``.
        damping: The weight on the old s, κ and x. With ``"adaptive"``, a layer that raises a problem's free energy
            above its recent values is undone, and the next takes half the step.
        remove_mean: Whether to take the means of the rows and columns out of the matrix, which GAMP cannot bear.
        tune: ``"prior"``, ``"likelihood"`` or both: EM tunes their values for each problem, once a layer.
        **settings: ``tolerance``, ``gradient`` and ``progress``; see :class:`Layer`.

    Example:
        >>> import torch, torchssim as ts
        >>> prior = ts.priors.BernoulliGaussian(p_nonzero=0.1)
        >>> matrix = torch.randn(600, 200) / 200**0.5
        >>> model = ts.Model(ts.operators.Matrix(matrix), ts.likelihoods.Quantized(), prior)
        >>> x = prior.sample(200)
        >>> bool(torch.cosine_similarity(GAMP()(model(model.simulate(x))).mean, x, dim=0) > 0.95)  # from signs alone
        True
    """

    remedy = "Use damping='adaptive' and, if the matrix has a mean, remove_mean=True; or use VAMP"

    def __init__(
        self,
        num_layers: int = 50,
        *,
        rule: str = "sum-product",
        variances: str | None = None,
        damping: float | str = "adaptive",
        remove_mean: bool = False,
        tune: str | Sequence[str] = (),
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_layers, rule, variances, **settings)
        self.damping = (
            checks.one_of("damping", damping, ["adaptive"])
            if isinstance(damping, str)
            else as_damping(damping)
        )
        self.remove_mean = bool(remove_mean)
        self.tune = as_tune(tune)

    def _objection(self, objective: Objective) -> str | None:
        if self.remove_mean and objective.data.zero.is_complex() != objective.zero.is_complex():
            return "remove_mean needs x and y to be both real, or both complex"
        return super()._objection(objective)

    def _approximator(self, objective: Objective) -> "GAMPIteration":
        by_entry = self.variances == "entry" or (
            self.variances is None and type(objective.data.operator) is Matrix
        )
        mixing = (CenteredMixing if self.remove_mean else Mixing)(self._system(objective), by_entry)
        return GAMPIteration(mixing, None if isinstance(self.damping, str) else self.damping)


def bethe_free_energy(
    system: System,
    state: State,
    x: Tensor,
    r: Tensor,
    tau: Tensor,
    p: Tensor,
    nu: Tensor,
    z: Tensor,
    score: Score,
) -> Tensor | None:
    """That of a large system, at the beliefs under (r, τ), whose mean gives ``z``. For max-sum, the objective.

    The likelihood's part is a maximum over the message's mean, which one Newton step from ``p`` finds.
    """
    if system.mode:
        return system.objective_at(x)
    if not system.prior.channel.has_evidence:
        return None
    gap = z - p - nu * score.slope
    kept = (1 - nu * score.curvature).clamp_min(16 * eps(z))
    quadratic = (abs_square(gap) / kept - abs_square(z - p)) / nu
    data_energy = num_components(z) / 2 * quadratic - score.log_evidence
    return widen(system.prior.given(state).divergence(r, tau)) + data_energy.sum(
        -1, dtype=wide_dtype(data_energy)
    )


class GAMPIteration(Iteration[Approximation]):
    """A layer starts from the likelihood's score at x, and ends with the next one, which its free energy needs.

    State:
        x, _var: The means and variances, ``(*batch, N)``. Removing the matrix's mean adds two entries to N and to M.
        center: The damped x.
        r, log_tau: The message to the prior, ``(*batch, N)``. A pooled variance is ``(*batch, 1)``.
        slope, curvature: The damped score of the likelihood, ``(*batch, M)``; the curvature may be pooled too.
        next_slope, next_curvature: The score at x, before damping.
        _step, _change: One minus the damping, and the last relative change, ``(*batch, 1)``.
        _energies: With adaptive damping: the last free energies, ``(*batch, window)``.
        prior.*, likelihood.*: The values that EM tunes.
    """

    def __init__(self, mixing: Mixing, damping: float | None) -> None:
        self.mixing = mixing
        self.system = mixing.system
        system = self.system
        self.batch_shape = system.objective.batch_shape
        self.compilable = system.compilable
        has_energy = (
            system.objective_at(system.zero) is not None if system.mode else system.prior.channel.has_evidence
        )
        self.adaptive = damping is None and has_energy
        self.damping = damping or 0.0
        # A mode may have no variance at all, and the likelihood's prox needs a step.
        self.floor = 1e-6 * system.output_power.detach() if system.mode else system.floor * system.row_power
        self.least_precision = 1e-8 / system.power.detach()

    def start(self, init: Tensor | None) -> State:
        x, var = self.mixing.extend(*self.system.start(init))
        state = self.system.first_values()
        z, nu = self.mixing.forward(x, var)
        score = self.mixing.score(state, z, nu + self.floor)
        precision = self.mixing.backward(score.slope, score.curvature)[1]
        state |= {
            "x": x,
            "center": x,
            "r": x,
            "_var": var,
            "log_tau": torch.full_like(precision, math.log(1 / tiny(x))),
        }
        state |= {"slope": torch.zeros_like(z), "curvature": torch.zeros_like(score.curvature)}
        state |= {"next_slope": score.slope, "next_curvature": score.curvature}
        one = x.real.new_ones(*self.batch_shape, 1)
        state |= {"_step": (1 - self.damping) * one, "_change": math.inf * one}
        if self.adaptive:
            state["_energies"] = self._first_energy(state, x, z, nu + self.floor, score)[..., None].expand(
                *self.batch_shape, _WINDOW
            )
        return state

    def _first_energy(self, state: State, x: Tensor, z: Tensor, nu: Tensor, score: Score) -> Tensor:
        system = self.system
        with torch.no_grad():
            flat = system.prior.first_message(system.zero, system.power)
            energy = self._energy(state, x, torch.zeros_like(x), flat, z, nu, z, score)
        assert energy is not None
        # Under measurements this sharp, rounding would make it far too low.
        resolved = (1 - nu * score.curvature)[..., : system.output_size].amin(-1) > 64 * eps(z)
        return torch.where(resolved, energy.nan_to_num(math.inf, math.inf), math.inf)

    def _energy(
        self, state: State, x: Tensor, r: Tensor, tau: Tensor, p: Tensor, nu: Tensor, z: Tensor, score: Score
    ) -> Tensor | None:
        n = self.system.size
        m = self.system.output_size
        own = Score(*(part[..., :m] for part in score))
        parts = x[..., :n], r[..., :n], tau[..., :n], p[..., :m], nu[..., :m], z[..., :m]
        return bethe_free_energy(self.system, state, *parts, own)

    def _advance(self, state: State, weight: Tensor | float) -> tuple[State, Tensor | None]:
        mixing = self.mixing
        n = self.system.size
        m = self.system.output_size
        slope, curvature, center = (
            damp(state[old], state[new], weight)
            for old, new in (("slope", "next_slope"), ("curvature", "next_curvature"), ("center", "x"))
        )
        back_projection, precision = mixing.backward(slope, curvature)
        # Once x is exact, noiseless measurements are all met and say nothing; x must not be forgotten at once.
        tau = 1 / precision.maximum(self.least_precision).maximum((-state["log_tau"]).exp() / _LARGEST_GROWTH)
        r = center + tau * back_projection
        x, var = mixing.denoise(state, r, tau)
        z, nu = mixing.forward(x, var)
        nu = nu + self.floor
        p = z - nu * slope
        score = mixing.score(state, p, nu)
        new = {
            "x": x,
            "center": center,
            "r": r,
            "_var": var,
            "log_tau": tau.log(),
            "slope": slope,
            "curvature": curvature,
        }
        new |= {"next_slope": score.slope, "next_curvature": score.curvature}
        new |= self.system.prior.given(state).refit(r[..., :n], tau[..., :n])
        new |= self.system.output.given(state).refit(p[..., :m], nu[..., :m])
        with torch.no_grad():
            return new, self._energy(state, x, r, tau, p, nu, z, score) if self.adaptive else None

    def step(self, state: State) -> State:
        step = state["_step"]
        new, energy = self._advance(state, 1 - step if self.adaptive else self.damping)
        with torch.no_grad():
            change = self._change(state, new)[..., None] / step
        if energy is None:
            return new | {"_step": step, "_change": change}
        worst = state["_energies"].amax(-1)
        rounding_tolerance = 64 * eps(step) * (worst.abs() + self.system.size + self.system.output_size)
        accepted = (energy <= worst + rounding_tolerance) | (step[..., 0] <= _LEAST_STEP)
        new |= {
            "_energies": torch.cat([state["_energies"][..., 1:], energy[..., None]], -1),
            "_change": change,
        }
        new = {key: choose(accepted, value, state[key]) for key, value in new.items()}
        return new | {
            "_step": torch.where(accepted[..., None], _FASTER * step, _SLOWER * step).clamp(_LEAST_STEP, 1)
        }

    def fixed_point_step(self, state: State) -> State:
        return self._advance(state, 0.0)[0]

    def _change(self, old: State, new: State) -> Tensor:
        n = self.system.size
        beliefs = relative_change(*(s[key][..., :n] for s in (old, new) for key in ("x", "_var")))
        messages = relative_change(
            *(part[..., :n] for s in (old, new) for part in (s["r"], s["log_tau"].exp()))
        )
        return beliefs.maximum(messages)

    def residual(self, previous: State, state: State) -> Tensor:
        change = state["_change"][..., 0].nan_to_num(math.inf, 1.0)
        return self.system.judge(state["x"][..., : self.system.size], change, previous, state)

    def position(self, state: State) -> Tensor:
        return state["x"][..., : self.system.size].reshape(self.system.objective.zero.shape)

    def result(self, state: State, verdict: Verdict) -> Approximation:
        system = self.system
        n = self.system.size
        r = state["r"]
        tau = state["log_tau"].exp()
        x, var = self.mixing.denoise(state, r, tau)
        z, nu = self.mixing.forward(x, var)
        p = z - (nu + self.floor) * state["slope"]
        energy = self._energy(
            state, x, r, tau, p, nu + self.floor, z, self.mixing.score(state, p, nu + self.floor)
        )
        more = {
            "message": (r[..., :n], tau[..., :n]),
            "values": system.final_values(state),
            "is_mode": system.mode,
            "pooled_var": system.prior.pooled or not self.mixing.by_entry,
        }
        return conclude(system.objective.zero.shape, x[..., :n], var[..., :n], energy, verdict, **more)
