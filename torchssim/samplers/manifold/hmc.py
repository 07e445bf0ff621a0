"""Riemannian manifold Hamiltonian Monte Carlo."""

import math
from collections.abc import Callable
from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.devices import wide_dtype
from ..._base.tensors import choose, eps
from ..driver.base import Settings
from ..driver.coordinates import Variables
from ..driver.kernel import Finding, Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..hamiltonian.base import MAX_ENERGY_ERROR, HamiltonianKernel
from ..metropolis.base import accept, uniforms
from .metric import Choice, Manifold, Metric, factorize, require_definite, times

# In standard deviations: when an implicit equation counts as solved, and a step as undone by its reverse.
_SOLVED = 1e-4
_UNDONE = 1e-2
_MAX_UNSOLVED = 0.05
_UNSOLVED = (
    "The implicit steps of many trajectories were not solved (see `stats`), so the chains may never cross the place "
    "where that happens. Raise target_acceptance or max_iterations, give a smoother metric, or use NUTS."
)


class ManifoldHMC(Manifold):
    """:class:`HMC` with the mass G(x), for a few variables on a funnel or a ridge that no constant mass suits:

        H(x, p) = −log π(x) + ½ log det G(x) + ½ pᵀG(x)⁻¹p.

    The generalised leapfrog has two implicit equations, solved by fixed-point iteration. Each step is also run
    backwards, and a trajectory with a step that does not return is rejected. That keeps the draws exact where the
    iterations fail, but chains cannot cross a place where they always do: ``stats["unsolved"]`` is the share of such
    trajectories. Above 5% the run is doubted; a higher ``target_acceptance`` lowers it.

    A step takes about ten metrics and one derivative of the metric.

    References: Girolami and Calderhead (2011), "Riemann manifold Langevin and Hamiltonian Monte Carlo methods",
    https://doi.org/10.1111/j.1467-9868.2010.00765.x; Lelièvre, Santet and Stoltz (2024), "Unbiasing Hamiltonian Monte
    Carlo algorithms for a general Hamiltonian function", https://arxiv.org/abs/2303.15918.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the step, and are discarded.
        metric, sharpness: As in :class:`ManifoldMALA`.
        step_size: A fixed step. By default each problem tunes its own.
        num_steps: Each trajectory takes from 1 to this many steps, at random.
        target_acceptance: The rate that tuning aims at.
        max_iterations: A limit on each fixed-point iteration.
        **settings: See :class:`Sampler`.

    Example:
        >>> sampler = ManifoldHMC(60, 10, metric=lambda x: 6 / x[..., None, None] ** 2, num_steps=4, num_chains=64)
        >>> sampler(torch.distributions.Gamma(6.0, 2.0)).mean.round()
        tensor(3.)
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 200,
        *,
        metric: Choice = "auto",
        sharpness: float = 1.0,
        step_size: float | None = None,
        num_steps: int = 6,
        target_acceptance: float = 0.8,
        max_iterations: int = 15,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, metric, sharpness, **settings)
        self.num_steps = checks.count("num_steps", num_steps)
        self.max_iterations = checks.count("max_iterations", max_iterations)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self)


class _Kernel(HamiltonianKernel):
    is_flat = False
    compiles_itself = True
    cost = 25
    statistics = (*HamiltonianKernel.statistics, "unsolved")
    step_power = 0

    def __init__(self, target: Target, sampler: ManifoldHMC) -> None:
        super().__init__(target, sampler)
        self.metric = Metric(target, sampler.metric, sampler.sharpness)
        self.num_steps = sampler.num_steps
        self.max_iterations = sampler.max_iterations

    def typical_step(self) -> float:
        return super().typical_step() / 2

    def first_tuning(self, state: State) -> Tuning:
        require_definite(state["root"])
        return super().first_tuning(state)

    def state_at(self, x: Tensor) -> State:
        metric, slopes = self.metric.with_slopes(x)
        root, inverse = factorize(metric)
        return super().state_at(x) | {"root": root, "inverse": inverse, "slopes": slopes}

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        return *super().noise(x, generator), uniforms(self.target, generator)

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        (normal, uniform, jitter) = noise
        half = controls["step"] / 2
        num_steps = 1 + (int(jitter * self.num_steps) if checks.readable(jitter) else 0)
        start = momentum = times(state["root"], normal)
        here = state
        sound = torch.ones_like(uniform, dtype=torch.bool)
        failed = ~sound
        for _ in range(num_steps):
            x, midway, solved = self._implicit(here, momentum, half * sound[..., None])
            there = self.compiler(_Kernel.state_at, self, choose(solved, x, here["position"]).contiguous())
            onward = midway + half * _force(there, midway, self.target)
            failed = failed | (sound & onward.isnan().any(-1) & solved & ~there["log_prob"].isneginf())
            sound = sound & solved & onward.isfinite().all(-1) & there["log_prob"].isfinite()
            there = {key: choose(sound, value, here[key]) for key, value in there.items()}
            back, _, solved = self._implicit(there, choose(sound, -onward, momentum), half * sound[..., None])
            sound = sound & solved & (self._distance(here, back, here["position"]) < _UNDONE)
            here = there
            momentum = choose(sound, onward, momentum)
        correction = _kinetic(state, start) - _kinetic(here, momentum)
        new, info = accept(state, here, torch.where(sound, correction, -math.inf), uniform)
        diverged = sound & (here["log_prob"] - state["log_prob"] + correction < -MAX_ENERGY_ERROR)
        counts = {
            "failure": failed,
            "unsolved": ~sound,
            "divergence": diverged,
            "num_steps": torch.full_like(uniform, num_steps),
        }
        kept = torch.where(uniform < info["acceptance"], _kinetic(here, momentum), _kinetic(state, start))
        info["energy"] = kept - new["log_prob"]
        return new, info | {key: value.to(uniform.dtype) for key, value in counts.items()}

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        unsolved = stats["unsolved"] > _MAX_UNSOLVED
        return [(unsolved & (stats["unsolved"].mean(0) > _MAX_UNSOLVED), _UNSOLVED)]

    def _implicit(self, state: State, momentum: Tensor, half: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next position, the momentum midway to it, and whether both were found."""
        target = self.target
        x = state["position"]
        midway, found = self._fixed_point(
            lambda p: momentum + half * _force(state, p, target),
            momentum,
            lambda p, q: ((p - q) * times(state["inverse"], p - q)).sum(-1).abs().sqrt(),
        )
        midway = choose(found, midway, momentum)
        half = half * found[..., None]
        ahead = x + target.shaped(half * times(state["inverse"], midway))
        end, arrived = self._fixed_point(
            lambda y: (
                ahead + target.shaped(half * self.compiler(_velocity, self.metric, y.contiguous(), midway))
            ),
            2 * ahead - x,
            lambda y, z: self._distance(state, y, z),
        )
        return end, midway, found & arrived

    def _fixed_point(
        self, update: Callable[[Tensor], Tensor], value: Tensor, distance: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Each chain stops for itself: when it has settled, or once its changes grow."""
        change = self.target.start.real.new_full(self.target.lead_shape, math.inf)
        active = change > 0
        for _ in range(self.max_iterations):
            new = update(value)
            moved = distance(new, value)
            value = choose(active & moved.isfinite(), new, value)
            active, change = (
                active & (moved > _SOLVED) & (moved < 2 * change),
                torch.where(active, moved, change),
            )
            if not (checks.readable(active) and active.any()):
                break
        return value, change <= _SOLVED

    def _distance(self, state: State, a: Tensor, b: Tensor) -> Tensor:
        """In the metric at ``state``, beyond what rounding explains."""
        a = self.target.flat(a)
        b = self.target.flat(b)
        gap = torch.where((a - b).abs() <= 4 * eps(a) * a.abs(), 0, a - b)
        return torch.linalg.vector_norm(times(state["root"].mT, gap), dim=-1)


def _velocity(metric: Metric, x: Tensor, momentum: Tensor) -> Tensor:
    return times(factorize(metric(x))[1], momentum)


def _force(state: State, momentum: Tensor, target: Target) -> Tensor:
    """−∂H/∂x."""
    velocity = times(state["inverse"], momentum)
    weights = velocity[..., :, None] * velocity[..., None, :] - state["inverse"]
    return target.flat(state["gradient"]) + (state["slopes"] * weights[..., None, :, :]).sum((-2, -1)) / 2


def _kinetic(state: State, momentum: Tensor) -> Tensor:
    volume = state["root"].diagonal(dim1=-2, dim2=-1).log().sum(-1, dtype=wide_dtype(momentum))
    return volume + (momentum * times(state["inverse"], momentum)).sum(-1, dtype=wide_dtype(momentum)) / 2
