"""The matrix that GAMP iterates on: the model's own, or one without its mean."""

import torch
from torch import Tensor

from ..._base.tensors import abs_square, eps
from ...moments.base import Score, log_normal
from ...operators import Matrix
from ..base import State
from ..messages.dense import matrix_of, times
from .system import System


class Mixing:
    """The operations of a :class:`System` that GAMP uses, with scalar or per-entry variances."""

    def __init__(self, system: System, by_entry: bool) -> None:
        self.system = system
        self.by_entry = by_entry

    def extend(self, x: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """The unknowns of this matrix, from the model's."""
        return x, var

    def forward(self, x: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        """Ax and |A|²·var."""
        return self.system.forward(x), self.system.spread(var, self.by_entry)

    def backward(self, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """Aᵀ·slope and |Aᵀ|²·curvature, in real terms."""
        system = self.system
        return system.share * system.adjoint(slope), system.share * system.gather(curvature, self.by_entry)

    def denoise(self, state: State, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances of the unknowns."""
        return self.system.prior.given(state).denoise(r, tau)

    def score(self, state: State, p: Tensor, nu: Tensor) -> Score:
        """The score of the likelihood under the message N(p, ν)."""
        return self.system.output.given(state).score(p, nu)


class CenteredMixing(Mixing):
    """A = Ã + 1·cᵀ + g·1ᵀ, where the rows and the columns of Ã have no mean.

    The two sums cᵀx and 1ᵀx become unknowns with flat priors, and two noiseless measurements of zero tie them to x.

    Reference: Vila, Schniter, Rangan, Krzakala and Zdeborová (2015), "Adaptive damping and mean removal for the
    generalized approximate message passing algorithm", https://arxiv.org/abs/1412.2005.
    """

    def __init__(self, system: System, by_entry: bool) -> None:
        super().__init__(system, by_entry)
        ones = torch.ones_like(system.zero)
        output_ones = torch.ones_like(system.output_zero)
        if by_entry and type(system.data.operator) is Matrix and system.data.operator.pattern is None:
            self.matrix: Tensor | None = matrix_of(system.data, system.objective.zero)
            columns = self.matrix.mean(-2)
            rows = self.matrix.mean(-1)
        else:
            self.matrix = None
            columns = system.adjoint(output_ones).conj().resolve_conj() / system.output_size
            rows = system.forward(ones) / system.size
        rows = rows - rows.mean(-1, keepdim=True)
        self.left = torch.stack([torch.ones_like(rows), rows], -1)
        self.right = torch.stack([columns, torch.ones_like(columns)], -2)
        self.left_square, self.right_square = abs_square(self.left), abs_square(self.right)
        if self.matrix is None:
            removed = (self.left_square.mean(-2) * self.right_square.sum(-1)).sum(-1, keepdim=True)
            self.square = (system.row_power - removed).maximum(eps(rows) * system.row_power) / system.size
        else:
            self.square = abs_square(self.matrix - self.left @ self.right)

    def extend(self, x: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        var = var.expand(x.shape)
        return torch.cat([x, times(self.right, x)], -1), torch.cat([var, times(self.right_square, var)], -1)

    def forward(self, x: Tensor, var: Tensor) -> tuple[Tensor, Tensor]:
        (x, sums) = _split(x)
        (var, sums_var) = _split(var)
        gap = times(self.right, x) - sums
        own = self.square * var.sum(-1, keepdim=True) if self.matrix is None else times(self.square, var)
        return (
            torch.cat([self.system.forward(x) - times(self.left, gap), gap], -1),
            torch.cat(
                [own + times(self.left_square, sums_var), times(self.right_square, var) + sums_var], -1
            ),
        )

    def backward(self, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        (slope, tie) = _split(slope)
        (curvature, tie_curvature) = _split(curvature)
        gap = times(self.left.mH, slope) - tie
        own = (
            self.square * curvature.sum(-1, keepdim=True)
            if self.matrix is None
            else times(self.square.mT, curvature)
        )
        sums_precision = times(self.left_square.mT, curvature) + tie_curvature
        return (
            torch.cat([self.system.adjoint(slope) - times(self.right.mH, gap), gap], -1),
            torch.cat([own + times(self.right_square.mT, tie_curvature), sums_precision], -1),
        )

    def denoise(self, state: State, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
        (r, sums) = _split(r)
        (tau, sums_var) = _split(tau)
        x, var = super().denoise(state, r, tau)
        return torch.cat([x, sums], -1), torch.cat([var, sums_var], -1)

    def score(self, state: State, p: Tensor, nu: Tensor) -> Score:
        (p, gap) = _split(p)
        (nu, gap_var) = _split(nu)
        own = super().score(state, p, nu)
        ties = (-gap / gap_var, 1 / gap_var, log_normal(gap, gap_var))
        return Score(*(torch.cat([a.expand(p.shape), b], -1) for a, b in zip(own, ties, strict=True)))


def _split(x: Tensor) -> tuple[Tensor, Tensor]:
    return x[..., :-2], x[..., -2:]
