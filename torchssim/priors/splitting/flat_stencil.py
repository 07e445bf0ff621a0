"""The dual iteration of isotropic total variation, arranged for few kernels: the form that runs eagerly.

It computes what :mod:`.stencil` does, which leaves the fusing to the compiler. Here the spatial axes are flattened,
so that a neighbour is a fixed offset away, and all directions lie along one axis and are treated at once. The signal is
padded once, and each iteration is shorter on both sides by the largest offset. Differences that would cross an edge
are multiplied by zero.
"""

import math
from typing import cast

import torch
from torch import Tensor, nn

from ..._base.autodiff import is_under_transform
from ..._base.tensors import abs_square, like, spread, tiny
from ...operators.differences import FiniteDifference
from .stencil import MAX_ITERATIONS
from .terms import Term


class FlatVariationProx:
    """The prox of ``term``, which is total variation with this ``weight``. The dual step is 1 / ``span``."""

    def __init__(self, term: Term, weight: Tensor, span: Tensor) -> None:
        operator = cast(FiniteDifference, term.operator)
        self._term = term
        self._shape = operator.input_shape[-len(operator.dims) :]
        self._span = span
        # The last axis comes first, so that the offsets rise.
        self._offsets = [math.prod(self._shape[axis + 1 :]) for axis in reversed(range(len(self._shape)))]
        self._reach = self._offsets[-1]
        self._unit_radius = span * like(weight, span)
        places = torch.arange(math.prod(self._shape), device=span.device)
        has_neighbour = [
            places // offset % size < size - 1
            for offset, size in zip(self._offsets, reversed(self._shape), strict=True)
        ]
        self._mask = self._padded(torch.stack(has_neighbour).to(span.dtype), MAX_ITERATIONS)

    def __call__(
        self, x: Tensor, step: Tensor, num_iterations: int, start: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, Tensor]:
        """The primal and the dual after ``num_iterations``, from zero or from ``start`` = (primal, dual)."""
        reach = self._reach
        radius = spread(step, self._term.input_ndim) * self._unit_radius
        radius = self._flat(radius)[..., None] if radius.ndim else radius
        least_square = radius.square().clamp_min(tiny(x) ** 2)
        source = self._padded(self._flat(x), num_iterations)
        u = source
        dual = None
        if start is not None:
            u = self._padded(self._flat(start[0]), num_iterations)
            dual = self._flat(start[1]).movedim(self._direction_axis(), -2).flip(-2)
            dual = (self._padded(dual, num_iterations) * self._mask_for(num_iterations))[..., :-reach]
        ahead = dual

        for k in range(num_iterations):
            length = u.shape[-1] - reach
            differences = _windows(u, self._offsets, length) - u[..., None, :length]
            mask = self._mask_for(num_iterations - k)[..., :length]
            moved = differences * mask if ahead is None else torch.addcmul(ahead, differences, mask)
            moved = moved * (radius * abs_square(moved).sum(-2, keepdim=True).maximum(least_square).rsqrt())
            has_momentum = dual is not None and 0 < k < num_iterations - 1
            ahead = torch.lerp(moved, cast(Tensor, dual), -k / (k + 3)) if has_momentum else moved
            behind = [row * length + reach - offset for row, offset in enumerate(self._offsets)]
            flows = ahead[..., reach:] - _windows(ahead.flatten(-2), behind, length - reach)
            source = source[..., reach:-reach]
            u = torch.addcdiv(source, flows.sum(-2), self._span)
            dual = moved[..., reach:-reach]
            ahead = ahead[..., reach:-reach]

        dual = moved[..., reach:].flip(-2).movedim(-2, self._direction_axis())
        return u.unflatten(-1, self._shape), dual.unflatten(-1, self._shape)

    def _direction_axis(self) -> int:
        """Where a dual has its directions, once its spatial axes are flattened."""
        return len(self._shape) - 1 - self._term.ndim

    def _flat(self, x: Tensor) -> Tensor:
        return x.flatten(-min(len(self._shape), x.ndim))

    def _padded(self, flat: Tensor, num_iterations: int) -> Tensor:
        return nn.functional.pad(flat, (num_iterations * self._reach,) * 2)

    def _mask_for(self, num_iterations: int) -> Tensor:
        """``(directions, entries)``, with the margin that this many iterations need."""
        surplus = (MAX_ITERATIONS - num_iterations) * self._reach
        return self._mask[:, surplus : self._mask.shape[-1] - surplus]


def _windows(flat: Tensor, starts: list[int], length: int) -> Tensor:
    """Slices of the last axis, as ``(..., len(starts), length)``. One or two of them are a view, and need no kernel."""
    if len(starts) == 1:
        return flat[..., None, starts[0] : starts[0] + length]
    if (
        len(starts) == 2 and starts[0] < starts[1] and not is_under_transform()
    ):  # vmap lacks unfold's backward
        return flat[..., starts[0] : starts[1] + length].unfold(-1, length, starts[1] - starts[0])
    return torch.stack([flat[..., start : start + length] for start in starts], -2)
