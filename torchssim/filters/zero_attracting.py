"""Zero-attracting filters, which add a subgradient step on a sparsity penalty."""

import torch
from torch import Tensor

from .._base.loops import Carry
from .._base.tensors import Value
from .affine_projection import projections
from .lms import lms_step_size
from .segment import Segment, Step, add_product, misfit
from .stepwise import StepwiseFilter


class ZeroAttractingLMS(StepwiseFilter):
    """LMS with a pull towards zero: w ← w + μ·e·x* − μ·penalty·sgn(w) / (1 + reweighting·|w|).

    The pull lowers the steady error of the taps that should be zero. With ``reweighting``, it spares those that are
    larger than 1 / reweighting, which removes most of the bias.

    Reference: Chen, Gu and Hero (2009), "Sparse LMS for system identification".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ. The default, 0.2 / num_taps, suits an input whose power is about 1.
        penalty: The weight of ‖w‖₁ beside ½|e|².
        reweighting: 0 gives the plain filter (ZA-LMS), and a positive value the reweighted one (RZA-LMS).
        learnable: Whether the step size and the penalty are parameters.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(2000)
        >>> ZeroAttractingLMS(num_taps=3, reweighting=10.0)(x, x).taps.round(decimals=2).abs()
        tensor([1., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value | None = None,
        *,
        penalty: Value = 1e-3,
        reweighting: Value = 0.0,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        self._register(learnable, step_size=lms_step_size(step_size, num_taps), penalty=penalty)
        self._register(reweighting=reweighting)

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        columns, desired = segment.windows(self.num_taps, 1)
        return _step, (columns, desired, segment.value("step_size") * columns.mH, *_attraction(segment))


class ZeroAttractingAffineProjection(StepwiseFilter):
    """The update of :class:`AffineProjection`, less μ·penalty·sgn(w) / (1 + reweighting·|w|).

    At order 1 it is zero-attracting NLMS.

    Reference: Meng, de Lamare and Nascimento (2011), "Sparsity-aware affine projection adaptive algorithms for system
    identification".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, below 2.
        order: How many samples each update fits.
        penalty: The strength of the pull, in the units of the taps.
        reweighting: 0 gives the plain filter, and a positive value the reweighted one.
        regularization: δ.
        learnable: Whether the step size and the penalty are parameters.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(500)
        >>> ZeroAttractingAffineProjection(num_taps=3, order=2)(x, x).taps.round(decimals=2).abs()
        tensor([1., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        order: int = 4,
        penalty: Value = 1e-6,
        reweighting: Value = 0.0,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, order, progress)
        self._register(learnable, step_size=step_size, penalty=penalty)
        self._register(reweighting=reweighting, regularization=regularization)

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        return _step, (*projections(segment, self.num_taps, self.order), *_attraction(segment))


def _attraction(segment: Segment) -> tuple[Tensor, Tensor]:
    return segment.value("step_size") * segment.value("penalty"), segment.value("reweighting")


def _step(
    _: None,
    carry: Carry,
    columns: Tensor,
    desired: Tensor,
    directions: Tensor,
    pull: Tensor,
    reweighting: Tensor,
) -> Carry:
    (taps,) = carry
    error = misfit(desired, taps, columns)
    attracted = torch.addcdiv(taps, pull * taps.sgn(), 1 + reweighting * taps.abs(), value=-1)
    return error, add_product(attracted, error, directions)
