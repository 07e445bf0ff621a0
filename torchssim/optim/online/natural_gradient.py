"""The online natural gradient."""

from typing import Any

import torch
from torch import Tensor

from ..._base.tensors import eps
from ..driver.base import Group, Params, ProximalOptimizer
from ..driver.penalty import Penalty, terms_of
from ..driver.precision import working_dtype
from ..driver.saving import Shapes
from ..driver.settings import require_memory

_INNER_ITERATIONS = 5
_NUM_MATRICES = 5  # two are kept, and a refresh needs the others


class NaturalGradient(ProximalOptimizer):
    """Online natural gradient: x ← argmin over u of ⟨∇loss, u⟩ + g(u) + (u − x)ᵀ(F + eps·I)(u − x) / (2·lr).

    F is a running mean of ∇loss·∇lossᵀ, which for a negative log-likelihood estimates the Fisher information over
    the batch size. So correlated features cost nothing, and lr = 1 / (batch size) is about a Newton step. Each
    parameter tensor has a full matrix, which limits it to a few thousand entries. The prox in that metric takes a
    few iterations of ADMM, which carry on from step to step.

    A parameter's state holds F as ``fisher``, and the ``inverse`` that its steps use, both ``(entries, entries)``.
    Under a regularizer it also holds ADMM's dual, ``subgradient``, in the parameter's shape.

    Reference: Amari, Park and Fukumizu (2000), "Adaptive method of realizing natural gradient learning for
    multilayer perceptrons".

    Args:
        params: As for any optimizer, but real.
        lr: The step.
        regularizer: g, for each parameter tensor.
        forgetting: The weight on the old F, which starts as the identity; at 1, all gradients count equally.
        eps: Added to the diagonal of F. No direction steps further than SGD would at lr / eps.
        refresh_every: After how many steps the inverse is recomputed.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    _objection_to_shards = "its Fisher matrix couples the entries of all shards"

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-3,
        *,
        regularizer: Any = None,
        forgetting: float = 0.999,
        eps: float = 1e-4,
        refresh_every: int = 10,
        average_after: int | None = None,
        maximize: bool = False,
    ) -> None:
        settings = {"forgetting": forgetting, "eps": eps, "refresh_every": refresh_every}
        super().__init__(
            params,
            {"lr": lr, "regularizer": regularizer, "average_after": average_after, "maximize": maximize}
            | settings,
        )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if any(param.is_complex() for param in group["params"]):
            raise ValueError(
                "params must be real for NaturalGradient; store a complex one as torch.view_as_real gives it"
            )
        if params := [param for each in self.param_groups for param in each["params"] if param.requires_grad]:
            size = sum(_NUM_MATRICES * param.numel() ** 2 * working_dtype(param).itemsize for param in params)
            remedy = "use ProxAdam or ProxAdagrad, whose metric is diagonal"
            require_memory("the Fisher matrices", size, params[0].device, remedy)

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        fishers = self._slots(params, "fisher", lambda param: param.new_ones(param.numel()).diag())
        for param, grad, fisher, count in zip(params, grads, fishers, self._count(params), strict=True):
            state = self.state[param]
            # The metric leaves this step's gradient out, as depending on it would bias the step.
            if (count - 1) % group["refresh_every"] == 0:
                state["inverse"], state["coupling"] = _invert(
                    fisher, group["eps"], group["regularizer"] is not None
                )
            share = max(1 / (count + 1), 1 - group["forgetting"])
            fisher.addr_(grad.flatten(), grad.flatten(), beta=1 - share, alpha=share)
            param.copy_(self._minimizer(group, param, grad, lr))

    def _minimizer(self, group: Group, x: Tensor, grad: Tensor, lr: float) -> Tensor:
        state = self.state[x]
        inverse = state["inverse"]
        step = lr / state["coupling"]
        if group["regularizer"] is None:
            return x - lr * (inverse @ grad.flatten()).view(x.shape)
        penalty = Penalty(terms_of(group["regularizer"], x), x)
        point = x
        (subgradient,) = self._slots([x], "subgradient")
        duals = state.get("prox_duals", [])
        for _ in range(_INNER_ITERATIONS):
            rhs = (point - x) / step - grad - subgradient
            free = x + lr * (inverse @ rhs.flatten()).view(x.shape)
            point, duals = penalty.prox(free + step * subgradient, step, duals)
            subgradient += (free - point) / step
        state["prox_duals"] = duals
        return point

    def _slot_shapes(self, group: Group, param: Tensor) -> Shapes:
        square = (param.numel(), param.numel())
        return super()._slot_shapes(group, param) | {"fisher": square, "inverse": square}


def _invert(fisher: Tensor, floor: float, coupled: bool) -> tuple[Tensor, Tensor]:
    """(F + (floor + ρ)·I)⁻¹ and ADMM's ρ, the geometric mean of the eigenvalues. Without a prox, ρ is left out."""
    identity = torch.eye(len(fisher), dtype=fisher.dtype, device=fisher.device)
    metric = fisher + (floor + 10 * eps(fisher) * fisher.trace()) * identity
    factor = torch.linalg.cholesky_ex(metric).L
    coupling = (2 * factor.diagonal().log().mean()).exp()
    if coupled:
        factor = torch.linalg.cholesky_ex(metric + coupling * identity).L
    return torch.cholesky_solve(identity, factor).contiguous(), coupling
