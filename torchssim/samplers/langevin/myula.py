"""The Moreau-Yosida unadjusted Langevin algorithm."""

from typing import Any, Unpack

from ..._base import checks
from ...model.objective import Objective
from ..driver.base import Settings
from ..driver.kernel import Kernel
from ..driver.target import Target
from .drift import Drift, smoothing_objection
from .unadjusted import LangevinKernel, Unadjusted


class MYULA(Unadjusted):
    """Langevin steps on exp(−f − g) for a g that is not smooth, through its Moreau envelope:

        x ← x − δ∇f(x) − δ/λ·(x − prox_{λg}(x)) + √(2δ)·ξ.

    Smooth priors count as part of f. A likelihood that is not smooth gets an envelope of its own. Both δ
    and λ bias the draws, which can stray about √λ outside a constraint.

    Reference: Durmus, Moulines and Pereyra (2018), "Efficient Bayesian computation by proximal Markov chain Monte
    Carlo: when Langevin meets Moreau", https://doi.org/10.1137/16M1108340.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that are discarded.
        step_size: δ. By default 1 / (L + 1/λ) for the curvature L of f, or less where accuracy needs it.
        smoothing: λ. By default 1 / L, or less where accuracy needs it.
        prox_iterations: Inner iterations for a prox without a formula, such as total variation's.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.L1(1.0))
        >>> MYULA(num_chains=64)(model(torch.tensor([6.0, -6.0]))).mean.round()
        tensor([ 5., -5.])
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        step_size: float | None = None,
        smoothing: float | None = None,
        prox_iterations: int = 5,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size=step_size, **settings)
        self.smoothing = None if smoothing is None else checks.positive("smoothing", smoothing)
        self.prox_iterations = checks.count("prox_iterations", prox_iterations)

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return super().objection(problem)
        return smoothing_objection(problem, self.smoothing)

    def kernel(self, target: Target) -> Kernel:
        return LangevinKernel(target, self._drift(target, LangevinKernel.reach), self.step_size)

    def _drift(self, target: Target, reach: float) -> Drift:
        return Drift(target, self.smoothing, self.prox_iterations, 2 * (self.step_size or 0) / reach)
