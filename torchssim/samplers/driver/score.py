"""Gradients of expectations by the score function: d/dθ E[f] = E[∂f/∂θ] + Cov(f, ∂ log π/∂θ).

They need no derivative of the chain, so they hold where an accept step makes that derivative biased.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.adjoints import first_order_only
from ..._base.distributions import tensors_of
from ..._base.engine import warn_about_result
from ..._base.replay import replayed
from ..._base.tensors import choose, like
from ...likelihoods import Poisson
from ...model.objective import Objective, total
from .coordinates import Variables
from .target import Target

_BLOCK_ENTRIES = 2**20
_TRIAL_DRAWS = 256
_HIDDEN_EDGE = (
    "The chains met points of zero density. The score gradient is wrong if that edge moves with a parameter. "
    "Declare it with constraints=, where that is checked."
)


class Score:
    """The log-density of each stored draw, with its dependence on the target's parameters.

    Its activations are not kept: the backward pass recomputes them a block of draws at a time.
    """

    def __init__(
        self, target: Target, samples: Variables | None, anchor: Tensor, obstacle: str | None
    ) -> None:
        self._obstacle = obstacle or _obstacle(target, samples)
        if self._obstacle is not None or samples is None:
            self._log_prob = anchor
            return
        pooled = {name: values.flatten(0, 1) for name, values in samples.items()}
        block = max(1, _BLOCK_ENTRIES // target.start[0].numel())
        blocks = [
            target.coordinates.structure(target.coordinates.typed(dict(zip(pooled, parts, strict=True))))
            for parts in zip(*(values.split(block) for values in pooled.values()), strict=True)
        ]
        self._log_prob = torch.cat(
            [replayed(partial(target.log_density, part), Tensor.detach) for part in blocks]
        )

    def doubt(self, stats: dict[str, Tensor]) -> None:
        """Warn in the backward pass if the chains met an edge of the support that only the user's function knows."""
        met = [stats[key].any() for key in ("outside", "failure", "divergence") if key in stats]
        if self._obstacle is None and met and checks.readable(met[0]) and any(met):
            self._log_prob.register_hook(lambda _: warn_about_result(_HIDDEN_EDGE))

    def attach(self, estimate: Tensor, values: Tensor | None, joint: bool = False) -> Tensor:
        """``estimate``, the mean of ``values`` ``(draws, *batch, ...)``, with the covariance term's gradient.

        Values that mix the problems need their ``joint`` density, which gives a noisier gradient.
        """
        if self._obstacle is not None or values is None:
            return self.refuse(estimate, self._obstacle or "")
        log_prob = self._log_prob.reshape(len(values), -1).sum(1) if joint else self._log_prob
        return first_order_only(_Covariance.apply(estimate, values.detach(), log_prob), "The score gradient")

    def refuse(self, value: Tensor, reason: str) -> Tensor:
        """``value``, with a backward pass that raises instead of leaving a gradient out."""
        return _Refusal.apply(value, self._log_prob, reason)


def dependence(target: Target) -> Tensor:
    """A tensor that requires a gradient if anything that shapes the target does."""
    start = target.start.detach()
    objective = _model_objective(target)
    anchors = [target.log_prob(start)] if target.has_density else []
    anchors += [*_bounds(target), *(() if objective is None else _shapers(objective))]
    return anchor_of(anchors, start)


def anchor_of(tensors: Iterable[Tensor], example: Tensor) -> Tensor:
    """A scalar that depends on those of ``tensors`` that require a gradient."""
    return total([like(0.0, example), *(like(t.real.sum(), example) for t in tensors if t.requires_grad)])


def _model_objective(target: Target) -> Objective | None:
    return target.objective if target.hierarchy is None else target.hierarchy.objective


def _bounds(target: Target) -> list[Tensor]:
    return list(tensors_of(list(target.constraints.values())))


@torch.no_grad()
def mixes_problems(
    function: Callable[[Variables], Tensor], draws: Variables, batch_shape: torch.Size
) -> bool:
    """Whether the value of ``function`` at one problem's place depends on another problem's draws.

    Some problems get other draws, and the rest must keep their values. The sets chosen part every pair.
    """
    draws = {name: values[:_TRIAL_DRAWS] for name, values in draws.items()}
    before = function(draws)
    if before.shape[1 : 1 + len(batch_shape)] != batch_shape:
        return True
    index = torch.arange(batch_shape.numel(), device=before.device).reshape(1, *batch_shape)
    for bit, side in itertools.product(range((batch_shape.numel() - 1).bit_length()), (0, 1)):
        changed = (index >> bit) & 1 == side
        after = function({name: choose(changed, x.flip(0), x) for name, x in draws.items()})
        if checks.readable(after) and not torch.allclose(
            choose(changed, before, after), before, equal_nan=True
        ):
            return True
    return False


def _obstacle(target: Target, samples: Variables | None) -> str | None:
    if samples is None:
        return "the score gradient needs stored draws; set store_samples=True"
    if next(iter(samples.values())).shape[:2].numel() < 2:
        return "the score gradient needs at least two stored draws"
    bounds_move = any(bound.requires_grad for bound in _bounds(target))
    objective = _model_objective(target)
    if bounds_move or (objective is not None and _support_moves(objective)):
        return "the score gradient is wrong where the support moves with a parameter; use MYULA or SKROCK"
    return None


def _support_moves(objective: Objective) -> bool:
    data = objective.data
    constraints = [term for term in objective.priors if term.is_constraint]
    if isinstance(data.function, Poisson) and data.function.link == "identity" and not constraints:
        # Where a count is zero, the density does not vanish towards the edge at which the rate does.
        offset = data.function.background
        scaled = data.function.gain.requires_grad and checks.readable(offset) and bool(offset.any())
        moves = scaled or offset.requires_grad or data.apply(objective.zero).requires_grad
        return moves and checks.readable(data.y) and bool((data.y == 0).any())
    return any(value.requires_grad for value in _shapers(objective))


def _shapers(objective: Objective) -> Iterator[Tensor]:
    """What the constraints depend on. Their energy is flat, and so passes no gradient to these."""
    for term in objective.priors:
        if term.is_constraint:
            yield term.apply(objective.zero)
            if isinstance(term.function, torch.nn.Module):
                yield from (*term.function.parameters(), *term.function.buffers())


class _Covariance(torch.autograd.Function):
    @staticmethod
    def forward(estimate: Tensor, values: Tensor, log_prob: Tensor) -> Tensor:
        return estimate.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.shape = inputs[2].shape

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor]:
        (values,) = ctx.saved_tensors
        centred = (values - values.mean(0)).mul_(grad.conj()).real
        return grad, None, centred.reshape(*ctx.shape, -1).sum(-1) / (len(values) - 1)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(value: Tensor, log_prob: Tensor, reason: str) -> Tensor:
        return value.view_as(value)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(f"This gradient cannot be given: {ctx.reason}.")
