"""Random-walk Metropolis."""

from typing import Unpack

from torch import Tensor

from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from .base import Adjusted, MetropolisKernel, accept
from .geometry import read_matrix, unwhiten


class RandomWalkMetropolis(Adjusted):
    """Gaussian steps, for a density of a few variables that has no gradient:

        x′ = x + ε·√Σ·ξ,   accepted with probability min(1, π(x′) / π(x)).

    The iterations that an independent draw takes grow in proportion to the dimension.

    References: Roberts, Gelman and Gilks (1997), "Weak convergence and optimal scaling of random walk Metropolis
    algorithms", https://doi.org/10.1214/aoap/1034625254; Haario, Saksman and Tamminen (2001), "An adaptive Metropolis
    algorithm", https://doi.org/10.2307/3318737.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the sampler, and are discarded.
        step_size: A fixed ε. By default each problem tunes its own.
        covariance: Σ, as in :class:`MALA`.
        target_acceptance: The rate that tuning aims at.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch
        >>> draws = RandomWalkMetropolis(500, 200)(lambda x: -(x - 3).abs().sum(-1), torch.zeros(64, 2))
        >>> draws.mean.round()
        tensor([3., 3.])
    """

    needs_gradient = False

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 1000,
        *,
        step_size: float | None = None,
        covariance: str | Tensor = "auto",
        target_acceptance: float = 0.234,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, **settings)
        self.covariance = read_matrix("covariance", covariance)

    def kernel(self, target: Target) -> Kernel:
        return RandomWalkKernel(target, self, self.covariance)


class RandomWalkKernel(MetropolisKernel):
    def typical_step(self) -> float:
        return 2.38 / self.target.dimension**0.5

    def efficiency(self) -> float:
        return 0.3 / self.target.dimension

    def state_at(self, x: Tensor) -> State:
        return {"position": x, "log_prob": self.target.guarded_log_prob(x)}

    def propose(self, state: State, controls: Tuning, normal: Tensor) -> State:
        return self.state_at(
            state["position"] + self.target.shaped(controls["step"] * unwhiten(controls, normal))
        )

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        return accept(state, self.propose(state, controls, noise[0]), 0.0, noise[1])
