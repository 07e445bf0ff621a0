"""The exchange algorithm."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base.devices import widen
from ..._base.distributions import drawing_from
from ..._base.tensors import choose
from ..driver.base import Settings
from ..driver.intractable import Intractable
from ..driver.kernel import Info, Kernel, State, Tuning
from ..driver.target import Target
from .base import accept
from .random_walk import RandomWalkKernel, RandomWalkMetropolis


class Exchange(RandomWalkMetropolis):
    """A random walk on the parameter of an :class:`Intractable` likelihood exp(−E(z, θ)) / Z(θ).

    For each proposal θ′ it simulates data w at θ′, and the unknown constants cancel from the acceptance ratio:

        p(θ′)/p(θ) · exp(E(z, θ) − E(z, θ′) + E(w, θ′) − E(w, θ)).

    It is exact if the simulation is. One by a Markov chain that starts at the data, as for ``priors.Potts``, gives
    too wide a posterior if it is too short: raise its length until the result stops changing.

    References: Murray, Ghahramani and MacKay (2006), "MCMC for doubly-intractable distributions",
    https://arxiv.org/abs/1206.6848; Liang (2010), "A double Metropolis-Hastings sampler for spatial models with
    intractable normalizing constants".

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the sampler, and are discarded.
        step_size, covariance, target_acceptance: As in :class:`RandomWalkMetropolis`.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torchssim as ts
        >>> field = ts.priors.Potts(num_classes=2, num_sweeps=5)
        >>> problem = Intractable(field, torch.randint(2, (24, 24)), torch.distributions.Uniform(0.0, 2.0))
        >>> bool(Exchange(num_samples=500, warmup=100, num_chains=8)(problem).mean < 0.3)
        True
    """

    handles = frozenset()

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 200,
        *,
        step_size: float | None = None,
        covariance: str | Tensor = "auto",
        target_acceptance: float = 0.3,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(
            num_samples,
            warmup,
            step_size=step_size,
            covariance=covariance,
            target_acceptance=target_acceptance,
            **settings,
        )

    def objection(self, problem: Any) -> str | None:
        if not isinstance(getattr(problem, "problem", None), Intractable):
            return "it needs a samplers.Intractable"
        return None if problem.temperature is None else "an unknown normalising constant cannot be annealed"

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self, self.covariance)


class _Kernel(RandomWalkKernel):
    is_flat = False
    score_obstacle = "the score of an intractable likelihood is not known"

    def move(self, state: State, tuning: Tuning, generator: torch.Generator) -> tuple[State, Info]:
        target = self.target
        problem = self.target.problem
        normal, uniform = self.noise(state["position"], generator)
        proposal = self.propose(state, self.controls(tuning), normal)
        possible = choose(proposal["log_prob"].isfinite(), proposal["position"], state["position"])
        here = target.position(state["position"])
        there = target.position(possible)
        assert isinstance(here, Tensor) and isinstance(there, Tensor)
        with drawing_from(generator, there.device):
            simulated = problem.field.simulate(problem.data, there)
        swap = problem.field.energy(simulated, widen(there)) - problem.field.energy(simulated, widen(here))
        return accept(state, proposal, swap, uniform)
