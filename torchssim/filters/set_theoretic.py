"""Projections onto hyperslabs and a weighted ℓ1 ball."""

import torch
from torch import Tensor

from .._base import checks
from .._base.loops import Carry
from .._base.tensors import Value, abs_square, soft_threshold, tiny
from .segment import Segment, Step, add_product, misfit
from .stepwise import StepwiseFilter


class SetTheoretic(StepwiseFilter):
    """Seeks taps that fit each of the last ``order`` samples within ``error_bound``, and lie in a weighted ℓ1 ball.

    The move onto sample i's hyperslab is mᵢ = soft(eᵢ, error_bound)·xᵢ* / (δ + ‖xᵢ‖²), and

        w ← project(w + μ·M·Σ mᵢ),   M = min(1, Σ‖mᵢ‖² / ‖Σ mᵢ‖²),

    onto the ball Σ aₖ|wₖ| ≤ radius. M·Σ mᵢ is the paper's extrapolated mean of the moves, with the extrapolation
    held to ``order``, since moves that cancel would make it infinite.

    Reference: Kopsinis, Slavakis and Theodoridis (2011), "Online sparse system identification and signal
    reconstruction using projections onto weighted ℓ1 balls".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, below 2. Above 1 it over-relaxes.
        radius: With reweighting, a little over the number of active taps; the default is half of all. Without,
            a bound on ‖w‖₁.
        error_bound: The half-width of the hyperslabs: one or two standard deviations of the noise.
        order: How many hyperslabs each update uses.
        reweighting: The weights are a = 1 / (|w| + 1 / reweighting), from the current taps. 0 makes them all 1.
        regularization: δ.
        learnable: Whether the step size and the radius are parameters.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(500)
        >>> SetTheoretic(num_taps=4, radius=1.0)(x, x).taps.round(decimals=1).abs()
        tensor([1., 0., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        radius: Value | None = None,
        error_bound: Value = 0.0,
        order: int = 4,
        reweighting: float = 100.0,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, order, progress)
        self._register(learnable, step_size=step_size, radius=num_taps / 2 if radius is None else radius)
        self._register(error_bound=error_bound, regularization=regularization)
        self.reweighting = checks.positive("reweighting", reweighting) if reweighting != 0 else 0.0

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        columns, desired = segment.windows(self.num_taps, self.order)
        energy = abs_square(columns).sum(-2, keepdim=True)
        scale = 1 / (segment.value("regularization") + energy)
        step_size, bound, radius = map(segment.value, ("step_size", "error_bound", "radius"))
        # 1 / a = offset + slope·|w|
        offset, slope = (1 / self.reweighting, 1) if self.reweighting else (1, 0)
        constants = (torch.full_like(radius[:1], value) for value in (offset, slope, tiny(radius)))
        return _step, (columns, desired, scale, energy.mT, step_size, bound, radius, *constants)


def _step(
    _: None,
    carry: Carry,
    columns: Tensor,
    desired: Tensor,
    scale: Tensor,
    energy: Tensor,
    step_size: Tensor,
    bound: Tensor,
    radius: Tensor,
    offset: Tensor,
    slope: Tensor,
    least: Tensor,
) -> Carry:
    (taps,) = carry
    error = misfit(desired, taps, columns)
    lengths = soft_threshold(error, bound) * scale
    move = torch.bmm(lengths, columns.mH)
    apart = add_product(least, abs_square(lengths), energy)
    factor = step_size * (apart / torch.maximum(apart, abs_square(move).sum(-1, keepdim=True)))
    widths = torch.addcmul(offset, slope, taps.abs())
    return error, _project_onto_ball(torch.addcmul(taps, factor, move), widths, radius)


def _project_onto_ball(point: Tensor, widths: Tensor, radius: Tensor) -> Tensor:
    """The nearest u with Σ |u| / widths ≤ radius."""
    ratios, order = (point.abs() * widths).topk(point.shape[-1])  # faster than a stable sort
    squares = widths.gather(-1, order).pow(-2)
    # If the k entries of largest ratio survive, this is the multiplier. The right k maximises it.
    multipliers = ((ratios * squares).cumsum(-1) - radius) / squares.cumsum(-1)
    return soft_threshold(point, multipliers.amax(-1, keepdim=True).relu() / widths)
