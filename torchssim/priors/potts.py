"""The Potts field."""

import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from .._base import checks
from .._base.tensors import Value, event_sum, spread


class Potts:
    """A prior on integer labels over a grid: p(z | β) ∝ exp(β · the number of neighbours with equal labels).

    Neighbours are adjacent along one axis, and edges do not wrap. The granularity β is an argument of each
    method, per problem, since it is usually inferred: see ``samplers.Exchange``. Labels are no input of an
    operator, so this goes with ``samplers.Gibbs`` rather than with a ``Model``.

    Args:
        num_classes: Labels run from 0 to ``num_classes − 1``.
        num_spatial: How many trailing axes make the grid.
        num_sweeps: Gibbs sweeps in :meth:`simulate`.

    Example:
        >>> Potts(num_classes=2).energy(torch.tensor([[0, 0], [0, 1]]), granularity=0.5)
        tensor(-1.)
    """

    def __init__(self, num_classes: int, num_spatial: int = 2, num_sweeps: int = 20) -> None:
        self.num_classes = checks.count("num_classes", num_classes, minimum=2)
        self.num_spatial = checks.count("num_spatial", num_spatial)
        self.num_sweeps = checks.count("num_sweeps", num_sweeps)
        self._dims = range(-num_spatial, 0)

    def check(self, labels: Tensor) -> Tensor:
        """Check that ``labels`` are classes of this field, or raise a ``ValueError``.

        Returns:
            The labels as integers, in the same shape.
        """
        labels = checks.as_tensor("labels", labels)
        if labels.ndim < self.num_spatial:
            raise ValueError(
                f"labels must have {self.num_spatial} spatial axes, got shape {tuple(labels.shape)}"
            )
        whole = labels.long()
        valid = (whole == labels) & (whole >= 0) & (whole < self.num_classes)
        checks.require("labels", labels, valid, f"integers from 0 to {self.num_classes - 1}")
        return whole

    def energy(self, labels: Tensor, granularity: Value) -> Tensor:
        """Evaluate −β times the number of equal pairs in ``labels``, ``(..., *spatial)``.

        Returns:
            One value for each field, of shape ``(...)``.
        """
        pairs = [event_sum(labels.diff(dim=dim) == 0, self.num_spatial, torch.long) for dim in self._dims]
        return -granularity * torch.stack(pairs).sum(0)

    def conditional(self, labels: Tensor, granularity: Value, log_likelihood: Value = 0.0) -> Categorical:
        """Condition each label on all others, and on data with this ``(..., *spatial, classes)`` log-likelihood.

        Returns:
            A categorical distribution whose batch shape is ``(..., *spatial)``.
        """
        is_tensor = isinstance(granularity, Tensor)
        weight = checks.as_floating(
            "granularity", granularity if is_tensor else torch.tensor(float(granularity))
        )
        weight = spread(weight, self.num_spatial + 1)
        votes = self._votes(labels).movedim(0, -1)
        return Categorical(logits=weight * votes + log_likelihood, validate_args=False)

    def groups(self, labels: Tensor) -> list[Tensor]:
        """Colour the field as a chessboard. Given the labels of one colour, those of the other are independent.

        Returns:
            Two boolean masks of shape ``spatial``.
        """
        axes = [torch.arange(labels.shape[dim], device=labels.device) for dim in self._dims]
        even = torch.stack(torch.meshgrid(*axes, indexing="ij")).sum(0) % 2 == 0
        return [even, ~even]

    def simulate(self, labels: Tensor, granularity: Tensor) -> Tensor:
        """Approximate a draw of the field for each granularity, by ``num_sweeps`` Gibbs sweeps that start at
        ``labels``.

        The colours come in a palindrome, so that the move is reversible.

        Returns:
            Labels of shape ``(..., *spatial)``.
        """
        weight = spread(granularity, self.num_spatial)
        groups = self.groups(labels)
        labels = labels.expand(torch.broadcast_shapes(labels.shape, weight.shape))
        for half in range(2 * self.num_sweeps + 1):
            logits = weight * self._votes(labels)
            mass = (logits - logits.amax(0)).exp().cumsum(0)
            drawn = (torch.rand_like(mass[0]) * mass[-1] >= mass[:-1]).sum(0)
            labels = torch.where(groups[half % 2], drawn, labels)
        return labels

    def _votes(self, labels: Tensor) -> Tensor:
        """How many neighbours have each class, ``(classes, ..., *spatial)``."""
        classes = torch.arange(self.num_classes, device=labels.device)
        members = (labels == spread(classes, labels.ndim)).to(torch.uint8)
        votes = torch.zeros_like(members)
        for dim in self._dims:
            padded = nn.functional.pad(members, [0, 0] * (-dim - 1) + [1, 1])
            votes += padded.narrow(dim, 0, labels.shape[dim]) + padded.narrow(dim, 2, labels.shape[dim])
        return votes
