"""The No-U-Turn sampler."""

from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import standard_normal
from ..driver.base import Settings
from ..driver.coordinates import Variables
from ..driver.kernel import Finding, Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import half_square, rounding_tolerance, uniforms
from .base import Hamiltonian, HamiltonianKernel
from .tree import Tree, Walker, change_ends, extend, kinetic, leaf, leap, merge

# Long trajectories are wasted on the poor mass with which warm-up starts.
_FIRST_MAX_DEPTH, _ITERATIONS_PER_DEPTH = 4, 15
_MAX_SATURATION = 0.1
# A limit up to this one is a budget that the user chose, and is at fault only if the chains do not mix.
_BUDGET_DEPTH = 6
_SATURATED = "Many trajectories were cut short at max_depth. Raise it, use mass='dense', or reparameterise."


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


class _Kernel(HamiltonianKernel):
    """Chains move in lock-step, so the shape of the tree is known on the host. Only the leapfrog step is compiled.

    A call of compiled code costs as much as a join does eagerly. With the loops inside the graph, compiling takes
    three times as long, to save a third of the run.
    """

    compiles_itself = True
    statistics = (*HamiltonianKernel.statistics, "tree_depth", "saturation")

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
        point = torch.stack([target.flat(state["position"]), target.flat(state["gradient"]), momentum])
        log_prob = state["log_prob"][..., None]
        tally = step.new_zeros(*target.lead_shape, 4)
        start = log_prob, kinetic(momentum), rounding_tolerance(log_prob).to(step.dtype)

        def grow(depth: int, walker: Walker) -> tuple[Walker, Tree]:
            if depth == 0:
                walker, log_weight, log_prob = self.compiler(leap, target, walker, controls, start)
                return walker, leaf(walker.point, log_weight, log_prob)
            walker, near = grow(depth - 1, walker)
            walker, far = grow(depth - 1, walker)
            return merge(walker, near, far, within[depth - 1])

        walker, other_end = Walker(point, torch.where(switches[-1], -step, step), tally), point
        tree = leaf(point, torch.zeros_like(step), log_prob)
        unbraked = step == step.amax(0)  # the others wait for no chain that warm-up has slowed down
        for depth in range(self._depth_limit):
            walker, branch = grow(depth, walker)
            walker, tree = extend(walker, tree, branch, between[depth])
            if not (checks.readable(step) and (unbraked * walker.step).any()):
                break
            walker, tree, other_end = change_ends(switches[depth], walker, tree, other_end)
        acceptance, failure, divergence, num_steps = walker.tally.unbind(-1)
        x, gradient, momentum = tree.draw.unbind()
        log_prob = tree.log_prob[..., 0]
        info = {
            "acceptance": acceptance / num_steps,
            "failure": failure,
            "divergence": divergence,
            "num_steps": num_steps,
            "energy": half_square(momentum) - log_prob,
            "tree_depth": (num_steps + 0.5).log2().ceil(),
            "saturation": (walker.step[..., 0] != 0).to(step.dtype),
        }
        return {"position": target.shaped(x), "log_prob": log_prob, "gradient": target.shaped(gradient)}, info

    def troubles(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        return [(stats["saturation"] > _MAX_SATURATION, _SATURATED)] if self.max_depth > _BUDGET_DEPTH else []

    def hindrances(self, stats: Info) -> list[Finding]:
        return [] if self.max_depth > _BUDGET_DEPTH else [(stats["saturation"] > _MAX_SATURATION, _SATURATED)]
