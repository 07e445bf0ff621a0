"""Methods that remember each batch's last gradient."""

import torch
from torch import Tensor

from ..driver.base import Group
from .base import FiniteSum


class SAGA(FiniteSum):
    """SAGA: x ← prox_{lr·g}(x − lr·(∇lossᵢ − tableᵢ + mean(table))), then tableᵢ ← ∇lossᵢ.

    The estimate is unbiased and its variance vanishes, so a constant step converges, geometrically if the objective
    is strongly convex, and leaves exact zeros. The table holds ``num_batches`` copies of the parameters; for a linear
    model :func:`solve` needs only one number per row. Call :meth:`select` before each step.

    A parameter's state holds the table as ``gradients``, ``(num_batches, *shape)``, and its mean as ``gradients_mean``.

    Reference: Defazio, Bach and Lacoste-Julien (2014), "SAGA: a fast incremental gradient method with support for
    non-strongly convex composite objectives", https://arxiv.org/abs/1407.0202.

    Args:
        params: As for any optimizer.
        lr: The step. 1 / (3L) is safe, for the largest curvature L of a batch's mean loss.
        num_batches: How many batches the data set has.
        batch_sizes: The rows in each, if they differ and the indices are not those of :class:`FixedBatches`.
        regularizer: g, for each parameter tensor.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.

    Example:
        >>> import torchssim as ts
        >>> y = torch.tensor([1.0, 2.0, 3.0, 4.0, 10.0])
        >>> mean = torch.zeros(1, requires_grad=True)
        >>> batches = ts.optim.FixedBatches(len(y), batch_size=2)
        >>> optimizer = SAGA([mean], lr=0.3, num_batches=len(batches), regularizer=ts.priors.L1(weight=1.0))
        >>> for epoch in range(40):
        ...     for index, rows in batches.numbered():
        ...         optimizer.zero_grad()
        ...         optimizer.select(index)
        ...         ((mean - y[rows]).square().mean() / 2).backward()
        ...         optimizer.step()
        >>> mean.detach().round(decimals=3)
        tensor([3.])
    """

    tables = ("gradients",)
    _objection_to_shards = "its table of all batches is not sharded"

    def _update_batch(
        self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float, index: int
    ) -> None:
        changes, means = self._replace(params, "gradients", index, grads)
        torch._foreach_add_(params, means, alpha=-lr)
        torch._foreach_add_(
            params, changes, alpha=-lr * (1 - 1 / self.num_batches)
        )  # the new mean has the rest
        self._prox(group, params, lr)


class SAG(FiniteSum):
    """The stochastic average gradient: tableᵢ ← ∇lossᵢ, then x ← prox_{lr·g}(x − lr·mean(table)).

    Its estimate is biased, and varies less than SAGA's. Draw the batches with ``order="independent"``: taken in turn,
    or shuffled by epoch, they need a far smaller step. The arguments are those of :class:`SAGA`.

    Reference: Schmidt, Le Roux and Bach (2017), "Minimizing finite sums with the stochastic average gradient",
    https://arxiv.org/abs/1309.2388.
    """

    tables = ("gradients",)
    _objection_to_shards = "its table of all batches is not sharded"

    def _update_batch(
        self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float, index: int
    ) -> None:
        torch._foreach_add_(params, self._replace(params, "gradients", index, grads)[1], alpha=-lr)
        self._prox(group, params, lr)
