"""Hamiltonian Monte Carlo for posteriors that are not smooth."""

from typing import Any, Unpack

from torch import Tensor

from ..._base import checks
from ..._base.tensors import spread
from ...model.objective import Objective, total
from ...priors.splitting.dual import Prox
from ..driver.base import Settings
from ..driver.kernel import Kernel, State, Tuning
from ..driver.target import Target
from .hmc import HMC, TrajectoryKernel


class ProximalHMC(HMC):
    """:class:`HMC` on exp(−f − g), for a g with kinks or constraints. Trajectories follow the force

        −∇f(x) − (x − prox_{λg}(x)) / λ,

    and are accepted or rejected by the true energy, so the draws are exact. A constraint acts as a soft wall that
    turns trajectories back. λ is the square of the longest step that an entry takes, which keeps the leapfrog
    stable, and vanishes with the step. An iterative prox starts cold, as in :class:`ProximalMALA`.

    Reference: Chaari, Tourneret, Chaux and Batatia (2016), "A Hamiltonian Monte Carlo method for non-smooth energy
    sampling", https://arxiv.org/abs/1401.3988.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the sampler, and are discarded.
        step_size, num_steps, mass, target_acceptance, max_steps: As in :class:`HMC`.
        prox_iterations: Inner iterations for a prox without a formula, such as total variation's.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.NonNegative())
        >>> bool(ProximalHMC(200, 100, num_chains=16)(model(torch.zeros(2))).samples.min() >= 0)
        True
    """

    handles = frozenset()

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
        prox_iterations: int = 5,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(
            num_samples,
            warmup,
            step_size=step_size,
            num_steps=num_steps,
            mass=mass,
            target_acceptance=target_acceptance,
            max_steps=max_steps,
            **settings,
        )
        self.prox_iterations = checks.count("prox_iterations", prox_iterations)

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return "it needs the prox of a model's prior, and no constraints= argument"
        return super().objection(problem)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self)


class _Kernel(TrajectoryKernel):
    expects_walls = True

    def __init__(self, target: Target, sampler: ProximalHMC) -> None:
        super().__init__(target, sampler)
        objective = target.objective
        assert objective is not None
        objective.data.use_shortcut()
        rough = [term for term in objective.priors if not term.smooth]
        self.smooth = [term for term in objective.terms if term not in rough]
        self.prox = Prox(rough) if rough else None
        self.prox_iterations = sampler.prox_iterations

    def controls(self, tuning: Tuning) -> Tuning:
        controls = super().controls(tuning)
        smoothing = controls["step"][..., 0].square()
        if "factor" in controls:
            smoothing = smoothing * controls["factor"].square().sum(-1).amax(-1)
        elif "scale" in controls:
            smoothing = smoothing * controls["scale"].square().amax(-1)
        return controls | {"smoothing": smoothing}

    def force(self, x: Tensor, controls: Tuning) -> Tensor:
        slopes = [term.gradient(x) for term in self.smooth]
        if self.prox is not None:
            nearest, _ = self.prox(x, controls["smoothing"], self.prox_iterations)
            slopes.append((x - nearest) / spread(controls["smoothing"], self.target.ndim))
        return -total(slopes)

    def force_at(self, state: State, controls: Tuning) -> Tensor:
        return self.force(state["position"], controls)
