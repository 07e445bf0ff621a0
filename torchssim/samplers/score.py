"""Gradients of expectations by the score function: d/dθ E[f] = E[∂f/∂θ] + Cov(f, ∂ log π/∂θ).

They need no derivative of the chain, so they hold where an accept step makes that derivative biased.
"""

from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..objective import Objective
from .coordinates import Variables
from .target import Target

_BLOCK_ENTRIES = 2**20


class Score:
    """The log-density of each stored draw, with its dependence on the target's parameters.

    Its activations are not kept: the backward pass recomputes them a block of draws at a time.
    """

    def __init__(self, target: Target, samples: Variables | None) -> None:
        self._obstacle = _obstacle(target, samples)
        if self._obstacle is not None or samples is None:
            self._log_prob = target.log_prob(target.start.detach()) + target.start.real.sum()
            return
        pooled = {name: values.flatten(0, 1) for name, values in samples.items()}
        block = max(1, _BLOCK_ENTRIES // target.start[0].numel())
        blocks = [
            target.coordinates.structure(dict(zip(pooled, parts, strict=True)))
            for parts in zip(*(values.split(block) for values in pooled.values()), strict=True)
        ]
        self._log_prob = torch.cat(
            [checkpoint(target.log_density, part, use_reentrant=False) for part in blocks]
        )

    def attach(self, estimate: Tensor, values: Tensor | None) -> Tensor:
        """``estimate``, the mean of ``values`` ``(draws, *batch, ...)``, with the covariance term's gradient."""
        if self._obstacle is not None or values is None:
            return self.refuse(estimate, self._obstacle or "")
        log_prob = self._log_prob
        if values.shape[: log_prob.ndim] != log_prob.shape:  # f mixes the problems: use their joint density
            log_prob = log_prob.flatten(1).sum(1)
        return _Covariance.apply(estimate, values.detach(), log_prob)

    def refuse(self, value: Tensor, reason: str) -> Tensor:
        """``value``, with a backward pass that raises instead of leaving a gradient out."""
        return _Refusal.apply(value, self._log_prob, reason)


def _obstacle(target: Target, samples: Variables | None) -> str | None:
    if samples is None:
        return "the score gradient needs stored draws; set store_samples=True"
    if next(iter(samples.values())).shape[:2].numel() < 2:
        return "the score gradient needs at least two stored draws"
    bounds_move = any(
        value.requires_grad for value in target.coordinates.constrain(target.start.detach()).values()
    )
    if bounds_move or (target.objective is not None and _support_moves(target.objective)):
        return "the score gradient is wrong where the support moves with a parameter; use MYULA or SKROCK"
    return None


def _support_moves(objective: Objective) -> bool:
    return any(
        term.apply(objective.zero).requires_grad or any(v.requires_grad for v in _values(term.function))
        for term in objective.priors
        if term.is_constraint
    )


def _values(prior: Any) -> list[Tensor]:
    return [*prior.parameters(), *prior.buffers()] if isinstance(prior, torch.nn.Module) else []


class _Covariance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, estimate: Tensor, values: Tensor, log_prob: Tensor) -> Tensor:
        ctx.save_for_backward(values)
        ctx.shape = log_prob.shape
        return estimate.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor]:
        (values,) = ctx.saved_tensors
        centred = (values - values.mean(0)).mul_(grad.conj()).real
        return grad, None, centred.reshape(*ctx.shape, -1).sum(-1) / (len(values) - 1)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, log_prob: Tensor, reason: str) -> Tensor:
        ctx.reason = reason
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(f"This gradient cannot be given: {ctx.reason}.")
