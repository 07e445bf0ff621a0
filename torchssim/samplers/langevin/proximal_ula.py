"""The proximal unadjusted Langevin algorithm."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import event_max, like, spread
from ...model.objective import Objective, lipschitz_bound, total
from ...priors.splitting.dual import Prox
from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.score import anchor_of
from ..driver.target import Target
from .drift import guiding_variance
from .unadjusted import LangevinKernel, Unadjusted, is_picture


class ProximalULA(Unadjusted):
    """Noise around a forward-backward step, for a posterior exp(−f − g) whose prior g has a prox:

        x ← prox_{δg}(x − δ∇f(x)) + √(2δ)·ξ.

    It needs no smoothing, and stays stable however steep g is. It is biased, and its draws can lie about
    √(2δ) outside a constraint; :class:`ProximalMALA` corrects both.

    Reference: Pereyra (2016), "Proximal Markov chain Monte Carlo algorithms",
    https://doi.org/10.1007/s11222-015-9567-4.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that are discarded.
        step_size: δ. By default 1 / L for the curvature L of f, or less where accuracy needs it.
        prox_iterations: Inner iterations for a prox without a formula, such as total variation's.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.L1(1.0))
        >>> ProximalULA(num_chains=64)(model(torch.tensor([6.0, -6.0]))).mean.round()
        tensor([ 5., -5.])
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        step_size: float | None = None,
        prox_iterations: int = 5,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size=step_size, **settings)
        self.prox_iterations = checks.count("prox_iterations", prox_iterations)

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return "it needs the prox of a model's prior, and no constraints= argument"
        return problem.forward_backward_objection(has_step_size=self.step_size is not None)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self.step_size, self.prox_iterations)


class _Kernel(Kernel):
    def __init__(self, target: Target, step_size: float | None, prox_iterations: int) -> None:
        super().__init__(target)
        objective = target.objective
        assert objective is not None
        objective.data.use_shortcut()
        self.smooth, proximal = objective.split()
        self.prox = Prox(proximal)
        self.prox_iterations = prox_iterations
        if step_size is None:
            curvature = lipschitz_bound(self.smooth, objective.zero)
            assert curvature is not None
            narrowest = event_max(1 / guiding_variance(objective), target.ndim)  # a prox takes one step
            self._step_size = 1 / curvature.maximum(narrowest / LangevinKernel.share)
        else:
            self._step_size = like(step_size, objective.zero)

    def transition(self, state: State, tuning: Tuning, noise: Noise) -> tuple[State, Info]:
        x = state["position"]
        step_size = self.step_size(tuning)
        descended = x - step_size * total([term.gradient(x) for term in self.smooth])
        centre, _ = self.prox(descended, self._step_size, self.prox_iterations)
        return {"position": centre + (2 * step_size).sqrt() * noise[0]}, {}

    def is_picture(self, name: str) -> bool:
        return is_picture(self.target.objective)

    def anchor(self, state: State) -> Tensor:
        x = state["position"]
        return anchor_of([self.transition(state, {}, (torch.zeros_like(x),))[0]["position"]], x)

    def step_size(self, tuning: Tuning) -> Tensor:
        return spread(self._step_size, self.target.ndim)
