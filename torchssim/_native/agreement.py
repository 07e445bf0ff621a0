"""The check of compiled results against eager ones."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_NUDGES = (4, -4, 16, -16)
_ROUNDING_MARGIN = 16


def agrees(results: Sequence[Tensor], function: Callable[[Tensor], Sequence[Tensor]], x: Tensor) -> bool:
    """Whether ``results`` are ``function(x)``, but for rounding.

    Where sums cancel, rounding leaves more than a few digits open. How much is told by how far the function moves
    when ``x`` changes in its last digits.
    """
    expected = function(x)
    if not x.is_floating_point():
        return all(map(torch.equal, results, expected))
    eps = torch.finfo(x.dtype).eps
    # Data in float32 may be all that a function of float64 has.
    tolerances = [3e-5 * _largest(value) for value in expected]
    if all(map(_is_close, results, expected, tolerances)):
        return True
    signs = 1 - 2 * (torch.arange(x.numel(), device=x.device).view(x.shape) % 2)
    for nudge in _NUDGES:
        moved = function(x + nudge * eps * signs * (x.abs() + x.abs().mean()))
        noises = (_largest(a.double() - b.double()) for a, b in zip(moved, expected, strict=True))
        tolerances = [old + _ROUNDING_MARGIN * noise for old, noise in zip(tolerances, noises, strict=True)]
    return all(map(_is_close, results, expected, tolerances))


def _largest(values: Tensor) -> float:
    return float(values.double().nan_to_num(0, 0, 0).abs().max()) if values.numel() else 0.0


def _is_close(result: Tensor, expected: Tensor, tolerance: float) -> bool:
    return torch.allclose(result.double(), expected.double(), rtol=0, atol=tolerance, equal_nan=True)
