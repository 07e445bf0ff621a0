"""Composite mirror descent."""

from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ...priors import NonNegative
from ..driver.base import Group, Params, ProximalOptimizer
from ..driver.penalty import Penalty, terms_of

_NEWTON_STEPS = 6


class MirrorDescent(ProximalOptimizer):
    """Composite mirror descent: x ← argmin over u of lr·(⟨∇loss, u⟩ + g(u)) + D(u, x).

    In the Euclidean geometry D is ½‖u − x‖², which gives :class:`ProxSGD`. In the entropic one it is the
    Kullback-Leibler divergence, and each vector along a parameter's last axis stays on the probability simplex:
    without g, x ← x·exp(−lr·∇loss) / its sum. There the step is exact for ``L1``, ``ElasticNet`` and ``Gaussian``,
    and any other g is linearised.

    Reference: Duchi, Shalev-Shwartz, Singer and Tewari (2010), "Composite objective mirror descent".

    Args:
        params: As for any optimizer. In the entropic geometry they must start positive.
        lr: The step.
        regularizer: g, for each parameter tensor.
        geometry: ``"euclidean"`` or ``"entropic"``.
        average_after: If given, the iterates after so many steps are averaged; see :meth:`estimate`.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.

    Example:
        >>> shares = torch.tensor([0.5, 0.5], requires_grad=True)
        >>> shares.grad = torch.tensor([1.0, 3.0]).log()
        >>> MirrorDescent([shares], lr=1.0, geometry="entropic").step()
        >>> shares.detach()
        tensor([0.7500, 0.2500])
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        geometry: str = "euclidean",
        average_after: int | None = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(
            params,
            {
                "lr": lr,
                "regularizer": regularizer,
                "geometry": geometry,
                "average_after": average_after,
                "maximize": maximize,
            },
        )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for param in group["params"] if group["geometry"] == "entropic" else ():
            if param.is_complex() or param.ndim == 0:
                raise ValueError("params must be real and have an axis for geometry='entropic'")
            checks.require("params", param, param > 0, "positive for geometry='entropic', such as all 1 / n")
            for term in terms_of(group["regularizer"], param):
                implied = type(term.function) is NonNegative and term.operator is None
                if not implied and (term.is_constraint or not term.has_grad):
                    raise ValueError(
                        f"regularizer {term.name} has no gradient, which geometry='entropic' needs; "
                        "the simplex is its only constraint"
                    )

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        if group["geometry"] == "euclidean":
            self._forward_backward(group, params, grads, lr)
            return
        # An entry that underflowed to zero could never return.
        torch._foreach_clamp_min_(params, [torch.finfo(param.dtype).tiny for param in params])
        targets = torch._foreach_log(params)
        torch._foreach_add_(targets, grads, alpha=-lr)
        for param, target in zip(params, targets, strict=True):
            penalty = Penalty(terms_of(group["regularizer"], param), param)
            for term in penalty.rest:
                target = target if term.is_constraint else target - lr * term.gradient(param)
            if penalty.precision is not None:
                target = _against_ridge(
                    target + lr * penalty.ridge_information, lr * penalty.precision, param
                )
            param.copy_(target.softmax(-1))

    def _treats_entries_alike(self, group: Group, param: Tensor) -> bool:
        return group["geometry"] == "euclidean" and super()._treats_entries_alike(group, param)

    def _can_skip_rows(self, group: Group) -> bool:
        return group["geometry"] == "euclidean"


def _against_ridge(target: Tensor, curvature: Tensor, start: Tensor) -> Tensor:
    """log u for the u on the simplex at which log u + curvature·u − target is constant, by Newton's method."""
    logarithm = start.log().log_softmax(-1)
    for _ in range(_NEWTON_STEPS):
        u = logarithm.exp()
        gain = 1 / (1 + curvature * u)
        data_term = logarithm + curvature * u - target
        level = (u * gain * data_term).sum(-1, keepdim=True) / (u * gain).sum(-1, keepdim=True)
        move = gain * (level - data_term)
        # A rise is taken in u, and a fall in log u: on its own scale, neither overshoots.
        rise = (curvature * u * move.relu()).log1p() - (curvature * u).clamp_min(
            torch.finfo(u.dtype).tiny
        ).log()
        logarithm = (logarithm + torch.minimum(move, rise.relu() + 1)).log_softmax(-1)
    return logarithm
