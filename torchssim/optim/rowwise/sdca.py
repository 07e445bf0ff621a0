"""Stochastic dual coordinate ascent."""

from typing import Any, TypedDict, cast

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import eps
from ...priors.splitting.terms import offers
from ..driver.base import Params, own_arithmetic
from ..driver.penalty import Penalty, terms_of
from .base import RowOptimizer

_POWER_ITERATIONS = 12


class _State(TypedDict):
    duals: Tensor
    """One for each row, ``(rows,)``. At the optimum it is the slope of the row's loss."""
    pull: Tensor
    """v = −Hᵀ·duals, ``(columns,)``, over the count of rows if the loss is a mean. x maximises ⟨v, x⟩ − g(x)."""


class SDCA(RowOptimizer):
    """Stochastic dual coordinate ascent, for a linear model with a strongly convex regularizer.

    Each row has one dual number αᵢ, and x = ∇g*(−mean(αᵢhᵢ)), whatever the parameters held before. A step is a proximal
    ascent on the duals of one batch, of the largest length that is safe, so there is nothing to tune. The likelihood
    need not be smooth. It reads no ``.grad``.

    Reference: Shalev-Shwartz and Zhang (2014), "Accelerated proximal stochastic dual coordinate ascent for regularized
    loss minimization", https://arxiv.org/abs/1309.2375.

    Args:
        params: Flattened and joined in order, they are x.
        lr: A factor on the safe step; above 1 it may diverge.
        matrix: The rows hᵢ, dense or sparse. An intercept needs a column of ones.
        y: One observation per row.
        likelihood: From :mod:`torchssim.likelihoods`.
        regularizer: g, for each parameter tensor. It must include a ridge: ``Gaussian`` or ``ElasticNet``.
        batch_size: How many consecutive rows a step takes.
        reduction: Whether the loss is the ``"mean"`` or the ``"sum"`` over the rows.
        generator: Draws the batches, on the CPU. The default is the same in every process.

    Example:
        >>> import torchssim as ts
        >>> weight = torch.zeros(2, requires_grad=True)
        >>> data = {"matrix": torch.eye(2), "y": torch.tensor([4.0, 0.5]), "likelihood": ts.likelihoods.Gaussian()}
        >>> SDCA([weight], regularizer=ts.priors.ElasticNet(weight=1.0), **data).num_batches
        1
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1.0,
        *,
        matrix: Any,
        y: Any,
        likelihood: Any,
        regularizer: Any = None,
        batch_size: int = 16,
        reduction: str = "mean",
        generator: torch.Generator | None = None,
    ) -> None:
        defaults = {"lr": lr, "regularizer": regularizer}
        super().__init__(params, defaults, matrix, y, likelihood, batch_size, reduction, generator)
        self._by_prox = offers(likelihood, "prox") and not (
            offers(likelihood, "lipschitz") and getattr(likelihood, "iterative_prox", False)
        )
        if not (self._by_prox or offers(likelihood, "lipschitz")):
            raise ValueError(f"likelihood {type(likelihood).__name__} must have a method prox or lipschitz")
        with own_arithmetic():
            softness = torch.zeros_like(self._joined())
            for group, param, part in self._parts(softness):
                if param.requires_grad:
                    part.copy_(1 / _ridge_of(group["regularizer"], param))
            one = softness.new_ones(())
            # How far z = Hx moves with a batch's duals. The power method errs low, by far less than the 2 allowed.
            self._gains = [
                (self._scale * block.norm_square(one, softness, _POWER_ITERATIONS)).clamp_min(eps(one) ** 2)
                for block in self._row_blocks
            ]
            # The maximiser of ⟨v, x⟩ − g(x) is the limit of prox_{t·g}(t·v) for large t.
            self._far = (softness.max().item() if checks.readable(softness) else 1.0) / eps(one)

    def _advance(self, lr: float) -> None:
        if "duals" not in self.shared:
            zero = torch.zeros_like(self._joined())
            self.shared |= _State(duals=zero.new_zeros(self.num_rows), pull=zero)
            self._assign_prox(zero, self._far)
        state = cast(_State, self.shared)
        index = self._next_batch()
        block = self._row_blocks[index]
        data_term = self._data_terms[index]
        step = lr / self._gains[index]
        z = block.times(self._joined())
        duals = state["duals"][block.rows]
        if self._by_prox:
            change = step * (z - data_term.prox(z + duals / step, 1 / step))
        else:  # the same rate, for a fraction of the cost of an iterative prox
            change = (data_term.slope(z) - duals) / (1 + data_term.curvature() / step)
        duals += change
        state["pull"].sub_(block.adjoint(change), alpha=self._scale)
        self._assign_prox(self._far * state["pull"], self._far)


def _ridge_of(regularizer: Any, param: Tensor) -> Tensor:
    penalty = Penalty(terms_of(regularizer, param), param)
    precision = penalty.precision
    if precision is None or (checks.readable(precision) and not (precision > 0).all()):
        raise ValueError(
            "regularizer must be strongly convex in every entry for SDCA: use priors.ElasticNet with l1_ratio below 1, "
            "or add a priors.Gaussian. SAGA needs no ridge."
        )
    if penalty.explicit:
        raise ValueError(f"regularizer must have a prox for SDCA, but {penalty.explicit[0].name} has none")
    return precision
