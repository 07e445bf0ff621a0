"""The Metropolis-adjusted Langevin algorithm."""

from typing import Unpack

from torch import Tensor

from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import Adjusted, MetropolisKernel, accept, half_square
from ..metropolis.geometry import read_matrix, unwhiten, whiten_gradient


class MALA(Adjusted):
    """Langevin proposals with an accept step, which makes the target exact:

        x′ = x + δΣ∇log π(x) + √(2δΣ)·ξ,   accepted with probability min(1, π(x′)q(x | x′) / π(x)q(x′ | x)).

    At a kink it uses a subgradient, and is still exact. The step shrinks as N^(−1/3) with the dimension, so
    for images prefer :class:`SKROCK`.

    Reference: Roberts and Rosenthal (1998), "Optimal scaling of discrete approximations to Langevin diffusions",
    https://doi.org/10.1111/1467-9868.00123.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the sampler, and are discarded.
        step_size: A fixed δ. By default each problem tunes its own.
        covariance: The preconditioner Σ: ``"dense"`` or ``"diagonal"`` to learn it, ``"identity"``, or a vector
            or matrix over the flattened, unconstrained entries. ``"auto"`` is dense up to 64 entries and diagonal
            beyond, or the identity if ``step_size`` is given.
        target_acceptance: The rate that tuning aims at.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch
        >>> draws = MALA(num_samples=500, num_chains=32)(torch.distributions.Gamma(6.0, 2.0))
        >>> draws.mean.round()
        tensor(3.)
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        step_size: float | None = None,
        covariance: str | Tensor = "auto",
        target_acceptance: float = 0.574,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, **settings)
        self.covariance = read_matrix("covariance", covariance)

    def kernel(self, target: Target) -> Kernel:
        return AdjustedLangevinKernel(target, self, self.covariance)


class AdjustedLangevinKernel(MetropolisKernel):
    step_power = 2

    def typical_step(self) -> float:
        return self.target.dimension ** (-1 / 3)

    def efficiency(self) -> float:
        return self.typical_step() / 2

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        (normal, uniform) = noise
        target = self.target
        length = (2 * controls["step"]).sqrt()
        forward = normal + length / 2 * whiten_gradient(controls, target.flat(state["gradient"]))
        proposal = self.state_at(state["position"] + target.shaped(length * unwhiten(controls, forward)))
        # Minus the noise with which the proposal would lead back.
        backward = forward + length / 2 * whiten_gradient(controls, target.flat(proposal["gradient"]))
        return accept(state, proposal, half_square(normal) - half_square(backward), uniform)
