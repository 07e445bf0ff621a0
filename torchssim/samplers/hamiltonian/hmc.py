"""Hamiltonian Monte Carlo."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.loops import repeat
from ..driver.base import Settings
from ..driver.flat import at_most
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import accept, half_square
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

    References: Neal (2011), "MCMC using Hamiltonian dynamics", https://arxiv.org/abs/1206.1901; Beskos, Pillai,
    Roberts, Sanz-Serna and Stuart (2013), "Optimal tuning of the hybrid Monte Carlo algorithm",
    https://doi.org/10.3150/12-BEJ414.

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


class Trajectory(NamedTuple):
    """A transition in progress. Vectors are flat, ``(chains, *batch, dimension)``.

    Attributes:
        position, momentum: Where the chains are. The momentum is whitened, and half a step ahead.
        step: ε, ``(chains, *batch, 1)``.
        num_steps, num_taken: L, and how many of those steps are done, ``(chains, *batch)``.
        normal, uniform: The first momentum, and the number that decides on acceptance.
    """

    position: Tensor
    momentum: Tensor
    step: Tensor
    num_steps: Tensor
    num_taken: Tensor
    normal: Tensor
    uniform: Tensor


class TrajectoryKernel(HamiltonianKernel):
    """:meth:`advance` takes all steps but the last, which alone needs the value of the density."""

    has_loop = True
    # Its steps are longer than those of NUTS, and a trajectory that diverges is rejected whole.
    max_divergences = 0.1
    expects_walls = False
    """Whether a trajectory that ends at zero density is an ordinary rejection, rather than a divergence."""

    def __init__(self, target: Target, sampler: HMC) -> None:
        super().__init__(target, sampler, sampler.covariance)
        self.num_steps = sampler.num_steps
        self.max_steps = sampler.max_steps
        self.pools_chains = self.pools_chains or self.num_steps is None
        self.jitters_step = self.num_steps is not None and self.fixed_step is None

    def force(self, x: Tensor, controls: Tuning) -> Tensor:
        """What drives a trajectory. Any fixed function of x keeps the sampler exact."""
        return self.target.log_prob_and_gradient(x)[1]

    def force_at(self, state: State, controls: Tuning) -> Tensor:
        """:meth:`force` at either end, where the state holds it already."""
        return state["gradient"]

    def uniform_shapes(self) -> list[tuple[int, ...]]:
        """One number for each accept step, and one that varies the length of all trajectories alike."""
        return [*super().uniform_shapes(), ()]

    def controls(self, tuning: Tuning) -> Tuning:
        if self.num_steps is not None:
            return super().controls(tuning)
        return super().controls(tuning) | {
            "reach": tuning["duration"] / tuning["step_size"],
            "share": tuning["share"],
        }

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        start = self.begin(state, controls, noise)

        def leapfrog(index: Tensor, x: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
            work = start._replace(position=x, momentum=momentum, num_taken=index)
            return self._leapfrog(work, controls, in_step=(self.num_steps or 1) > 1)

        count = start.num_steps.amax().long() - 1
        x, momentum = repeat(count, leapfrog, (start.position, start.momentum))
        return self.end(state, controls, start._replace(position=x, momentum=momentum))

    def begin(self, state: State, controls: Tuning, noise: Noise) -> Trajectory:
        normal, uniform, jitter = noise
        step = controls["step"]
        if self.num_steps is None:
            share = torch.where(controls["share"] > 0, controls["share"], jitter)
            num_steps = (share * controls["reach"]).ceil().clamp(1, self.max_steps).expand_as(uniform)
        else:
            num_steps = torch.full_like(uniform, self.num_steps)
        if self.jitters_step:
            step = step * (1 + _STEP_JITTER * (jitter[..., None] - 0.5))
        momentum = normal + step / 2 * self._kick(self.force_at(state, controls), controls)
        x = self.target.flat(state["position"])
        return Trajectory(x, momentum, step, num_steps, torch.zeros_like(uniform), normal, uniform)

    def advance(self, work: Trajectory, controls: Tuning) -> Trajectory:
        x, momentum = self._leapfrog(work, controls, in_step=False)
        return work._replace(position=x, momentum=momentum, num_taken=work.num_taken + 1)

    def is_finished(self, work: Trajectory) -> Tensor:
        return work.num_taken >= work.num_steps - 1

    def _leapfrog(self, work: Trajectory, controls: Tuning, in_step: bool) -> tuple[Tensor, Tensor]:
        """The next position and momentum. Unless all are ``in_step``, those that have finished stand still."""
        step = work.step if in_step else work.step * ~self.is_finished(work)[..., None]
        x = work.position + unwhiten(controls, work.momentum) * step
        return x, work.momentum + self._kick(self.force(self.target.shaped(x), controls), controls) * step

    def _kick(self, force: Tensor, controls: Tuning) -> Tensor:
        return whiten_gradient(controls, self.target.flat(force))

    def end(self, state: State, controls: Tuning, work: Trajectory) -> tuple[State, Info]:
        x, momentum, step, num_steps, _, normal, uniform = work
        end = x + step * unwhiten(controls, momentum)
        proposal = self.state_at(self.target.shaped(end))
        momentum = momentum + step / 2 * self._kick(self.force_at(proposal, controls), controls)

        kinetic = half_square(normal) - half_square(momentum)
        new, info = accept(state, proposal, kinetic, uniform)
        diverged = ~(proposal["log_prob"] - state["log_prob"] + kinetic > -MAX_ENERGY_ERROR)
        if self.expects_walls:
            diverged = diverged & ~proposal["log_prob"].isneginf()
        info |= {"divergence": diverged.to(x.dtype), "num_steps": num_steps + torch.zeros_like(uniform)}
        kept = torch.where(uniform < info["acceptance"], half_square(momentum), half_square(normal))
        info["energy"] = kept - new["log_prob"]
        if self.num_steps is None:
            origin = self.target.flat(state["position"])
            info |= {"origin": origin, "end": end, "momentum": momentum, "time": num_steps * step[..., 0]}
        return new, info

    def first_tuning(self, state: State) -> Tuning:
        tuning = super().first_tuning(state)
        if self.num_steps is not None:
            return tuning
        duration = tuning["step_size"] * (chees.START / self.typical_step())
        return tuning | chees.start_duration(duration, self.target.flat(state["position"]))

    def tune(self, tuning: Tuning, info: Info, index: int | Tensor) -> Tuning:
        if self.num_steps is None:
            # Long trajectories are wasted on the poor mass with which warm-up starts.
            limit = at_most(_FIRST_MAX_STEPS + index, self.max_steps)
            tuning = chees.adapt_duration(tuning, info, pooling_weights(tuning, info["acceptance"]), limit)
        return super().tune(tuning, info, index)

    def restart(self, tuning: Tuning, state: State, changed: Tensor) -> Tuning:
        if self.num_steps is None:
            tuning = chees.restart_duration(tuning, changed, self.target.flat(state["position"]))
        return super().restart(tuning, state, changed)

    def settle(self, tuning: Tuning) -> Tuning:
        tuning = super().settle(tuning)
        return tuning if self.num_steps is not None else chees.settle_duration(tuning)
