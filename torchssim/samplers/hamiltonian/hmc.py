"""Hamiltonian Monte Carlo."""

from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.loops import repeat
from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import accept, half_square, uniforms
from ..metropolis.geometry import unwhiten, whiten_gradient
from ..metropolis.step_size import pooling_weights
from . import chees
from .base import MAX_ENERGY_ERROR, Hamiltonian, HamiltonianKernel

_STEP_JITTER = 0.4
_FIRST_MAX_STEPS = 16


class HMC(Hamiltonian):
    """Leapfrog trajectories with an accept step. With many chains, it is the fastest exact sampler here.

        p ~ N(0, M);   L times: p += ε/2·∇log π(x), x += ε·M⁻¹p, p += ε/2·∇log π(x);   accept with min(1, e^−ΔH).

    All chains of a problem take the same number of steps, so none waits for another as in :class:`NUTS`. By
    default each trajectory lasts a uniform share of a duration that warm-up tunes across chains (ChEES).

    References: Neal (2011), "MCMC using Hamiltonian dynamics"; Beskos, Pillai, Roberts, Sanz-Serna and Stuart
    (2013), "Optimal tuning of the hybrid Monte Carlo algorithm".

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the sampler, and are discarded.
        step_size: A fixed ε. By default each problem tunes its own.
        num_steps: A fixed L. A tuned step then varies by ±20% between trajectories, so that none is periodic.
        mass: M, which should match the target's precision: ``"dense"`` or ``"diagonal"`` to learn it,
            ``"identity"``, or a vector or matrix over the flattened, unconstrained entries. ``"auto"`` is dense up
            to 64 entries and diagonal beyond, or the identity if ``step_size`` is given.
        target_acceptance: The rate that tuning aims at.
        max_steps: A limit on the tuned L.
        **settings: See :class:`Sampler`.

    Example:
        >>> draws = HMC(num_samples=200, warmup=100, num_chains=64)(torch.distributions.Normal(500.0, 0.01))
        >>> draws.mean.round(), draws.std.round(decimals=2)
        (tensor(500.), tensor(0.0100))
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 1000,
        *,
        step_size: float | None = None,
        num_steps: int | None = None,
        mass: str | Tensor = "auto",
        target_acceptance: float = 0.651,
        max_steps: int = 512,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, mass, **settings)
        self.num_steps = None if num_steps is None else checks.count("num_steps", num_steps)
        self.max_steps = checks.count("max_steps", max_steps)

    def kernel(self, target: Target) -> Kernel:
        return TrajectoryKernel(target, self)


class TrajectoryKernel(HamiltonianKernel):
    has_loop = True
    expects_walls = False
    """Whether a trajectory that ends at zero density is an ordinary rejection, rather than a divergence."""

    def __init__(self, target: Target, sampler: HMC) -> None:
        super().__init__(target, sampler, sampler.covariance)
        self.num_steps, self.max_steps = sampler.num_steps, sampler.max_steps
        self.jitters_step = self.num_steps is not None and self.fixed_step is None

    def force(self, x: Tensor, controls: Tuning) -> Tensor:
        """What drives a trajectory. Any fixed function of x keeps the sampler exact."""
        return self.target.log_prob_and_gradient(x)[1]

    def force_at(self, state: State, controls: Tuning) -> Tensor:
        """:meth:`force` at either end, where the state holds it already."""
        return state["gradient"]

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        return *super().noise(x, generator), uniforms(self.target, generator)

    def controls(self, tuning: Tuning) -> Tuning:
        if self.num_steps is not None:
            return super().controls(tuning)
        return super().controls(tuning) | {
            "reach": tuning["duration"] / tuning["step_size"],
            "share": tuning["share"],
        }

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        (normal, uniform, jitter), target, step = noise, self.target, controls["step"]
        if self.num_steps is None:
            share = torch.where(controls["share"] > 0, controls["share"], jitter)
            num_steps = (share * controls["reach"]).ceil().clamp(1, self.max_steps)
        else:
            num_steps = torch.full_like(jitter, self.num_steps)
        if self.jitters_step:
            step = step * (1 + _STEP_JITTER * (jitter - 0.5))

        def kick(gradient: Tensor) -> Tensor:
            return whiten_gradient(controls, target.flat(gradient))

        def leap(index: Tensor, x: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
            # A problem that has taken all its steps stands still.
            own = step if (self.num_steps or 1) > 1 else step * (index < num_steps - 1)[..., None]
            x = x + unwhiten(controls, momentum) * own
            return x, momentum + kick(self.force(target.shaped(x), controls)) * own

        origin = target.flat(state["position"])
        momentum = normal + step / 2 * kick(self.force_at(state, controls))
        x, momentum = repeat(num_steps.amax().long() - 1, leap, (origin, momentum))
        end = x + step * unwhiten(controls, momentum)
        proposal = self.state_at(target.shaped(end))
        momentum = momentum + step / 2 * kick(self.force_at(proposal, controls))

        kinetic = half_square(normal) - half_square(momentum)
        new, info = accept(state, proposal, kinetic, uniform)
        diverged = ~(proposal["log_prob"] - state["log_prob"] + kinetic > -MAX_ENERGY_ERROR)
        if self.expects_walls:
            diverged = diverged & ~proposal["log_prob"].isneginf()
        info |= {"divergence": diverged.to(x.dtype), "num_steps": num_steps + torch.zeros_like(uniform)}
        kept = torch.where(uniform < info["acceptance"], half_square(momentum), half_square(normal))
        info["energy"] = kept - new["log_prob"]
        if self.num_steps is None:
            info |= {"origin": origin, "end": end, "momentum": momentum, "time": num_steps * step[..., 0]}
        return new, info

    def first_tuning(self, state: State) -> Tuning:
        tuning = super().first_tuning(state)
        if self.num_steps is not None:
            return tuning
        duration = tuning["step_size"] * (chees.START / self.typical_step())
        return tuning | chees.start_duration(duration, self.target.flat(state["position"]))

    def adapt(self, tuning: Tuning, state: State, info: Info, index: int) -> Tuning:
        if self.num_steps is None:
            limit = min(
                self.max_steps, _FIRST_MAX_STEPS + index
            )  # long trajectories are wasted on a poor mass
            tuning = chees.adapt_duration(tuning, info, pooling_weights(tuning, info["acceptance"]), limit)
        return super().adapt(tuning, state, info, index)

    def restart(self, tuning: Tuning, state: State, changed: Tensor) -> Tuning:
        if self.num_steps is None:
            tuning = chees.restart_duration(tuning, changed, self.target.flat(state["position"]))
        return super().restart(tuning, state, changed)

    def settle(self, tuning: Tuning) -> Tuning:
        tuning = super().settle(tuning)
        return tuning if self.num_steps is not None else chees.settle_duration(tuning)
