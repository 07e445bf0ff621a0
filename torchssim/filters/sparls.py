"""Sparse recursive least squares."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.loops import Carry
from .._base.tensors import Value, soft_threshold
from .segment import Memory, Segment, Step, add_product, misfit
from .stepwise import StepwiseFilter


class SPARLS(StepwiseFilter):
    """Follows the lasso ½ Σᵢ λⁿ⁻ⁱ|d[i] − xᵢᵀw|² + penalty·‖w‖₁, by a few EM iterations a sample:

        R ← λR + x*xᵀ,   p ← λp + d·x*,   w ← soft(w + τ(p − Rw), τ·penalty).

    The paper fixes the step τ from the input's power, which must then be known. Here τ = μ / (δ + the largest row sum
    of |R|), which is stable for any input. Like :class:`RLS`, it costs num_taps² a sample.

    Reference: Babadi, Kalouptsidis and Tarokh (2010), "SPARLS: the sparse RLS algorithm".

    Args:
        num_taps: The length of the impulse response.
        forgetting: λ, at most 1.
        penalty: About noise std · input std / √(1 − λ) zeroes most of the idle taps.
        step_size: μ, below 2.
        inner_iterations: EM iterations for each sample.
        regularization: δ.
        learnable: Whether the forgetting factor and the penalty are parameters.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(300)
        >>> SPARLS(num_taps=4)(x, x).taps.round(decimals=2).abs()
        tensor([1., 0., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        forgetting: Value = 0.999,
        *,
        penalty: Value = 0.1,
        step_size: Value = 1.0,
        inner_iterations: int = 1,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        self._register(learnable, forgetting=forgetting, penalty=penalty)
        self._register(step_size=step_size, regularization=regularization)
        self.inner_iterations = checks.count("inner_iterations", inner_iterations)

    def _setup(self, zero: Tensor, values: Mapping[str, Tensor]) -> int:
        return self.inner_iterations

    def _start(self, taps: Tensor, batch: torch.Size, setup: Any) -> Memory:
        return {
            "correlation": taps.new_zeros(*taps.shape, self.num_taps),  # transposed, as the taps are a row
            "cross_correlation": torch.zeros_like(taps).unsqueeze(1),
        }

    def _carried(self, setup: Any) -> tuple[str, ...]:
        return "correlation", "cross_correlation"

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        values = map(segment.value, ("forgetting", "penalty", "step_size", "regularization"))
        return _step, (*segment.windows(self.num_taps, 1), *values)


def _step(
    num_iterations: int,
    carry: Carry,
    column: Tensor,
    desired: Tensor,
    forgetting: Tensor,
    penalty: Tensor,
    step_size: Tensor,
    regularization: Tensor,
) -> Carry:
    taps, correlation, cross = carry
    error = misfit(desired, taps, column)
    row = column.mH
    correlation = torch.addcmul(forgetting * correlation, column, row)
    cross = torch.addcmul(forgetting * cross, desired, row)
    row_sums = correlation.abs().sum(-2, keepdim=True)  # R is Hermitian, and its columns are quicker to sum
    step = step_size / (regularization + row_sums.amax(-1, keepdim=True))
    for _ in range(num_iterations):
        taps = soft_threshold(
            torch.addcmul(taps, step, add_product(cross, taps, correlation, -1)), step * penalty
        )
    return error, taps, correlation, cross
