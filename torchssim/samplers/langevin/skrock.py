"""The stochastic orthogonal Runge-Kutta-Chebyshev method."""

import math
from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from .drift import Drift
from .myula import MYULA
from .unadjusted import LangevinKernel

_DAMPING = 0.05


class SKROCK(MYULA):
    """:class:`MYULA`'s diffusion in steps about 2s² times as long, for s gradients: the first choice for images.

    With Chebyshev polynomials Tⱼ, ω₀ = 1 + 0.05/s², ω₁ = Tₛ(ω₀)/Tₛ′(ω₀), μⱼ = 2ω₁Tⱼ₋₁/Tⱼ, νⱼ = 2ω₀Tⱼ₋₁/Tⱼ,
    the smoothed drift b, and noise Q = √(2δ)·ξ:

        K₁ = x + δ·ω₁/ω₀·b(x + s·ω₁/2·Q) + s·ω₁/ω₀·Q,   Kⱼ = δμⱼ·b(Kⱼ₋₁) + νⱼKⱼ₋₁ + (1 − νⱼ)Kⱼ₋₂,   x ← Kₛ.

    It underestimates the variance of directions whose variance is below δ/3; at the stability limit, with
    ten stages, the stiffest keeps about 6% of it. The default δ keeps each entry's variance accurate, but not
    that of every linear combination of entries.

    Reference: Pereyra, Vargas Mieles and Zygalakis (2020), "Accelerating proximal Markov chain Monte Carlo by using an
    explicit stabilized method", https://doi.org/10.1137/19M1283719.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that are discarded.
        step_size: δ. By default the limit ((s − ½)²(2 − 0.2/3) − 1.5) / (L + 1/λ), or less where accuracy
            needs it.
        num_stages: s.
        smoothing: λ, as in :class:`MYULA`.
        prox_iterations: As in :class:`MYULA`.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.L1(1.0))
        >>> SKROCK(num_samples=200, warmup=10, num_chains=16)(model(torch.tensor([6.0, -6.0]))).std.round()
        tensor([1., 1.])
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 100,
        *,
        step_size: float | None = None,
        num_stages: int = 10,
        smoothing: float | None = None,
        prox_iterations: int = 5,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(
            num_samples,
            warmup,
            step_size=step_size,
            smoothing=smoothing,
            prox_iterations=prox_iterations,
            **settings,
        )
        self.num_stages = checks.count("num_stages", num_stages, minimum=2)

    def kernel(self, target: Target) -> Kernel:
        reach = (self.num_stages - 0.5) ** 2 * (2 - 4 * _DAMPING / 3) - 1.5
        return _Kernel(target, self._drift(target, reach), self.step_size, self.num_stages, reach)


class _Kernel(LangevinKernel):
    """Compiles one stage and calls it s times, as compiling all of them would take s times as long."""

    share = 1.0
    compiles_itself = True

    def __init__(
        self, target: Target, drift: Drift, step_size: float | None, stages: int, reach: float
    ) -> None:
        centre = 1 + _DAMPING / stages**2
        angle = math.acosh(centre)
        chebyshev = [math.cosh(j * angle) for j in range(stages + 1)]
        slope = math.sinh(angle) / (stages * math.tanh(stages * angle))
        self.cost = stages
        self.reach = reach
        self.limit = (1 + centre) / slope
        super().__init__(target, drift, step_size)
        self._lead = stages * slope / 2
        self._kick = stages * slope / centre
        ratios = [2 * chebyshev[j - 1] / chebyshev[j] for j in range(2, stages + 1)]
        # The first stage has the form of the others, with ν = 0.
        pairs = [(slope / centre, 0.0), *((slope * ratio, centre * ratio) for ratio in ratios)]
        self._weights = [target.start.real.new_tensor(pair) for pair in pairs]

    def transition(self, state: State, tuning: Tuning, noise: Noise) -> tuple[State, Info]:
        x = state["position"]
        step_size = self.step_size(tuning)
        scaled = (2 * step_size).sqrt() * noise[0]
        ahead = x.add(scaled, alpha=self._lead)
        kicked = x.add(scaled, alpha=self._kick)
        before = x
        last = self.compiler(_stage, self.drift, ahead, kicked, step_size, self._weights[0])
        for weights in self._weights[1:]:
            before, last = last, self.compiler(_stage, self.drift, last, before, step_size, weights)
        return {"position": last}, {}


def _stage(drift: Drift, last: Tensor, before: Tensor, step_size: Tensor, weights: Tensor) -> Tensor:
    return torch.addcmul(before, weights[1], last - before).addcmul(weights[0] * step_size, drift(last))
