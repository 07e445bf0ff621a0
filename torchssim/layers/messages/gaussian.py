"""A Gaussian over all entries of x, built from factors on the outputs of operators. It works in float64."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.tensors import num_components
from ...model.objective import Objective, total
from ...moments.base import in_float64
from ...priors.splitting.terms import Term
from .dense import matrix_of, times

MAX_ENTRIES = 8192


def size_objection(objective: Objective) -> str | None:
    """Why a full covariance is out of reach."""
    size = objective.zero.shape[-objective.ndim :].numel()
    return (
        f"a full covariance of {size} entries is too large (the limit is {MAX_ENTRIES})"
        if size > MAX_ENTRIES
        else None
    )


class Gaussian(NamedTuple):
    """With the log of the integral of its factors, and whether that is finite; where it is not, the rest is NaN."""

    mean: Tensor
    covariance: Tensor
    log_integral: Tensor
    proper: Tensor

    @property
    def var(self) -> Tensor:
        return self.covariance.diagonal(0, -2, -1).real


class Rows:
    """z = Kx for a term's operator K, on flat vectors."""

    def __init__(self, term: Term, zero: Tensor) -> None:
        self.zero = in_float64(term.zero).flatten(-term.ndim)
        self.matrix = None if term.operator is None else in_float64(matrix_of(term, zero))
        self.mixed = self.zero.is_complex() and not zero.is_complex()

    def flat(self, value: Tensor, term: Term) -> Tensor:
        """A value that broadcasts against the term's z, with only its own batch axes."""
        event = term.zero.shape[term.zero.ndim - term.ndim :]
        batch = value.shape[: max(0, value.ndim - term.ndim)]
        return in_float64(value).expand(*batch, *event).reshape(*batch, -1)

    def natural(self, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The precision matrix and the shift that these, on z, give x."""
        if self.matrix is None:
            return precision.diag_embed(), shift
        matrix = self.matrix.mH @ (precision[..., None] * self.matrix)
        vector = times(self.matrix.mH, shift)
        return (2 * matrix.real, 2 * vector.real) if self.mixed else (matrix, vector)

    def marginals(self, gaussian: Gaussian) -> tuple[Tensor, Tensor]:
        """The means and variances of z."""
        if self.matrix is None:
            return gaussian.mean, gaussian.var
        spread = self.matrix @ gaussian.covariance.to(self.matrix.dtype)
        return times(self.matrix, gaussian.mean), (spread * self.matrix.conj()).real.sum(-1)


def gaussian_of(parts: Iterable[tuple[Tensor, Tensor]], zero: Tensor) -> Gaussian:
    """The product of factors, each a precision matrix and a shift, for flat problems like ``zero``."""
    matrix, shift = (total(values).to(zero.dtype) for values in zip(*parts, strict=True))
    factor, failure = torch.linalg.cholesky_ex(matrix)
    proper = failure == 0
    eye = torch.eye(zero.shape[-1], dtype=zero.dtype, device=zero.device)
    factor = torch.where(proper[..., None, None], factor, math.nan)
    root = torch.linalg.solve_triangular(factor, eye, upper=False)
    white = times(root, shift + zero)
    k = num_components(zero)
    volume = zero.shape[-1] * math.log(2 * math.pi / k) - 2 * factor.diagonal(0, -2, -1).real.log().sum(-1)
    log_integral = k / 2 * ((white.conj() * white).real.sum(-1) + volume)
    return Gaussian(times(root.mH, white), root.mH @ root, log_integral, proper.expand(zero.shape[:-1]))
