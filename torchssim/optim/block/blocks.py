"""Methods that move only some blocks of the parameters in a step."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import like
from ..driver.base import (
    Closure,
    Group,
    Params,
    ProximalOptimizer,
    is_simple,
    own_generator,
    shuffled,
    uniform,
)
from ..driver.penalty import split_direct, terms_of
from ..driver.statistics import running_statistics_kept
from ..online.splitting import check_penalty, dual_step


class BlockForwardBackward(ProximalOptimizer):
    """Random block-coordinate forward-backward: each block of x takes its part of prox_{lr·g}(x − lr·∇loss), or waits.

    The loss is that of all the data, and a constant step converges. Blocks are active independently. Autograd computes
    the whole gradient whichever they are, so for a linear model :func:`solve` is the form that saves work.

    Reference: Combettes and Pesquet (2015), "Stochastic quasi-Fejér block-coordinate fixed point iterations with random
    sweeping", https://arxiv.org/abs/1404.7536.

    Args:
        params: As for any optimizer.
        lr: The step, below 2 / curvature.
        regularizer: g, for each parameter tensor. If it ties blocks together, as ``L1Ball`` does, the limit is still
            right, but only the limit need obey it.
        num_blocks: Into how many runs of consecutive entries each tensor is cut.
        probability: That a block is active.
        generator: Draws the blocks, on the CPU. The default is the same in every process.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    _objection_to_shards = "its blocks would cut across the shards"

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        num_blocks: int = 4,
        probability: float = 0.5,
        generator: torch.Generator | None = None,
        maximize: bool = False,
    ) -> None:
        self.generator = own_generator(generator)
        super().__init__(
            params,
            {
                "lr": lr,
                "regularizer": regularizer,
                "num_blocks": num_blocks,
                "probability": probability,
                "maximize": maximize,
            },
        )

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        _move_blocks(self, group, params, grads, lr, [_draw(group, self.generator) for _ in params])


class BlockSGD(ProximalOptimizer):
    """Block stochastic gradient: forward-backward steps on one block after another, each with a fresh gradient.

    Given a closure, a step sweeps all blocks on the same batch, and calls the closure once for each. Without one, a
    step moves the next block of the sweep. Each sweep has a new order. ``lr`` is bounded by the curvature within a
    block, so it can be larger than :class:`ProxSGD`'s; it must fall for the iterates to converge.

    Reference: Xu and Yin (2015), "Block stochastic gradient iteration for convex and nonconvex optimization".

    Args:
        params: As for any optimizer.
        lr: The step.
        regularizer: g, for each parameter tensor.
        num_blocks: Block k is the k-th run of consecutive entries of every tensor.
        generator: Draws the order, on the CPU. The default is the same in every process.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    _objection_to_shards = "its blocks would cut across the shards"
    _block: int

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        num_blocks: int = 4,
        generator: torch.Generator | None = None,
        maximize: bool = False,
    ) -> None:
        self.generator = own_generator(generator)
        self.num_blocks = checks.count("num_blocks", num_blocks)
        super().__init__(params, {"lr": lr, "regularizer": regularizer, "maximize": maximize})

    def _step(self, closure: Closure | None) -> None:
        if self._is_at_rest():
            return
        for turn in range(1 if closure is None else self.num_blocks):
            if turn and closure is not None:
                self.zero_grad()  # Lightning's closure does not, when it accumulates gradients
                with torch.enable_grad(), running_statistics_kept():
                    closure()
            self._block, *self.shared["waiting"] = self.shared.get("waiting") or shuffled(
                self.num_blocks, self.generator
            )
            super()._step(None)

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        active = [block == self._block for block in range(self.num_blocks)]
        _move_blocks(self, group, params, grads, lr, [active] * len(params))

    def _layout(self) -> str:
        return f"{super()._layout()} with {self.num_blocks} blocks"


class BlockPrimalDual(ProximalOptimizer):
    """The random block primal-dual algorithm, for g(x) = g₀(x) + Σ hᵢ(Kᵢx). In each active block,

        v⁺ = prox_{ρh*}(v + ρKx),   x ← prox_{lr·g₀}(x − lr·(∇loss + Kᵀ(2v⁺ − v))).

    The loss is that of all the data. It needs no inverse and no inner iteration, and converges at a constant step
    while 1/lr − ρ‖K‖² > L/2, for a loss of curvature L. The proof covers blocks that K does not tie together: whole
    tensors, or the channels of an image. Finer blocks have the same fixed points.

    A parameter's state holds the list ``duals``, with one v shaped like Kᵢx for each operator.

    Reference: Pesquet and Repetti (2015), "A class of randomized primal-dual algorithms for distributed optimization",
    https://arxiv.org/abs/1406.6404.

    Args:
        params: As for any optimizer.
        lr: The step; below 1/L with the default ``penalty``.
        regularizer: g, for each parameter tensor; see ``priors.OnOperator``.
        penalty: The dual step ρ. By default 1 / (2·lr·Σ‖Kᵢ‖²).
        num_blocks: Into how many runs of consecutive entries each tensor is cut. A dual whose last axes have the
            tensor's shape is cut alike; any other moves whenever a block does.
        probability: That a block is active.
        generator: Draws the blocks, on the CPU. The default is the same in every process.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    _objection_to_shards = "its blocks would cut across the shards"

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        penalty: float | None = None,
        num_blocks: int = 1,
        probability: float = 0.5,
        generator: torch.Generator | None = None,
        maximize: bool = False,
    ) -> None:
        self.generator = own_generator(generator)
        settings = {"penalty": penalty, "num_blocks": num_blocks, "probability": probability}
        super().__init__(params, {"lr": lr, "regularizer": regularizer, "maximize": maximize} | settings)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_penalty(group)

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        if is_simple(group["regularizer"]):
            _move_blocks(self, group, params, grads, lr, [_draw(group, self.generator) for _ in params])
            return
        for param, grad in zip(params, grads, strict=True):
            if not any(active := _draw(group, self.generator)):
                continue
            direct, dualized = split_direct(terms_of(group["regularizer"], param))
            state = self.state[param]
            rho = dual_step(group, dualized, lr, param)
            mask = _mask(param, active)
            images = [term.apply(param) for term in dualized]
            if [dual.shape for dual in state.get("duals", ())] != [image.shape for image in images]:
                state["duals"] = [torch.zeros_like(image) for image in images]
            for term, image, dual in zip(dualized, images, state.get("duals", []), strict=True):
                shifted = dual / rho + image
                ascended = rho * (shifted - term.prox(shifted, 1 / rho))
                if dual.shape[max(dual.ndim - param.ndim, 0) :] == param.shape:
                    ascended = torch.where(mask, ascended, dual)
                grad = grad + term.adjoint(2 * ascended - dual)
                dual.copy_(ascended)
            moved = self._prox_of_terms(direct, param, param - lr * grad, like(lr, param))
            param.copy_(torch.where(mask, moved, param))


def _draw(group: Group, generator: torch.Generator | None) -> list[bool]:
    return [draw < group["probability"] for draw in uniform(group["num_blocks"], generator)]


def _mask(param: Tensor, active: Sequence[bool]) -> Tensor:
    """The entries of the ``active`` blocks."""
    mask = torch.zeros(param.numel(), dtype=torch.bool, device=param.device)
    if blocks := [run for run, chosen in zip(mask.tensor_split(len(active)), active, strict=True) if chosen]:
        torch._foreach_copy_(blocks, [mask.new_ones(())] * len(blocks))
    return mask.view(param.shape)


def _move_blocks(
    optimizer: ProximalOptimizer,
    group: Group,
    params: list[Tensor],
    grads: list[Tensor],
    lr: float,
    active: list[list[bool]],
) -> None:
    """A forward-backward step in the blocks that are ``active`` in each parameter."""
    chosen = [index for index, blocks in enumerate(active) if any(blocks)]
    if not chosen:
        return
    params = [params[index] for index in chosen]
    points = list(torch._foreach_add(params, [grads[index] for index in chosen], alpha=-lr))
    optimizer._prox(group, params, lr, points)
    torch._foreach_copy_(
        params,
        [
            torch.where(_mask(param, active[index]), point, param)
            for index, param, point in zip(chosen, params, points, strict=True)
        ],
    )
