"""Recursive least squares, on a triangular factor and in exact blocks."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .._base import checks
from .._base.tensors import Value, eps
from .base import AdaptiveFilter
from .segment import Memory, Segment
from .state import streams

_SHORTEST_PERIOD = 64
_LEAST_WEIGHT = 1e-3  # of a block's first sample beside its last


class RLS(AdaptiveFilter):
    """Recursive least squares: after sample n, w minimises λⁿδ‖w‖² + Σᵢ λⁿ⁻ⁱ|d[i] − xᵢᵀw|².

    It converges within about 2·num_taps samples whatever the colour of the input, at a cost of num_taps² a sample.
    The error settles about num_taps·(1 − λ) / (1 + λ) of the noise power above the noise.

    The textbook recursion on the inverse of the correlation matrix R breaks down in float32. This one keeps the
    triangular U with UᴴU = R, and updates it by QR decompositions, a block of samples at a time.

    Silence or a pure tone lets R decay to nothing. So every max(64, num_taps) samples, if some |Uᵢᵢ|² is under
    ``floor`` times the largest yet seen, that much is added to R's diagonal, and the taps stay as they are.
    An input that excites every tap never meets this rule.

    Reference: Haykin (2014), "Adaptive Filter Theory", on square-root adaptive filters.

    Args:
        num_taps: The length of the impulse response.
        forgetting: λ, at most 1. The memory, 1 / (1 − λ) samples, should be several times ``num_taps``.
        regularization: δ, at the start.
        floor: See above. A higher one softens the burst of error at the end of a long silence.
        learnable: Whether the forgetting factor is a parameter.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(100)
        >>> RLS(num_taps=2, forgetting=0.99)(x, -3 * x).taps.round(decimals=2).abs()
        tensor([3., 0.])
    """

    fixed_values = ("regularization",)
    regularization: Tensor

    def __init__(
        self,
        num_taps: int = 128,
        forgetting: Value = 0.999,
        *,
        regularization: Value = 1e-3,
        floor: float = 1e-8,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, progress=progress)
        self._register(learnable, forgetting=forgetting)
        self._register(regularization=regularization)
        self.floor = checks.fraction("floor", floor)

    @property
    def _period(self) -> int:
        return max(_SHORTEST_PERIOD, self.num_taps)

    def _segment_length(self, num_streams: int, elements: int) -> int:
        return min(max(elements // (self.num_taps * self._period), 1), 16) * self._period

    def _setup(self, zero: Tensor, values: Mapping[str, Tensor]) -> int:
        """The longest block."""
        forgetting = values["forgetting"].detach()
        decay = -math.log(forgetting.min()) if checks.readable(forgetting) and forgetting.numel() else 0
        num_blocks = math.ceil(self._period * decay / -math.log(_LEAST_WEIGHT))
        return math.ceil(self._period / max(num_blocks, 1))

    def _start(self, taps: Tensor, batch: torch.Size, setup: Any) -> Memory:
        root = streams(self.regularization, batch, taps).sqrt()
        return {
            "factor": torch.diag_embed(root.expand(taps.shape)).to(taps.dtype),
            "largest_pivot": root[:, 0],
        }

    def _advance(self, segment: Segment, memory: Memory) -> tuple[Tensor, Memory]:
        sizes = []
        position = segment.position
        end = segment.position + segment.length
        while position < end:
            sizes.append(min(segment.setup, self._period - position % self._period, end - position))
            position += sizes[-1]
        signals = (
            segment.regressors(self.num_taps).transpose(0, 1),
            segment.d,
            segment.per_sample("forgetting"),
        )
        taps = memory["taps"].unsqueeze(-1)
        factor = memory["factor"]
        largest = memory["largest_pivot"]
        errors = []
        position = segment.position
        for rows, desired, forgetting in zip(*(signal.split(sizes, 1) for signal in signals), strict=True):
            residual = desired.unsqueeze(-1) - rows @ taps
            decay = forgetting.sqrt().cumprod(-1)
            errors.append(_innovations(factor, rows, residual, decay))
            factor, move = _absorb(factor, rows, residual, decay)
            taps = taps + move
            position = position + rows.shape[1]
            if position % self._period == 0:
                factor, largest = self._guard(factor, largest, position)
        return torch.cat(errors, -1), {"taps": taps.squeeze(-1), "factor": factor, "largest_pivot": largest}

    def _guard(self, factor: Tensor, largest: Tensor, position: int) -> tuple[Tensor, Tensor]:
        pivots = factor.diagonal(0, -2, -1).abs()
        largest = torch.maximum(largest, pivots.amax(-1))
        # Until the input has filled the taps, δ alone holds some of them, however small it is.
        level = largest * (math.sqrt(self.floor) if position >= 2 * self.num_taps else eps(factor))
        starved = pivots.amin(-1) < level
        if starved.device.type == "cpu" and not starved.any():  # asking would stall a card
            return factor, largest
        ridge = torch.diag_embed(torch.where(starved, level, 0).unsqueeze(-1).expand(pivots.shape))
        return _triangle(torch.cat([factor, ridge], -2)), largest


def _triangle(matrix: Tensor) -> Tensor:
    """The R of a QR decomposition. Only its gradient needs Q."""
    return torch.linalg.qr(matrix, "reduced" if matrix.requires_grad else "r").R


def _innovations(factor: Tensor, rows: Tensor, residual: Tensor, decay: Tensor) -> Tensor:
    """Each sample's error once the block's earlier samples are learned.

    As a Kalman filter sees it, the residuals have the covariance XR⁻¹Xᴴ + diag(decay²), and the errors are the
    residuals whitened by the unit triangular factor of that matrix.
    """
    whitened = solve_triangular(factor, rows, upper=True, left=False)
    root = _triangle(torch.cat([whitened.mH, torch.diag_embed(decay)], -2)).mH
    return solve_triangular(root, residual, upper=False)[..., 0] * root.diagonal(0, -2, -1)


def _absorb(factor: Tensor, rows: Tensor, residual: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    """The factor after the block, and the move of the taps: a least-squares problem, solved by QR."""
    total = decay[:, -1:, None]
    weights = total / decay.unsqueeze(-1)
    matrix = torch.cat([weights * rows, total * factor], -2)
    target = torch.cat([weights * residual, torch.zeros_like(factor[..., :1])], -2)
    if (
        matrix.requires_grad or target.requires_grad
    ):  # the joint matrix below is singular where the fit is exact
        rotation, factor = torch.linalg.qr(matrix)
        rotated = rotation.mH @ target
    else:
        factor, rotated = _triangle(torch.cat([matrix, target], -1))[:, :-1].split([factor.shape[-1], 1], -1)
    return factor, solve_triangular(factor, rotated, upper=True)
