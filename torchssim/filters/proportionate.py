"""Proportionate filters, which give large taps large steps, and so find a sparse response sooner."""

import torch
from torch import Tensor

from .._base.loops import Carry
from .._base.tensors import Value, materialize
from .._native import is_recording
from .affine_projection import regularizers
from .segment import Segment, Step, add_product, misfit
from .stepwise import StepwiseFilter

_LEAST_NORM = 1e-8


class PNLMS(StepwiseFilter):
    """Proportionate NLMS: w ← w + μ·e·Gx* / (δ + xᵀGx*), for a diagonal G whose mean is 1.

    Gₖ is in proportion to max(|wₖ|, min_gain·max(min_peak, largest |w|)). The start is very fast on a sparse
    response, but small taps then converge slowly; :class:`IPNLMS` is the safer choice.

    Reference: Duttweiler (2000), "Proportionate normalized least-mean-squares adaptation in echo cancelers",
    https://doi.org/10.1109/89.861368.

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, below 2.
        min_gain: The least gain of a tap, beside that of the largest. At 1, this is NLMS.
        min_peak: Stands for the largest tap while all are smaller, as at the start.
        regularization: δ.
        learnable: Whether the step size is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(500)
        >>> PNLMS(num_taps=4)(x, 0.5 * x).taps.round(decimals=1).abs()
        tensor([0.5000, 0.0000, 0.0000, 0.0000])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        min_gain: Value = 0.02,
        min_peak: Value = 0.01,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        self._register(learnable, step_size=step_size)
        self._register(min_gain=min_gain, min_peak=min_peak, regularization=regularization)

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        values = map(segment.value, ("step_size", "min_gain", "min_peak"))
        return _pnlms, (
            *segment.windows(self.num_taps, 1),
            segment.value("regularization") / self.num_taps,
            *values,
        )


class ProportionateAffineProjection(StepwiseFilter):
    """Affine projection with the gains of :class:`IPNLMS`: w ← w + μ·GXᴴ(XGXᴴ + δI)⁻¹(d − Xw).

    It is the one for a sparse response under coloured input.

    Reference: Hoshuyama, Goubran and Sugiyama (2004), "A generalized proportionate variable step-size algorithm for
    fast changing acoustic environments".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, below 2.
        order: How many samples each update fits.
        proportion: The share of the gain that follows the taps' sizes.
        regularization: δ.
        learnable: Whether the step size is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(500).cumsum(0)
        >>> ProportionateAffineProjection(num_taps=3, order=2)(x, 2 * x).taps.round(decimals=2).abs()
        tensor([2., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        order: int = 4,
        proportion: Value = 0.5,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, order, progress)
        self._register(learnable, step_size=step_size)
        self._register(proportion=proportion, regularization=regularization)

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        proportion, step_size, ridge = map(segment.value, ("proportion", "step_size", "regularization"))
        shares = (1 - proportion, self.num_taps * proportion, torch.full_like(proportion[:1], _LEAST_NORM))
        extra = regularizers(ridge, self.order) if self.order > 1 else (ridge,)
        return _ipnlms, (*segment.windows(self.num_taps, self.order), *shares, step_size, *extra)


class IPNLMS(ProportionateAffineProjection):
    """Improved proportionate NLMS: as :class:`PNLMS`, with Gₖ = 1 − p + p·num_taps·|wₖ| / (‖w‖₁ + 10⁻⁸).

    It is faster than NLMS on a sparse response, and about as fast on a dense one.

    Reference: Benesty and Gay (2002), "An improved PNLMS algorithm". Their α is 2p − 1.

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, below 2.
        proportion: p. At 0, this is NLMS; at 1, a tap that is zero stays so.
        regularization: δ.
        learnable: Whether the step size is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(500)
        >>> IPNLMS(num_taps=4)(x, 0.5 * x).taps.round(decimals=2).abs()
        tensor([0.5000, 0.0000, 0.0000, 0.0000])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        proportion: Value = 0.5,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            num_taps,
            step_size,
            order=1,
            proportion=proportion,
            regularization=regularization,
            learnable=learnable,
            progress=progress,
        )


def _pnlms(
    _: None,
    carry: Carry,
    column: Tensor,
    desired: Tensor,
    ridge: Tensor,
    step_size: Tensor,
    min_gain: Tensor,
    min_peak: Tensor,
) -> Carry:
    sizes = carry[0].abs()
    gains = torch.maximum(sizes, min_gain * torch.maximum(sizes.amax(-1, keepdim=True), min_peak))
    # Scaling δ by the gains' mean is the same as dividing them by it.
    return _project(carry[0], gains, column, desired, step_size, ridge * gains.sum(-1, keepdim=True))


def _ipnlms(
    _: None,
    carry: Carry,
    columns: Tensor,
    desired: Tensor,
    uniform: Tensor,
    proportionate: Tensor,
    least_norm: Tensor,
    *settings: Tensor,
) -> Carry:
    sizes = carry[0].abs()
    gains = torch.addcmul(uniform, sizes, proportionate / (sizes.sum(-1, keepdim=True) + least_norm))
    return _project(carry[0], gains, columns, desired, *settings)


def _project(
    taps: Tensor,
    gains: Tensor,
    columns: Tensor,
    desired: Tensor,
    step_size: Tensor,
    ridge: Tensor,
    inflation: Tensor | None = None,
) -> Carry:
    error = misfit(desired, taps, columns)
    directions = gains * columns.mH
    if inflation is None:
        energy = add_product(ridge.to(taps.dtype) if taps.is_complex() else ridge, directions, columns)
        return error, torch.addcmul(taps, step_size * error / energy, directions)
    weights = _solve(torch.addcmul(ridge, torch.bmm(directions, columns), inflation), step_size * error)
    return error, add_product(taps, weights, directions)


def _solve(gram: Tensor, row: Tensor) -> Tensor:
    """row @ gram⁻¹, for a small positive definite matrix."""
    if not (torch.compiler.is_compiling() or is_recording()):
        return torch.linalg.solve_ex(gram, row, left=False).result
    # Gauss-Jordan elimination on the columns fuses, where a call to LAPACK would leave the compiled loop.
    table = torch.cat([gram, row], -2)
    indices = torch.arange(gram.shape[-1], device=gram.device)
    for k in range(gram.shape[-1]):
        column = table[..., k : k + 1] / table[..., k : k + 1, k : k + 1]
        table = materialize(torch.where(indices == k, column, table - column * table[..., k : k + 1, :]))
    return table[..., -1:, :]
