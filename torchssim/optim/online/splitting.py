"""Stochastic steps for a regularizer whose terms have a simple prox each, but not together."""

from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import like
from ...model.objective import total
from ...priors.splitting.terms import Term
from ..driver.base import Group, Params, ProximalOptimizer, is_simple
from ..driver.penalty import split_direct, terms_of


class ProxAverage(ProximalOptimizer):
    """Proximal averaging for g = g₁ + … + gₙ: x ← the mean over i of prox_{n·lr·gᵢ}(x − lr·∇loss).

    That is the exact prox of a function within O(lr) of g, so the error vanishes as ``lr`` falls. Constraints are
    left out of the mean and projected on afterwards, so that they hold.

    Reference: Zhong and Kwok (2014), "Accelerated stochastic gradient method for composite regularization".

    Args:
        params: As for any optimizer.
        lr: The step.
        regularizer: A sum of priors, for each parameter tensor.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        average_after: int | None = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            {"lr": lr, "regularizer": regularizer, "average_after": average_after, "maximize": maximize},
        )

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        if is_simple(group["regularizer"]):
            self._forward_backward(group, params, grads, lr)
            return
        torch._foreach_add_(params, grads, alpha=-lr)
        for param in params:
            terms = [term for term in terms_of(group["regularizer"], param) if term.has_prox]
            if soft := [term for term in terms if not term.is_constraint]:
                step = like(len(soft) * lr, param)
                points = [
                    self._prox_of_terms([term], param, param, step, f"prox_duals{index}")
                    for index, term in enumerate(soft)
                ]
                param.copy_(total(points) / len(soft))
            if hard := [term for term in terms if term.is_constraint]:
                param.copy_(self._prox_of_terms(hard, param, param, like(lr, param)))

    def _can_skip_rows(self, group: Group) -> bool:
        return True


class StochasticADMM(ProximalOptimizer):
    """Linearised stochastic ADMM for g(x) = g₀(x) + Σ hᵢ(Kᵢx), such as total variation or a graph-guided lasso:

        x ← prox_{lr·g₀}(x − lr·(∇loss + Σ Kᵢᵀ(vᵢ + ρ(Kᵢx − zᵢ)))),
        zᵢ ← prox_{hᵢ/ρ}(Kᵢx + vᵢ/ρ),   vᵢ ← vᵢ + ρ(Kᵢx − zᵢ).

    It needs no inner iteration and no inverse. With no operator in g, it is :class:`ProxSGD`.

    A parameter's state holds the lists ``splits``, of the zᵢ, and ``duals``, of the vᵢ. Each is shaped like Kᵢx.

    References: Ouyang, He, Tran and Gray (2013), "Stochastic alternating direction method of multipliers";
    Suzuki (2013), "Dual averaging and proximal gradient descent for online alternating direction multiplier method".

    Args:
        params: As for any optimizer.
        lr: The step, at most 1 / curvature.
        regularizer: g, for each parameter tensor; see ``priors.OnOperator``.
        penalty: ρ. By default 1 / (2·lr·Σ‖Kᵢ‖²), which is stable.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        penalty: float | None = None,
        average_after: int | None = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            {
                "lr": lr,
                "regularizer": regularizer,
                "penalty": penalty,
                "average_after": average_after,
                "maximize": maximize,
            },
        )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        check_penalty(group)

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        if is_simple(group["regularizer"]):
            self._forward_backward(group, params, grads, lr)
            return
        for param, grad in zip(params, grads, strict=True):
            direct, dualized = split_direct(terms_of(group["regularizer"], param))
            state = self.state[param]
            rho = dual_step(group, dualized, lr, param)
            images = [term.apply(param) for term in dualized]
            if [dual.shape for dual in state.get("duals", ())] != [image.shape for image in images]:
                state["duals"] = [torch.zeros_like(image) for image in images]
                state["splits"] = [image.clone() for image in images]
            duals = state.get("duals", [])
            splits = state.get("splits", [])
            for term, image, dual, split in zip(dualized, images, duals, splits, strict=True):
                grad = grad + term.adjoint(dual + rho * (image - split))
            param.copy_(self._prox_of_terms(direct, param, param - lr * grad, like(lr, param)))
            for term, dual, split in zip(dualized, duals, splits, strict=True):
                image = term.apply(param)
                split.copy_(term.prox(image + dual / rho, 1 / rho))
                dual += rho * (image - split)

    def _can_skip_rows(self, group: Group) -> bool:
        return True


def dual_step(group: Group, dualized: list[Term], lr: float, param: Tensor) -> Tensor:
    """The group's ``penalty``, or one that keeps 1/lr − ρ·Σ‖K‖² > L/2 for any lr below 1/L."""
    if group["penalty"] is not None or not dualized:
        return like(group["penalty"] or 1.0, param)
    return 1 / (2 * lr * total([term.norm_square for term in dualized]))


def check_penalty(group: Group) -> None:
    """Raise on a ``penalty`` at which the iteration is unstable whatever the loss."""
    for param in group["params"] if group["penalty"] is not None and float(group["lr"]) > 0 else ():
        if dualized := split_direct(terms_of(group["regularizer"], param))[1]:
            limit = 1 / (float(group["lr"]) * total([term.norm_square for term in dualized]))
            if checks.readable(limit) and group["penalty"] >= limit:
                raise ValueError(
                    f"penalty must be below 1 / (lr·‖K‖²) = {limit.item():.4g}, got {group['penalty']}; "
                    "leave it at None for a stable value"
                )
