"""Riemannian manifold MALA."""

from typing import Unpack

import torch
from torch import Tensor

from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from ..metropolis.base import MetropolisKernel, accept, half_square
from .metric import Choice, Manifold, Metric, factorize, require_definite, times


class ManifoldMALA(Manifold):
    """:class:`MALA` in a metric G(x), for tens of variables whose scales change from place to place:

        x′ ~ N(x + δ(G⁻¹∇log π + Γ), 2δG⁻¹),   Γᵢ = Σⱼ ∂ⱼ(G⁻¹)ᵢⱼ,   with an accept step.

    References: Girolami and Calderhead (2011), "Riemann manifold Langevin and Hamiltonian Monte Carlo methods",
    https://doi.org/10.1111/j.1467-9868.2010.00765.x; Xifara, Sherlock, Livingstone, Byrne and Girolami (2014),
    "Langevin diffusions and the Metropolis-adjusted Langevin algorithm", https://doi.org/10.1016/j.spl.2014.04.002;
    Betancourt (2013), "A general metric for Riemannian manifold Hamiltonian Monte Carlo",
    https://arxiv.org/abs/1212.4693.

    Args:
        num_samples: Draws per chain, after warm-up.
        warmup: Iterations that tune the step, and are discarded.
        metric: ``"fisher"`` is a model's Fisher information plus its prior's curvature, or a typical value of that.
            ``"softabs"`` is the Hessian of −log π with each eigenvalue λ replaced by λ·coth(αλ). ``"auto"`` is the
            first where there is one. Or a function from the position to ``(chains, *batch, N, N)``, over the
            flattened entries of the user's own variables.
        sharpness: α. SoftAbs takes no direction to be wider than √α.
        simplified: Leave out Γ, which takes N derivatives of G. The draws are still exact.
        step_size: A fixed δ. By default each problem tunes its own.
        target_acceptance: The rate that tuning aims at.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(1), ts.likelihoods.Poisson(link="log"), ts.priors.Gaussian(std=9.0))
        >>> ManifoldMALA(100, 50, simplified=True, num_chains=16)(model(torch.tensor([55.0]))).mean.round()
        tensor([4.])
    """

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        metric: Choice = "auto",
        sharpness: float = 1.0,
        simplified: bool = False,
        step_size: float | None = None,
        target_acceptance: float = 0.574,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, step_size, target_acceptance, metric, sharpness, **settings)
        self.simplified = simplified

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self)


class _Kernel(MetropolisKernel):
    is_flat = False
    cost = 5
    step_power = 0

    def __init__(self, target: Target, sampler: ManifoldMALA) -> None:
        super().__init__(target, sampler)
        self.metric = Metric(target, sampler.metric, sampler.sharpness)
        self.simplified = sampler.simplified

    def typical_step(self) -> float:
        return self.target.dimension ** (-1 / 3)

    def first_tuning(self, state: State) -> Tuning:
        require_definite(state["root"])
        return super().first_tuning(state)

    def state_at(self, x: Tensor) -> State:
        state = super().state_at(x)
        force = self.target.flat(state["gradient"])
        if self.simplified:
            root, inverse = factorize(self.metric(x))
        else:
            metric, slopes = self.metric.with_slopes(x)
            root, inverse = factorize(metric)
            force = force - (slopes * inverse[..., :, None, :]).sum((-3, -1))  # as ∂G⁻¹ = −G⁻¹·∂G·G⁻¹
        return state | {"root": root, "drift": times(inverse, force)}

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        (normal, uniform) = noise
        target = self.target
        step = controls["step"]
        scaled = torch.linalg.solve_triangular(state["root"].mT, normal[..., None], upper=True)[..., 0]
        move = step * state["drift"] + (2 * step).sqrt() * scaled
        proposal = self.state_at(state["position"] + target.shaped(move))
        backward = times(proposal["root"].mT, move + step * proposal["drift"]) / (2 * step).sqrt()
        volume = (proposal["root"] / state["root"]).diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return accept(state, proposal, half_square(normal) - half_square(backward) + volume, uniform)
