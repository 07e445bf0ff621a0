"""Learned iterative soft thresholding."""

import copy
from typing import Any

import torch
from torch import Tensor

from ... import priors
from ..._base import checks
from ..._base.tensors import like, soft_threshold, tiny
from ...model import Model
from ...model.objective import Objective
from ..amp.amp import white_noise_objection
from ..amp.system import System, prior_channel
from ..base import Iteration, State, Verdict
from ..proximal.base import Estimate
from .base import BackProjection, LearnedLayer, back_project


class LISTA(LearnedLayer[Estimate]):
    """Forward-backward steps for a sparse x, with a learned matrix B, and a learned step and threshold in each layer:

        x ← soft(x + step·B(y − Ax), threshold).

    It starts as :class:`ForwardBackward` on the model's ℓ1 prior. A is that of the problem it is called on. The
    original learns I − BA as a matrix of its own; at the optimum the two agree, and this form has fewer weights.

    Reference: Gregor and LeCun (2010), "Learning fast approximations of sparse coding"; Chen, Liu, Wang and Yin (2018),
    "Theoretical linear convergence of unfolded ISTA and its practical weights and thresholds",
    https://arxiv.org/abs/1808.10038.

    Args:
        model: Gives the first weights. With a prior other than ℓ1, the first threshold is that of an ℓ1 prior that
            removes entries under a third of the prior's standard deviation.
        num_layers: The depth.
        tied: Whether all layers share B.
        gradient: ``"unroll"`` or ``"checkpoint"``.
        progress: Whether to draw a bar.

    Example:
        >>> import torch, torchssim as ts
        >>> model = ts.Model(ts.operators.Matrix(torch.randn(5, 8)), ts.likelihoods.Gaussian(), ts.priors.L1())
        >>> posterior = model(torch.randn(5))
        >>> torch.allclose(LISTA(model, 6)(posterior).mode, ts.layers.ForwardBackward(6)(posterior).mode, atol=1e-5)
        True
    """

    unit: Tensor

    def __init__(
        self,
        model: Model,
        num_layers: int = 6,
        *,
        tied: bool = True,
        gradient: str = "unroll",
        progress: bool | None = None,
    ) -> None:
        super().__init__(model, num_layers, tied, gradient, progress)
        objective = self._blank(model)
        with torch.no_grad():
            system = System(objective)
            prior = objective.priors[0].function
            step = 1 / objective.data.norm_square
            size = system.prior_moments[1].mean().sqrt()
            if type(prior) is priors.L1 and len(objective.priors) == 1:
                weight = like(prior.weight, size).expand(objective.zero.shape).flatten()
                threshold = step * weight / objective.data.stiffness
            else:
                threshold = step * system.row_power * system.output_size / system.size * size / 3
        self.matrices = self._copies(BackProjection(objective, step))
        self.log_step = self._per_layer(size.new_zeros(()))
        # A threshold is learned as it is, in units of the signal, so that one near zero can grow.
        self.register_buffer("unit", threshold / threshold.mean().clamp_min(tiny(size)) * size)
        self.threshold = self._per_layer(threshold.mean() / size)

    def objection(self, problem: Any) -> str | None:
        if any(term.operator is not None for term in problem.priors) or prior_channel(problem, False) is None:
            return "it needs a prior on the entries of x"
        return white_noise_objection(problem)

    def iteration(self, problem: Any) -> Iteration[Estimate]:
        objective = self._objective(problem)
        zero = objective.zero
        matrices = [module.matrix(zero) for module in self.matrices]  # type: ignore[operator]
        steps = like(self.log_step, zero).exp()
        thresholds = like(self.threshold.abs()[:, None] * self.unit, zero)
        return _Iteration(objective, list(zip(matrices * self.depth, steps, thresholds, strict=False)))


class _Iteration(Iteration[Estimate]):
    """Its ``weights`` are each layer's matrix, step and threshold. The state is ``x``, ``(*batch, *event)``."""

    def __init__(self, objective: Objective, weights: list[tuple[Tensor, Tensor, Tensor]]) -> None:
        self.objective = objective
        self.batch_shape = objective.batch_shape
        self.weights = weights
        self.current = weights[0]

    def at(self, layer: int) -> "_Iteration":
        clone = copy.copy(self)
        clone.current = self.weights[layer]
        return clone

    def start(self, init: Tensor | None) -> State:
        zero = self.objective.zero
        return {"x": zero if init is None else checks.as_start("init", init, zero).expand_as(zero)}

    def step(self, state: State) -> State:
        data = self.objective.data
        x = state["x"]
        (matrix, step, threshold) = self.current
        back_projection = back_project(matrix, (data.y - data.apply(x)).flatten(-data.ndim), x)
        return {
            "x": soft_threshold(x.reshape(back_projection.shape) + step * back_projection, threshold).reshape(
                x.shape
            )
        }

    def residual(self, previous: State, state: State) -> Tensor:
        old, new = (s["x"].flatten(-self.objective.ndim) for s in (previous, state))
        return (new - old).norm(dim=-1) / (new.norm(dim=-1) + tiny(new))

    def position(self, state: State) -> Tensor:
        return state["x"]

    def result(self, state: State, verdict: Verdict) -> Estimate:
        return Estimate(state["x"], *verdict)
