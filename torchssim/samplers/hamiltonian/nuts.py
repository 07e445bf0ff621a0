"""The No-U-Turn sampler."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeVar, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import spread
from ..._native import select
from ..driver.base import Settings
from ..driver.coordinates import Variables
from ..driver.flat import at_most
from ..driver.kernel import Finding, Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import half_square, rounding_tolerance
from ..metropolis.geometry import KEYS
from .base import Hamiltonian, HamiltonianKernel
from .subtrees import Start, Starts, check_subtrees, no_starts
from .tree import (
    Endpoint,
    Origin,
    Tree,
    change_ends,
    extend,
    is_sound,
    kinetic,
    leaf,
    leapfrog,
    merge,
    momentum_of,
)

T = TypeVar("T")

# Long trajectories are wasted on the poor mass with which warm-up starts.
_FIRST_MAX_DEPTH = 4
_ITERATIONS_PER_DEPTH = 15
# How many trees tell how deep the next will be at least.
_REMEMBERED_DEPTHS = 8
_MAX_SATURATION = 0.1
# A limit up to this one is a budget that the user chose, and is at fault only if the chains do not mix.
_BUDGET_DEPTH = 6
_SATURATED = "Many trajectories were cut short at max_depth. Raise it, use mass='dense', or reparameterise."


class NUTS(Hamiltonian):
    """Hamiltonian trajectories that double in length until they turn back: the first choice for a smooth density.

    The draw is one of the trajectory's points, weighted by e^−H. In warm-up, and without :meth:`compile`, chains that
    have turned wait for the rest, so with hundreds of chains :class:`HMC` is faster.

    References: Hoffman and Gelman (2014), "The No-U-Turn sampler", https://arxiv.org/abs/1111.4246; Betancourt (2017),
    "A conceptual introduction to Hamiltonian Monte Carlo", https://arxiv.org/abs/1701.02434.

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


class Choices(NamedTuple):
    """The random choices of one trajectory.

    Attributes:
        switches: For each doubling, whether it grows from the other end, ``(chains, *batch, max_depth)``.
        log_uniforms: For each doubling, what decides whether its draw is taken.
        spacing, phase: What picks the draw within a branch; see :func:`merge`.
    """

    switches: Tensor
    log_uniforms: Tensor
    spacing: Tensor
    phase: Tensor


class Trajectory(NamedTuple):
    """A transition in progress. The counters are ``int`` if all chains are in step, and else ``(chains,)``.

    Attributes:
        origin, choices: Fixed from the start.
        end, other_end: The end that grows, and the point at the other.
        tree: The trajectory up to the last doubling.
        branch: What has been added to it since.
        starts: Of the subtrees of the branch that are not yet complete.
        saturated: Whether the limit on the depth has stopped the chain, ``(chains, *batch, 1)``.
        depth: How many doublings are complete.
        size, num_points: How many points the branch is to have, and how many it has.
    """

    origin: Origin
    choices: Choices
    end: Endpoint
    other_end: Tensor
    tree: Tree
    branch: Tree
    starts: Starts
    saturated: Tensor
    depth: int | Tensor
    size: int | Tensor
    num_points: int | Tensor


class _Kernel(HamiltonianKernel):
    """Outside a compiled loop, :meth:`transition` keeps the chains in step, and only the leapfrog step is compiled.

    The host then knows the shape of the tree, and skips all that the loop does under masks.
    """

    compiles_itself = True
    statistics = (*HamiltonianKernel.statistics, "tree_depth", "saturation")
    tuning_per_chain = (*HamiltonianKernel.tuning_per_chain, "depth_limit")

    def __init__(self, target: Target, sampler: NUTS) -> None:
        super().__init__(target, sampler, sampler.covariance)
        self.max_depth = sampler.max_depth
        self.pools_chains = self.pools_chains or self.geometry.learns
        self._recent_depths: deque[int] = deque(maxlen=_REMEMBERED_DEPTHS)

    def uniform_shapes(self) -> list[tuple[int, ...]]:
        return [(*self.target.lead_shape, 2 * self.max_depth + 3)]

    def controls(self, tuning: Tuning) -> Tuning:
        return super().controls(tuning) | {key: tuning[key] for key in ("depth_limit",) if key in tuning}

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        trajectory = self.begin(state, controls, noise, in_step=True)
        # Reading a value makes the host wait for a device, so that is put off until the tree may well be complete.
        least_depth = 0 if controls["step"].is_cpu else min(self._recent_depths, default=0)
        for depth in range(1, self.max_depth + 1):
            for _ in range(2 ** (depth - 1)):
                trajectory = self.advance(trajectory, controls)
            if depth >= least_depth and self._have_all_stopped(trajectory.end):
                break
        return self.end(state, controls, trajectory)

    def begin(self, state: State, controls: Tuning, noise: Noise, in_step: bool = False) -> Trajectory:
        momentum, uniforms = noise
        target = self.target
        step = controls["step"]
        sides, doublings, gammas, phase = uniforms.split([self.max_depth, self.max_depth, 2, 1], -1)
        point = torch.cat([target.flat(state["position"]), target.flat(state["gradient"]), momentum], -1)
        log_prob = state["log_prob"][..., None]
        tree = leaf(point, torch.zeros_like(step), log_prob)
        zero = 0 if in_step else step.new_zeros(len(step), dtype=torch.int64)
        return Trajectory(
            origin=Origin(log_prob, kinetic(momentum), rounding_tolerance(log_prob).to(step.dtype)),
            choices=Choices(sides < 0.5, doublings.log(), -(1 - gammas).prod(-1, keepdim=True).log(), phase),
            end=Endpoint(point, step, *map(torch.zeros_like, (step, step, step, log_prob))),
            other_end=point,
            tree=tree,
            branch=tree,
            starts=no_starts(momentum, self.max_depth, stacked=not in_step),
            saturated=torch.zeros_like(step, dtype=torch.bool),
            depth=zero,
            size=zero + 1,
            num_points=zero,
        )

    def advance(self, work: Trajectory, controls: Tuning) -> Trajectory:
        choices = work.choices
        end, tree, other_end = _when(
            work.num_points == 0,
            lambda: change_ends(_entry(choices.switches, work.depth), work.end, work.tree, work.other_end),
            (work.end, work.tree, work.other_end),
        )

        previous = momentum_of(end.point)
        arguments = self.target, end, {key: controls[key] for key in KEYS if key in controls}, work.origin
        end = (
            self.compiler(leapfrog, *arguments) if isinstance(work.num_points, int) else leapfrog(*arguments)
        )
        new = leaf(end.point, end.last_log_weight, end.last_log_prob)
        branch = _when(
            work.num_points > 0, lambda: merge(work.branch, new, choices.spacing, choices.phase), new
        )

        total = branch.span.total
        here = Start(new.span.first, previous, total - new.span.first)
        starts, step = check_subtrees(work.starts, work.num_points, here, total, end.step)
        work = work._replace(
            end=end._replace(step=step),
            other_end=other_end,
            tree=tree,
            branch=branch,
            starts=starts,
            num_points=work.num_points + 1,
        )
        return _when(work.num_points == work.size, lambda: self._doubled(work, controls), work)

    def is_finished(self, work: Trajectory) -> Tensor:
        return work.end.step[..., 0] == 0

    def end(self, state: State, controls: Tuning, work: Trajectory) -> tuple[State, Info]:
        x, gradient, momentum = work.tree.draw.chunk(3, -1)
        log_prob = work.tree.log_prob[..., 0]
        num_steps = work.end.num_steps[..., 0]
        last_log_weight = work.end.last_log_weight[..., 0]
        # A zero density is a divergence. NaN, or an infinite density, is also a failure to report.
        failed = ~((last_log_weight < torch.inf) | work.end.last_log_prob[..., 0].isneginf())
        info = {
            "acceptance": work.end.acceptance[..., 0] / num_steps,
            "failure": failed.to(x.dtype),
            "divergence": (~is_sound(last_log_weight)).to(x.dtype),
            "num_steps": num_steps,
            "energy": half_square(momentum) - log_prob,
            "tree_depth": (num_steps + 0.5).log2().ceil(),
            "saturation": work.saturated[..., 0].to(x.dtype),
        }
        shaped = self.target.shaped
        return {"position": shaped(x), "log_prob": log_prob, "gradient": shaped(gradient)}, info

    def _doubled(self, work: Trajectory, controls: Tuning) -> Trajectory:
        """The trajectory after its branch is complete."""
        end, tree = extend(work.end, work.tree, work.branch, _entry(work.choices.log_uniforms, work.depth))
        depth = work.depth + 1
        work = work._replace(
            end=end, tree=tree, depth=depth, size=2 * work.size, num_points=0 * work.num_points
        )
        limit = controls["depth_limit"][..., None] if "depth_limit" in controls else self.max_depth
        is_deepest = (depth if isinstance(depth, int) else spread(depth, end.step.ndim - 1)) >= limit
        if is_deepest is False:
            return work
        cut_short = (end.step != 0) & is_deepest
        return work._replace(
            end=end._replace(step=end.step * ~cut_short), saturated=work.saturated | cut_short
        )

    def _have_all_stopped(self, end: Endpoint) -> bool:
        """One read of the device tells this, and how deep the deepest tree was."""
        if not checks.readable(end.step):
            return True
        if end.step.is_cpu:
            return not end.step.any()
        num_steps = int(torch.where(end.step == 0, end.num_steps, 2.0**self.max_depth).amax())
        if num_steps < 2**self.max_depth:
            self._recent_depths.append(num_steps.bit_length())
        return num_steps < 2**self.max_depth

    def first_tuning(self, state: State) -> Tuning:
        tuning = super().first_tuning(state)
        return tuning | {"depth_limit": self._per_problem(int(self._depth_limit_at(0)))}

    def tunable(self, tuning: Tuning) -> Tuning:
        limit = tuning["depth_limit"] if "depth_limit" in tuning else self._per_problem(self.max_depth)
        return super().tunable(tuning) | {"depth_limit": limit.expand(self.target.lead_shape)}

    def tune(self, tuning: Tuning, info: Info, index: int | Tensor) -> Tuning:
        depths = info["tree_depth"]
        limit = torch.zeros_like(depths) + self._depth_limit_at(index + 1)
        tuned = super().tune(tuning, info, index)
        if "brake" in tuned:  # the others do not wait long for a chain that warm-up has slowed down
            is_braked = tuned["brake"] < 1
            deepest = torch.where(is_braked, 1, depths).amax(0)
            limit = torch.where(is_braked, limit.minimum(deepest), limit)
        return tuned | {"depth_limit": limit}

    def settle(self, tuning: Tuning) -> Tuning:
        return {key: value for key, value in super().settle(tuning).items() if key != "depth_limit"}

    def _depth_limit_at(self, index: int | Tensor) -> int | Tensor:
        """The most doublings in the transition of warm-up with this index."""
        if not self.geometry.learns:
            return self.max_depth
        return at_most(_FIRST_MAX_DEPTH + index // _ITERATIONS_PER_DEPTH, self.max_depth)

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        return [(stats["saturation"] > _MAX_SATURATION, _SATURATED)] if self.max_depth > _BUDGET_DEPTH else []

    def slowdowns(self, stats: Info) -> list[Finding]:
        return [] if self.max_depth > _BUDGET_DEPTH else [(stats["saturation"] > _MAX_SATURATION, _SATURATED)]


def _when(condition: bool | Tensor, new: Callable[[], T], old: T) -> T:
    """``new()`` in the chains for which ``condition`` holds, and ``old`` in the others."""
    if isinstance(condition, bool):
        return new() if condition else old
    return select(condition, new(), old)


def _entry(values: Tensor, depth: int | Tensor) -> Tensor:
    """Each chain's value for the doubling ``depth``. A chain that has stopped goes on counting, and gets the last."""
    if isinstance(depth, int):
        return values[..., depth : depth + 1]
    index = spread(depth.clamp_max(values.shape[-1] - 1), values.ndim - 1)
    return values.gather(-1, index.expand(*values.shape[:-1], 1))
