"""The proximal Metropolis-adjusted Langevin algorithm."""

from typing import Any, Unpack

from torch import Tensor

from ..._base import checks
from ...model.objective import Objective, total
from ...priors.splitting.dual import Prox
from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import Adjusted, accept, half_square
from .mala import AdjustedLangevinKernel


class ProximalMALA(Adjusted):
    """Exact sampling of a posterior exp(−f − g) whose prior has kinks or constraints. It proposes

        x′ = prox_{δg}(x − δ∇f(x)) + √(2δ)·ξ,

    and accepts or rejects by the true energy. An iterative prox starts cold and runs a fixed number of
    iterations: it is then a function of x alone, so its error costs acceptance but no accuracy.

    Reference: Pereyra (2016), "Proximal Markov chain Monte Carlo algorithms",
    https://doi.org/10.1007/s11222-015-9567-4.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the step, and are discarded.
        step_size: A fixed δ. By default each problem tunes its own.
        target_acceptance: The rate that tuning aims at.
        prox_iterations: Inner iterations for a prox without a formula, such as total variation's.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(1), ts.likelihoods.Gaussian(), ts.priors.NonNegative())
        >>> bool(ProximalMALA(num_chains=8)(model(torch.zeros(1))).samples.min() >= 0)
        True
    """

    handles = frozenset()

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        step_size: float | None = None,
        target_acceptance: float = 0.5,
        prox_iterations: int = 5,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, **settings)
        self.prox_iterations = checks.count("prox_iterations", prox_iterations)

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return "it needs the prox of a model's prior, and no constraints= argument"
        return super().objection(problem)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self)


class _Kernel(AdjustedLangevinKernel):
    def __init__(self, target: Target, sampler: ProximalMALA) -> None:
        super().__init__(target, sampler)
        assert target.objective is not None
        target.objective.data.use_shortcut()
        self.smooth, proximal = target.objective.split()
        self.prox = Prox(proximal)
        self.prox_iterations = sampler.prox_iterations

    def state_at(self, x: Tensor) -> State:
        gradient = -total([term.gradient(x) for term in self.smooth])
        return {"position": x, "log_prob": self.target.log_prob(x), "gradient": gradient}

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        (normal, uniform) = noise
        target = self.target
        step = controls["step"]
        centre = self._centre(state, step)
        length = (2 * step).sqrt()
        proposal = self.state_at(centre + target.shaped(length * normal))
        forward = target.flat(proposal["position"] - centre) / length
        backward = target.flat(state["position"] - self._centre(proposal, step)) / length
        return accept(state, proposal, half_square(forward) - half_square(backward), uniform)

    def _centre(self, state: State, step: Tensor) -> Tensor:
        descended = state["position"] + self.target.shaped(step * self.target.flat(state["gradient"]))
        return self.prox(descended, step[..., 0], self.prox_iterations)[0]
