"""Affine projection, and the projection step that the sparse filters build on."""

import torch
from torch import Tensor

from .._base.loops import Carry
from .._base.tensors import Value, eps
from .segment import Segment, Step, add_product, misfit
from .stepwise import StepwiseFilter


class AffineProjection(StepwiseFilter):
    """Fits the last ``order`` samples at once: w ← w + μ·Xᴴ(XXᴴ + δI)⁻¹(d − Xw), with their regressors as rows of X.

    On coloured input, such as speech, it converges much faster than :class:`NLMS`, which is its order 1.

    Reference: Ozeki and Umeda (1984), "An adaptive filtering algorithm using an orthogonal projection to an affine
    subspace and its properties", https://doi.org/10.1002/ecja.4400670503.

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, below 2.
        order: How many samples each update fits.
        regularization: δ.
        learnable: Whether the step size is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(300).cumsum(0)
        >>> AffineProjection(num_taps=3, order=2)(x, 2 * x).taps.round(decimals=2).abs()
        tensor([2., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        order: int = 4,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, order, progress)
        self._register(learnable, step_size=step_size)
        self._register(regularization=regularization)

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        return _step, projections(segment, self.num_taps, self.order)


def _step(_: None, carry: Carry, columns: Tensor, desired: Tensor, directions: Tensor) -> Carry:
    error = misfit(desired, carry[0], columns)
    return error, add_product(carry[0], error, directions)


def projections(segment: Segment, num_taps: int, order: int) -> tuple[Tensor, Tensor, Tensor]:
    """The segment's windows, and for each the matrix that takes a row of errors to the projection's move."""
    columns, desired = segment.windows(num_taps, order)
    # Products need times and streams as one axis. That takes a copy only where there are several streams.
    rows = columns.mH.flatten(0, 1).unflatten(0, columns.shape[:2])
    regularization = segment.value("regularization")
    if order == 1:
        energy = (rows * columns.mT).real.sum(-1, keepdim=True)
        return columns, desired, segment.value("step_size") / (regularization + energy) * rows
    ridge, inflation = regularizers(regularization, order)
    inverse = torch.linalg.inv_ex(torch.addcmul(ridge, rows @ rows.mH, inflation)).inverse
    return columns, desired, (segment.value("step_size") * inverse) @ rows


def regularizers(regularization: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """δI, and factors that raise a Gram matrix's diagonal by its rounding error: a loud tone would drown δ alone."""
    identity = torch.eye(order, dtype=regularization.dtype, device=regularization.device)[None, None]
    return regularization * identity, 1 + 16 * order * eps(regularization) * identity
