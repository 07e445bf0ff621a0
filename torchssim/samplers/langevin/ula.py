"""The unadjusted Langevin algorithm."""

from typing import Any

from ...model.objective import Objective, lacking
from ..driver.kernel import Kernel
from ..driver.target import Target
from .drift import Drift
from .unadjusted import LangevinKernel, Unadjusted


class ULA(Unadjusted):
    """Langevin steps on a smooth density, all of them accepted:

        x ← x + δ∇log π(x) + √(2δ)·ξ.

    It is biased: a Gaussian direction of variance v comes out as v / (1 − δ/2v). It needs no energy, so it
    also samples plug-and-play priors.

    Reference: Roberts and Tweedie (1996), "Exponential convergence of Langevin distributions",
    https://doi.org/10.2307/3318418.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that are discarded.
        step_size: δ. The default comes from the model, or from warm-up, and aims at a bias near 5%.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch
        >>> draws = ULA(num_samples=500, warmup=50)(lambda x: -(x - 3).square().sum(-1), torch.zeros(64, 2))
        >>> draws.mean.round()
        tensor([3., 3.])
    """

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return super().objection(problem)
        return lacking(problem.terms, "is not smooth", lambda term: term.smooth)

    def kernel(self, target: Target) -> Kernel:
        return LangevinKernel(target, Drift(target), self.step_size)
