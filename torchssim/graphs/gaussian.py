"""A Gaussian Markov random field."""

from typing import Any

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.parameters import Parametrized
from .._base.tensors import eps, like
from ..operators.sparse import is_sparse, read_sparse
from .factors import as_real
from .problem import DiscreteProblem, working_precision


class GaussianGraph(Parametrized):
    """p(x) ∝ exp(hᵀx − ½xᵀJx), with an edge for each non-zero of the precision J.

    :class:`~torchssim.layers.GaussianBeliefPropagation` solves it. Calling it with h gives the problem, which is also
    a log-density for any sampler.

    Args:
        precision: J, symmetric: a sparse or dense tensor, or a SciPy matrix. Gradients reach its non-zeros.
        learnable: Whether the non-zeros are parameters, as they also are for an ``nn.Parameter``.

    Attributes:
        diagonal: ``(variables,)``.
        pairs: ``(2, edges)``, the rows and columns above the diagonal.
        couplings: ``(edges,)``, the entries there.
    """

    diagonal: Tensor
    couplings: Tensor
    pairs: Tensor

    def __init__(self, precision: Any, learnable: bool = False) -> None:
        super().__init__()
        learnable = learnable or isinstance(precision, nn.Parameter)
        rows, columns, entries, count = nonzeros("precision", precision)
        if count[0] != count[1] or not count[0]:
            raise ValueError(f"precision must be square, got shape {count}")
        entries = as_real("precision", entries)
        size = count[0]
        off = rows != columns
        diagonal = entries.new_zeros(size).index_add(0, rows[~off], entries[~off])
        checks.require("the diagonal of precision", diagonal, diagonal > 0, "positive")
        rows = rows[off]
        columns = columns[off]
        entries = entries[off]
        keys, place = (torch.minimum(rows, columns) * size + torch.maximum(rows, columns)).unique(
            return_inverse=True
        )
        pairs = torch.stack([keys // size, keys % size])
        zero = entries.new_zeros(len(keys))
        skew = zero.index_add(0, place, entries.detach() * (columns - rows).sign())
        uneven = skew.abs() > eps(skew) ** 0.5 * diagonal.detach().sqrt()[pairs].prod(0)
        if uneven.any():
            row, column = pairs[:, uneven][:, 0].tolist()
            raise ValueError(
                f"precision must be symmetric, with both triangles, but is not at ({row}, {column})"
            )
        self.register_value("diagonal", diagonal, "positive", learnable)
        self.register_value("couplings", zero.index_add(0, place, entries / 2), "any", learnable)
        self.register_buffer("pairs", pairs, persistent=False)

    def forward(self, information: Any = None) -> "GaussianProblem":
        """Pose a problem for the ``information`` h, ``(*batch, variables)``. It is J times the mean, and zero by
        default.

        Returns:
            The problem, for :class:`~torchssim.layers.GaussianBeliefPropagation`.
        """
        given = torch.zeros_like(self.diagonal) if information is None else information
        information = working_precision("information", given)
        checks.ends_with("information", information, (len(self.diagonal),))
        checks.finite("information", information)
        diagonal = like(self.diagonal, information)
        couplings = like(self.couplings, information)
        return GaussianProblem(diagonal, self.pairs.to(information.device), couplings, information)


class GaussianProblem:
    """A :class:`GaussianGraph` with its h. Calling it on x gives the log-density, up to a constant."""

    needs = DiscreteProblem.needs

    def __init__(self, diagonal: Tensor, pairs: Tensor, couplings: Tensor, information: Tensor) -> None:
        self.diagonal = diagonal
        self.pairs = pairs
        self.couplings = couplings
        self.information = information

    def __call__(self, x: Tensor) -> Tensor:
        own = x * (self.information - self.diagonal * x / 2)
        return own.sum(-1) - (self.couplings * x[..., self.pairs[0]] * x[..., self.pairs[1]]).sum(-1)


def nonzeros(name: str, matrix: Any) -> tuple[Tensor, Tensor, Tensor, tuple[int, ...]]:
    """The rows, columns and entries of a sparse or dense matrix in row-major order, and its shape."""
    if is_sparse(matrix):
        entries, pattern = read_sparse(matrix)
        shape = tuple(matrix.shape)
        counts = pattern.row_starts.diff(append=pattern.row_starts.new_tensor([len(entries)]))
        return torch.repeat_interleave(counts.long()), pattern.columns.long(), entries, shape
    dense = checks.as_tensor(name, matrix)
    if dense.ndim != 2:
        raise ValueError(f"{name} must be a matrix, got shape {tuple(dense.shape)}")
    rows, columns = dense.nonzero().unbind(1)
    return rows, columns, dense[rows, columns], tuple(dense.shape)
