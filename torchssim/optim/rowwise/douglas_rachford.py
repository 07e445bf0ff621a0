"""Random block Douglas-Rachford and ADMM, which use the prox of the likelihood in place of its gradient."""

from abc import ABC
from typing import Any, TypedDict, cast

import torch
from torch import Tensor

from ..._base.tensors import like
from ...model.objective import total
from ...priors.splitting.terms import offers
from ..driver.base import Params, own_arithmetic
from ..driver.penalty import terms_of
from ..driver.settings import require_memory
from .base import RowOptimizer


class _DouglasRachfordState(TypedDict):
    s: Tensor
    """The governing sequence for x, ``(columns,)``."""
    t: Tensor
    """The governing sequence for z = Hx, ``(rows,)``."""
    back_projection: Tensor
    """Hᵀt, ``(columns,)``, kept up to date so that a step reads only its own rows."""


class _ADMMState(TypedDict):
    z: Tensor
    """The copy of Hx, ``(rows,)``."""
    v: Tensor
    """The dual of z = Hx, ``(rows,)``."""
    u: Tensor
    """The dual of w = x, ``(columns,)``."""
    back_z: Tensor
    """Hᵀz, ``(columns,)``."""
    back_v: Tensor
    """Hᵀv, ``(columns,)``."""


class _GraphSplitting(RowOptimizer, ABC):
    """Minimises g(x) + Σ lossᵢ(zᵢ) on the graph z = Hx, with distances ‖x‖² + c‖z‖².

    c gives cHᵀH a mean eigenvalue of 1. The projection on the graph is (I + cHᵀH)⁻¹(x + cHᵀz), whose inverse is kept.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 10.0,
        *,
        matrix: Any,
        y: Any,
        likelihood: Any,
        regularizer: Any = None,
        batch_size: int = 256,
        reduction: str = "mean",
        generator: torch.Generator | None = None,
    ) -> None:
        defaults = {"lr": lr, "regularizer": regularizer}
        super().__init__(params, defaults, matrix, y, likelihood, batch_size, reduction, generator)
        name = type(self).__name__
        if not offers(likelihood, "prox"):
            raise ValueError(
                f"likelihood must have a prox for {name}, but {type(likelihood).__name__} has none"
            )
        with own_arithmetic():
            x = self._joined()
            for group, param, _ in self._parts(x):
                if lacking := [
                    term.name for term in terms_of(group["regularizer"], param) if not term.has_prox
                ]:
                    raise ValueError(f"regularizer must have a prox for {name}, but {lacking[0]} has none")
            remedy = "use SDCA or SAGA, which invert nothing"
            require_memory(f"{name}'s inverse for {len(x)} columns", 4 * 8 * len(x) ** 2, x.device, remedy)
            gram = torch.zeros(len(x), len(x), dtype=torch.float64, device=x.device)
            for block in self._row_blocks:
                gram += block.gram()
            mean = gram.diagonal().mean()
            balance = 1 / torch.where(mean > 0, mean, 1)
            gram.mul_(balance).diagonal().add_(1)
            self._inverse = like(torch.linalg.inv_ex(gram).inverse, x)
            self._balance = like(balance, x)

    def _begin(self) -> tuple[Tensor, Tensor, Tensor]:
        """x, Hx and HᵀHx."""
        x = self._joined()
        images = [block.times(x) for block in self._row_blocks]
        return (
            x,
            torch.cat(images),
            total([s.adjoint(z) for s, z in zip(self._row_blocks, images, strict=True)]),
        )

    def _project(self, x: Tensor, back_projection: Tensor) -> Tensor:
        return self._inverse @ torch.addcmul(x, self._balance, back_projection)

    def _row_step(self, lr: float) -> Tensor:
        return lr * self._scale / self._balance


class BlockDouglasRachford(_GraphSplitting):
    """Random block Douglas-Rachford for a linear model. With (x, z) the projection of (s, t) on the graph z = Hx,

        s ← s + prox_{lr·g}(2x − s) − x,   and for the rows of one batch,   tᵢ ← tᵢ + prox_{γ·lossᵢ}(2zᵢ − tᵢ) − zᵢ.

    γ is ``lr`` in the units of z. Any ``lr`` converges, and the likelihood need not be smooth. It inverts one matrix of
    columns × columns, which makes it indifferent to correlated features. The parameters hold the prox of g, which has
    the zeros. It reads no ``.grad``.

    Reference: Briceño-Arias, Chierchia, Chouzenoux and Pesquet (2019), "A random block-coordinate Douglas-Rachford
    splitting method with low computational complexity for binary logistic regression".

    Args:
        params: Flattened and joined in order, they are x.
        lr: The step of the prox of g; best near 1 / (a typical curvature of the loss).
        matrix: The rows hᵢ, dense or sparse. An intercept needs a column of ones.
        y: One observation per row.
        likelihood: From :mod:`torchssim.likelihoods`.
        regularizer: g, for each parameter tensor.
        batch_size: How many consecutive rows a step takes.
        reduction: Whether the loss is the ``"mean"`` or the ``"sum"`` over the rows.
        generator: Draws the batches, on the CPU. The default is the same in every process.
    """

    def _advance(self, lr: float) -> None:
        if "s" not in self.shared:
            s, t, back_projection = self._begin()
            self.shared |= _DouglasRachfordState(s=s, t=t, back_projection=back_projection)
        state = cast(_DouglasRachfordState, self.shared)
        index = self._next_batch()
        s = state["s"]
        back_projection = state["back_projection"]
        block = self._row_blocks[index]
        x = self._project(s, back_projection)
        s += self._assign_prox(2 * x - s, lr) - x
        z = block.times(x)
        t = state["t"][block.rows]
        change = self._data_terms[index].prox(2 * z - t, self._row_step(lr)) - z
        t += change
        back_projection += block.adjoint(change)


class BlockADMM(_GraphSplitting):
    """Random block ADMM for a linear model, on the copies w = x and z = Hx, with duals u and v:

        x ← the projection of (w − lr·u, z − γ·v) on the graph,   w ← prox_{lr·g}(x + lr·u),   u ← u + (x − w)/lr,

    and for the rows of one batch, zᵢ ← prox_{γ·lossᵢ}(hᵢᵀx + γ·vᵢ) and vᵢ ← vᵢ + (hᵢᵀx − zᵢ)/γ. The parameters hold w.
    It is Douglas-Rachford on the dual problem, and has the arguments and the traits of :class:`BlockDouglasRachford`.
    Its duals keep their meaning when ``lr``, the inverse of the penalty, changes.

    Reference: Iutzeler, Bianchi, Ciblat and Hachem (2013), "Asynchronous distributed optimization using a randomized
    alternating direction method of multipliers".
    """

    def _advance(self, lr: float) -> None:
        if "z" not in self.shared:
            x, z, back_z = self._begin()
            self.shared |= _ADMMState(z=z, v=0 * z, u=0 * x, back_z=back_z, back_v=0 * x)
        index = self._next_batch()
        state = cast(_ADMMState, self.shared)
        step = self._row_step(lr)
        x = self._project(self._joined() - lr * state["u"], state["back_z"] - step * state["back_v"])
        state["u"] += (x - self._assign_prox(x + lr * state["u"], lr)) / lr
        block = self._row_blocks[index]
        image = block.times(x)
        z = state["z"][block.rows]
        v = state["v"][block.rows]
        moved = self._data_terms[index].prox(image + step * v, step)
        changes = torch.stack([moved - z, (image - moved) / step])
        torch._foreach_add_([z, v, state["back_z"], state["back_v"]], [*changes, *block.adjoint(changes)])
