"""What the samplers with an accept step have in common."""

import math
from abc import ABC
from collections.abc import Hashable
from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.devices import draw, wide_dtype, widen
from ..._base.moved import former_names
from ..._base.tensors import coarse, eps, like, soft_threshold, spread, standard_normal
from ...model.objective import total
from ..driver.base import Sampler, Settings
from ..driver.flat import FlatKernel
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from .geometry import KEYS, Geometry, settle_geometry, window_ends
from .step_size import adapt_step, restart_step, settle_step, start_step

_SCRATCH_ROWS = 128
_SCRATCH_ENTRIES = 2**15


class Adjusted(Sampler, ABC):
    """An exact sampler whose step is fixed, or tuned to an acceptance rate."""

    handles = frozenset({"hyperpriors"})

    def __init__(
        self,
        num_samples: int,
        warmup: int,
        step_size: float | None,
        target_acceptance: float,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, **settings)
        self.step_size = None if step_size is None else checks.positive("step_size", step_size)
        self.target_acceptance = checks.fraction("target_acceptance", target_acceptance)


def accept(
    state: State, proposal: State, log_correction: Tensor | float, uniform: Tensor
) -> tuple[State, Info]:
    """Move each chain to its proposal with probability min(1, π(x′)/π(x) · exp(log_correction))."""
    log_prob = proposal["log_prob"]
    log_ratio = widen(log_prob) - widen(state["log_prob"]) + log_correction
    log_ratio = soft_threshold(log_ratio, widen(rounding_tolerance(state["log_prob"])))
    # A zero density is an ordinary rejection. NaN, or an infinite density, is a failure to report.
    failed = (log_ratio.isnan() | log_prob.isposinf()) & ~log_prob.isneginf()
    acceptance = torch.where(failed | log_ratio.isnan(), 0, log_ratio.clamp_max(0).exp()).to(uniform.dtype)
    return Kernel.choose(uniform < acceptance, proposal, state), {
        "acceptance": acceptance,
        "failure": failed.to(uniform.dtype),
        "outside": log_prob.isneginf().to(uniform.dtype),
    }


def rounding_tolerance(log_prob: Tensor) -> Tensor:
    """The error in energy that is put down to rounding, where that exceeds 1.

    It lets a chain leave a start far out in the tails. A run that ends there is reported.
    """
    rounding = eps(log_prob) * log_prob.abs()
    return torch.where(rounding > 1, 16 * rounding, 0)


def half_square(vector: Tensor) -> Tensor:
    """½‖v‖² in float64, so that the difference of two keeps its digits."""
    return vector.square().sum(-1, dtype=wide_dtype(vector)) / 2


def uniforms(target: Target, generator: torch.Generator, *shape: int) -> Tensor:
    """Uniform numbers on [0, 1), in the precision of the chains."""
    x = target.start.real
    return draw(torch.rand, shape, dtype=x.dtype, device=x.device, generator=generator)


class MetropolisKernel(FlatKernel):
    """Learns a step and a :class:`Geometry` in warm-up. Its noise is a flat normal vector and a uniform number.

    A step that the user has fixed is in the units of x, so ``"auto"`` then leaves the geometry alone.
    """

    statistics: tuple[str, ...] = ("acceptance", "failure", "outside")
    tuning_per_chain: tuple[str, ...] = ("recent", "brake")
    step_power = 1
    """The step is in proportion to this power of the target's width."""

    def __init__(self, target: Target, sampler: Adjusted, covariance: str | Tensor = "identity") -> None:
        super().__init__(target)
        self.fixed_step = sampler.step_size
        self.goal = sampler.target_acceptance
        self.pools_chains = self.fixed_step is None
        plain = self.fixed_step is not None and isinstance(covariance, str) and covariance == "auto"
        self.geometry = Geometry(target, "identity" if plain else covariance, self.efficiency())

    def settings(self) -> Hashable:
        return super().settings(), self.geometry.learns

    def typical_step(self) -> float:
        """About the right step for a standard normal target."""
        raise NotImplementedError

    def efficiency(self) -> float:
        """About how many independent draws a transition is worth."""
        return 0.5

    def state_at(self, x: Tensor) -> State:
        log_prob, gradient = self.target.log_prob_and_gradient(x)
        return {"position": x, "log_prob": log_prob, "gradient": gradient}

    def uniform_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the uniform parts of the noise. One without axes is shared by all chains."""
        return [self.target.lead_shape]

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        normal = standard_normal(self.target.flat(x), generator)
        return normal, *(uniforms(self.target, generator, *shape) for shape in self.uniform_shapes())

    def noise_rows(self, x: Tensor, generator: torch.Generator, count: int) -> Noise:
        """One call for all would be quicker, but the draws would then depend on how a run is cut into chunks."""
        flat = self.target.flat(x)
        lead_shape = self.target.lead_shape
        shapes = self.uniform_shapes()
        sizes = [math.prod(shape) for shape in shapes]
        normals, joined = _drawn_in_turn(flat, sum(sizes), count, generator)
        parts = (
            part.reshape(count, *shape)
            if shape
            else spread(part[:, 0], len(lead_shape)).expand(count, *lead_shape)
            for part, shape in zip(joined.split(sizes, 1), shapes, strict=True)
        )
        return normals, *parts

    def controls(self, tuning: Tuning) -> Tuning:
        """``step`` is each chain's own, ``(chains, *batch, 1)``."""
        step = tuning["step_size"]
        step = step * tuning["brake"] if "brake" in tuning else step.expand(self.target.lead_shape)
        step = step.unsqueeze(-1).clone(memory_format=torch.contiguous_format)
        return {key: tuning[key] for key in KEYS if key in tuning} | {"step": step}

    def step_size(self, tuning: Tuning) -> Tensor:
        return self.per_entry(tuning["step_size"])

    def first_tuning(self, state: State) -> Tuning:
        tuning = self.geometry.first()
        objective = self.target.objective
        if self.fixed_step is not None:
            return tuning | start_step(self._per_problem(self.fixed_step))
        step_size = self._per_problem(self.typical_step())
        if not tuning and self.step_power and objective is not None:
            curvature = like(total(objective.stiffness).detach(), step_size)
            step_size = step_size * coarse(torch.where(curvature > 0, curvature, 1)) ** (-self.step_power / 2)
        return tuning | start_step(step_size)

    def tunable(self, tuning: Tuning) -> Tuning:
        released = self.target.start.real.new_ones(self.target.lead_shape)
        return {"recent": released, "brake": released} | settle_geometry(tuning)

    def tune(self, tuning: Tuning, info: Info, index: int | Tensor) -> Tuning:
        return adapt_step(tuning, info["acceptance"], self.goal) if self.fixed_step is None else tuning

    def pauses(self) -> tuple[int, ...]:
        return window_ends(self.warmup) if self.geometry.learns else ()

    def refit(self, tuning: Tuning, state: State, history: dict[str, Tensor], index: int) -> Tuning:
        tuning = self.geometry.observe(tuning, history, index, self.warmup)
        if self.geometry.is_due(tuning, index, self.warmup):
            tuning, changed = self.geometry.update(tuning, index, self.warmup)
            tuning = self.restart(tuning, state, changed)
        return tuning

    def restart(self, tuning: Tuning, state: State, changed: Tensor) -> Tuning:
        """The tuning after the geometry of some problems has changed."""
        if self.fixed_step is not None:
            return tuning
        return restart_step(tuning, changed, self._per_problem(self.typical_step()))

    def settle(self, tuning: Tuning) -> Tuning:
        tuning = settle_geometry(settle_step(tuning))
        return (
            tuning if self.fixed_step is None else tuning | {"step_size": self._per_problem(self.fixed_step)}
        )

    def _per_problem(self, value: float) -> Tensor:
        return self.target.start.real.new_full(self.target.lead_shape[1:], value)


def _drawn_in_turn(
    x: Tensor, num_uniforms: int, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """``count`` rows of normals like ``x``, and as many rows of uniforms, drawn alternately."""
    with torch.inference_mode():  # which makes each call cheaper
        normals = x.new_empty(count, *x.shape)
        joined = x.new_empty(count, num_uniforms)
        # The view of a row costs more than a short row's numbers, so the same few rows are filled again and again.
        length = max(1, min(count, _SCRATCH_ROWS, _SCRATCH_ENTRIES // x.numel()))
        scratch = [torch.empty_like(table[:length]) for table in (normals, joined)]
        rows = list(zip(*(part.unbind() for part in scratch), strict=True))
        for first in range(0, count, length):
            for normal, uniform in rows[: count - first]:
                normal.normal_(generator=generator)
                uniform.uniform_(generator=generator)
            for table, part in zip((normals, joined), scratch, strict=True):
                table[first : first + length] = part[: count - first]
    return normals, joined


__getattr__ = former_names(__name__)
