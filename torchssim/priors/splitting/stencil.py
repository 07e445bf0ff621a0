"""The dual iteration of isotropic total variation, arranged for speed.

It computes what :class:`~torchssim.priors.splitting.dual.Prox` would, about ten times faster once compiled. The
signal is padded once by a margin of one sample per iteration, and each iteration works on plain slices
that are one sample smaller on every side. So no loop tests for an edge, and every loop vectorises.
Differences that would cross the edge are multiplied by zero.
"""

from typing import cast

import torch
from torch import Tensor, nn

from ..._base.tensors import abs_square, like, materialize, shortening, spread
from ...operators.differences import FiniteDifference
from ..base import trailing_dims
from ..sparsity import GroupL1
from .terms import Term

MAX_ITERATIONS = 12
"""Beyond this, the margin costs more than it saves."""


def variation_weight(term: Term) -> Tensor | None:
    """The weight, broadcastable against x, if ``term`` is isotropic total variation."""
    function = term.function
    operator = term.operator
    has_group_prox = all(
        getattr(type(function), name, None) is getattr(GroupL1, name) for name in ("prox", "_prox")
    )
    if not has_group_prox or type(operator) is not FiniteDifference:
        return None
    if trailing_dims(function.dim, term.ndim) != (-term.ndim,):
        return None
    weight = function.weight
    return weight.squeeze(-term.ndim) if weight.ndim >= term.ndim else weight


def is_uniform(term: Term, weight: Tensor) -> bool:
    """Whether the ``weight`` of a total variation is the same at every place."""
    return weight.shape[-len(cast(FiniteDifference, term.operator).dims) :].numel() == 1


def variation_prox(
    term: Term,
    x: Tensor,
    step: Tensor,
    weight: Tensor,
    span: Tensor,
    num_iterations: int,
    start: tuple[Tensor, Tensor] | None,
) -> tuple[Tensor, Tensor]:
    """The primal and the dual after ``num_iterations``, from zero or from ``start`` = (primal, dual)."""
    dims = cast(FiniteDifference, term.operator).dims
    radius = spread(step * span, term.input_ndim) * like(weight, x)

    def padded(t: Tensor) -> Tensor:
        return materialize(nn.functional.pad(t, (num_iterations,) * (2 * len(dims))))

    def window(t: Tensor, usual: slice, dim: int | None = None, special: slice | None = None) -> Tensor:
        return t[(..., *(special if d == dim else usual for d in dims))]

    first = slice(None, -1)
    last = slice(1, None)
    inner = slice(1, -1)
    masks = [
        materialize(nn.functional.pad(x.real.new_ones(x.shape[d] - 1), (num_iterations, num_iterations)))
        for d in dims
    ]
    varies = not is_uniform(term, weight)
    if varies:
        radius = window(padded(radius.expand(torch.broadcast_shapes(radius.shape, x.shape))), first)
    u = source = padded(x)
    duals = ahead = None
    if start is not None:
        u = padded(start[0])
        parts = zip(dims, masks, start[1].unbind(-term.ndim), strict=True)
        duals = ahead = [window(padded(part), first) * spread(mask, -d - 1) for d, mask, part in parts]

    for k in range(num_iterations):
        moved = [
            (window(u, first, d, last) - window(u, first)) * spread(mask[k : len(mask) - k], -d - 1)
            for d, mask in zip(dims, masks, strict=True)
        ]
        if ahead is not None:
            moved = [new + old for new, old in zip(moved, ahead, strict=True)]
        factor = shortening(sum(map(abs_square, moved[1:]), abs_square(moved[0])), radius)
        ahead = moved = [materialize(part * factor) for part in moved]
        if duals is not None and 0 < k < num_iterations - 1:
            ahead = [
                materialize(new + k / (k + 3) * (new - old)) for new, old in zip(moved, duals, strict=True)
            ]
        flows = [
            window(part, last) - window(part, last, d, first) for d, part in zip(dims, ahead, strict=True)
        ]
        source = window(source, inner)
        radius = window(radius, inner) if varies else radius
        u = materialize(source + sum(flows[1:], flows[0]) * (1 / span))
        duals = [window(part, inner) for part in moved]
        ahead = [window(part, inner) for part in ahead]
    return u, torch.stack([window(part, last) for part in moved], -term.ndim)
