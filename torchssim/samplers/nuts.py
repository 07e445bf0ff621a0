"""The No-U-Turn sampler."""

import math
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import standard_normal
from .base import Settings
from .coordinates import Variables
from .geometry import color, pull
from .hamiltonian import MAX_ENERGY_ERROR, Hamiltonian, HamiltonianKernel
from .kernel import Info, Kernel, Noise, State, Trouble, Tuning
from .metropolis import uniforms
from .target import Target

# Long trajectories are wasted on the poor mass with which warm-up starts.
_FIRST_MAX_DEPTH, _ITERATIONS_PER_DEPTH = 4, 15


class NUTS(Hamiltonian):
    """Hamiltonian trajectories that double in length until they turn back: the first choice for a smooth density.

    The draw is one of the trajectory's points, weighted by e^−H. All chains double together, and those that have
    turned wait for the rest, so with hundreds of chains :class:`HMC` is faster.

    References: Hoffman and Gelman (2014), "The No-U-Turn sampler"; Betancourt (2017), "A conceptual introduction to
    Hamiltonian Monte Carlo".

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the sampler, and are discarded.
        step_size: A fixed step. By default each problem tunes its own.
        mass: As in :class:`HMC`.
        target_acceptance: The mean acceptance over a trajectory that tuning aims at. Raise it against divergences.
        max_depth: The most doublings.
        **settings: See :class:`Sampler`.

    Example:
        >>> draws = NUTS(num_samples=200, warmup=100)(lambda x: -0.5 * (x - 3).square().sum(-1), torch.zeros(4, 2))
        >>> draws.mean.round(), draws.num_divergences
        (tensor([3., 3.]), tensor([0, 0, 0, 0]))
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 1000,
        *,
        step_size: float | None = None,
        mass: str | Tensor = "auto",
        target_acceptance: float = 0.8,
        max_depth: int = 10,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, mass, **settings)
        self.max_depth = checks.count("max_depth", max_depth)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self)


class _Walker(NamedTuple):
    """The end of the trajectory that is growing. Vectors are flat, and numbers per chain have a last axis of 1."""

    position: Tensor
    momentum: Tensor
    gradient: Tensor
    step: Tensor
    """Signed; zero once the chain has turned or diverged."""
    tally: Tensor
    """Sums over the steps taken, in the order of the kernel's ``statistics``."""


class _Tree(NamedTuple):
    """A stretch of trajectory: the momenta at its ends and their sum, its weight, and one draw from it."""

    first: Tensor
    last: Tensor
    total: Tensor
    log_weight: Tensor
    position: Tensor
    gradient: Tensor
    log_prob: Tensor


class _Kernel(HamiltonianKernel):
    """Chains move in lock-step, so the shape of the tree is known on the host, and only its parts are compiled."""

    compiles_itself = True

    def __init__(self, target: Target, sampler: NUTS) -> None:
        super().__init__(target, sampler, sampler.covariance)
        self.max_depth = self._depth_limit = sampler.max_depth

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        """One uniform number serves all joins at a level of the tree: the draw passes through only one of them."""
        target = self.target
        normal = standard_normal(target.flat(x), generator)
        sides, within, between = uniforms(target, generator, 3, self.max_depth, *target.lead_shape, 1)
        return normal, sides < 0.5, within.log(), between.log()

    def learn(
        self, state: State, tuning: Tuning, generator: torch.Generator, index: int
    ) -> tuple[State, Tuning, Info]:
        if self.geometry.learns:
            self._depth_limit = min(self.max_depth, _FIRST_MAX_DEPTH + index // _ITERATIONS_PER_DEPTH)
        result = super().learn(state, tuning, generator, index)
        self._depth_limit = self.max_depth
        return result

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        (momentum, switches, within, between), target, step = noise, self.target, controls["step"]
        x, gradient = target.flat(state["position"]), target.flat(state["gradient"])
        log_prob = state["log_prob"][..., None]
        start = log_prob, _kinetic(momentum)
        unbraked = step == step.amax(0)  # the others wait for no chain that warm-up has slowed down
        tree = _Tree(momentum, momentum, momentum, torch.zeros_like(step), x, gradient, log_prob)
        walker = _Walker(
            x, momentum, gradient, step, step.new_zeros(*target.lead_shape, len(self.statistics))
        )
        other_end = x, gradient
        for depth in range(self._depth_limit):
            walker, tree, other_end = _face(switches[depth], walker, tree, other_end)
            walker, branch = self._grow(depth, walker, controls, start, within)
            walker, tree = _extend(walker, tree, branch, between[depth])
            if not checks.readable(step) or not (unbraked * walker.step).any():
                break
        acceptance, failure, divergence, num_steps = walker.tally.unbind(-1)
        new = {
            "position": target.shaped(tree.position),
            "log_prob": tree.log_prob[..., 0],
            "gradient": target.shaped(tree.gradient),
        }
        return new, dict(
            zip(self.statistics, (acceptance / num_steps, failure, divergence, num_steps), strict=True)
        )

    def _grow(
        self,
        depth: int,
        walker: _Walker,
        controls: Tuning,
        start: tuple[Tensor, Tensor],
        log_uniforms: Tensor,
    ) -> tuple[_Walker, _Tree]:
        """The next 2^depth steps."""
        if depth == 0:
            walker, log_weight, log_prob = self.compiler(_leap, self.target, walker, controls, start)
            x, momentum, gradient, *_ = walker
            return walker, _Tree(momentum, momentum, momentum, log_weight, x, gradient, log_prob)
        walker, near = self._grow(depth - 1, walker, controls, start, log_uniforms)
        walker, far = self._grow(depth - 1, walker, controls, start, log_uniforms)
        log_weight = torch.logaddexp(near.log_weight, far.log_weight)
        return _join(walker, near, far, log_weight, log_uniforms[depth] < far.log_weight - log_weight)

    def troubles(self, means: Variables, variances: Variables, stats: Info) -> list[Trouble]:
        cut = "Most trajectories were cut short at max_depth. Raise it, use mass='dense', or reparameterise."
        return (
            [(stats["num_steps"].mean(0) > 0.9 * (2**self.max_depth - 1), cut)] if self.max_depth > 6 else []
        )


def _kinetic(momentum: Tensor) -> Tensor:
    return momentum.square().sum(-1, keepdim=True, dtype=torch.float64) / 2


def _leap(
    target: Target, walker: _Walker, controls: Tuning, start: tuple[Tensor, Tensor]
) -> tuple[_Walker, Tensor, Tensor]:
    """One leapfrog step: the walker, the log-weight of its point, and the log-density there."""
    step = walker.step
    momentum = walker.momentum + step / 2 * pull(controls, walker.gradient)
    x = walker.position + step * color(controls, momentum)
    log_prob, gradient = target.log_prob_and_gradient(target.shaped(x))
    log_prob, gradient = log_prob[..., None], target.flat(gradient)
    momentum = momentum + step / 2 * pull(controls, gradient)
    log_weight = ((log_prob - start[0]) + (start[1] - _kinetic(momentum))).to(step.dtype)
    sound = (log_weight > -MAX_ENERGY_ERROR) & (log_weight < math.inf)
    failed = ~(log_weight < math.inf) & (log_prob != -math.inf)
    acceptance = torch.where(sound, log_weight.clamp_max(0).exp(), 0)
    tally = walker.tally + (step != 0) * torch.cat([acceptance, failed, ~sound, torch.ones_like(step)], -1)
    # A chain that has diverged stays at its last sound point, where the density is known to work.
    pairs = zip((x, momentum, gradient), walker, strict=False)
    x, momentum, gradient = (torch.where(sound, new, old) for new, old in pairs)
    return _Walker(x, momentum, gradient, step * sound, tally), log_weight, log_prob


def _join(
    walker: _Walker, near: _Tree, far: _Tree, log_weight: Tensor, take: Tensor
) -> tuple[_Walker, _Tree]:
    """Two adjacent stretches as one, with the draw of ``far`` where ``take``. A U-turn stops the walker.

    Each half is also tested with the nearest point of the other, which catches a turn at the seam.
    """
    total = near.total + far.total
    spans = torch.stack([total, near.total + far.first, near.last + far.total])
    ends = torch.stack([near.first, near.first, near.last, far.last, far.first, far.last])
    onward = (ends.unflatten(0, (2, 3)) * spans).sum(-1, keepdim=True).amin((0, 1)) > 0
    draw = (torch.where(take, new, old) for new, old in zip(far[4:], near[4:], strict=True))
    return walker._replace(step=walker.step * onward), _Tree(near.first, far.last, total, log_weight, *draw)


def _extend(walker: _Walker, tree: _Tree, branch: _Tree, log_uniform: Tensor) -> tuple[_Walker, _Tree]:
    """The trajectory with a new branch, whose draw is favoured. One that turned or diverged inside gives none."""
    take = (walker.step != 0) & (log_uniform < branch.log_weight - tree.log_weight)
    return _join(walker, tree, branch, torch.logaddexp(tree.log_weight, branch.log_weight), take)


def _face(
    switch: Tensor, walker: _Walker, tree: _Tree, other_end: tuple[Tensor, Tensor]
) -> tuple[_Walker, _Tree, tuple[Tensor, Tensor]]:
    """Move the walker to the other end of the trajectory, for the chains that ``switch``."""

    def swap(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        return torch.where(switch, b, a), torch.where(switch, a, b)

    (x, other_x), (gradient, other_gradient) = (
        swap(walker.position, other_end[0]),
        swap(walker.gradient, other_end[1]),
    )
    first, last = swap(tree.first, tree.last)
    walker = _Walker(x, last, gradient, torch.where(switch, -walker.step, walker.step), walker.tally)
    return walker, tree._replace(first=first, last=last), (other_x, other_gradient)
