"""Conjugate gradients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import checks
from .._base.adjoints import with_adjoint
from .._base.engine import warn_about_result
from .._base.precision import full_precision
from .._base.tensors import divide, eps, event_dot, spread
from .._base.tracing import refuse_in_graph

LinearMap = Callable[[Tensor], Tensor]

_CHUNK = 5


class Progress(NamedTuple):
    """An iterate. A problem stops once ``square``, its residual's, is at most ``goal``, after ``count`` steps."""

    x: Tensor
    residual: Tensor
    direction: Tensor
    square: Tensor
    goal: Tensor
    count: Tensor  # type: ignore[assignment]


def conjugate_gradient(
    apply: LinearMap, b: Tensor, ndim: int, max_iterations: int = 5000, tolerance: float | None = None
) -> Tensor:
    """Solve ``apply(x) = b``, by default to rounding accuracy, for a positive definite map on the last ``ndim`` axes.

    Each problem stops on its own residual. The solution is differentiable, by one more solve, with
    respect to ``b`` and to whatever ``apply`` reads.
    """
    refuse_in_graph(
        "This problem needs conjugate gradients, which stop on their residual and so cannot be part of a full graph. "
        "Compile without fullgraph=True, or use a layer that needs no solve, such as FISTA or PrimalDual."
    )

    @full_precision()
    def solve(rhs: Tensor) -> Tensor:
        result = iterate(partial(advance, apply, ndim), rhs, ndim, tolerance or 4 * eps(rhs), max_iterations)
        if checks.anywhere(result.square > result.goal):
            warn_about_result(
                "Conjugate gradients did not converge: the system is too ill-conditioned. Regularise it more."
            )
        return result.x

    with torch.no_grad():
        x = solve(b)
    return with_solve_gradient(x, b - apply(x), solve) if torch.is_grad_enabled() else x


def with_solve_gradient(x: Tensor, residual: Tensor, solve: LinearMap) -> Tensor:
    """``x``, with the derivative ``solve(d residual)``."""
    return with_adjoint(x, residual, solve, "A solve by conjugate gradients")


def iterate(
    step: Callable[[Progress], Progress], b: Tensor, ndim: int, tolerance: Tensor | float, max_iterations: int
) -> Progress:
    """Take ``step``, which is :func:`advance` or a compiled form of it, from zero to a relative residual."""
    b = b.contiguous()
    square = event_dot(b, b, ndim)
    progress = Progress(
        torch.zeros_like(b), b, b.clone(), square, tolerance**2 * square, torch.zeros_like(square)
    )
    for iteration in range(1, max_iterations + 1):
        progress = step(progress)
        if iteration % _CHUNK == 0 and not checks.anywhere(progress.square > progress.goal):
            break
    return progress


def advance(apply: LinearMap, ndim: int, progress: Progress) -> Progress:
    """One iteration, of the problems that have not stopped."""
    x, residual, direction, previous, goal, count = progress
    image = apply(direction)
    active = previous > goal
    step = spread(torch.where(active, divide(previous, event_dot(direction, image, ndim)), 0), ndim)
    x = x + step * direction
    residual = residual - step * image
    square = event_dot(residual, residual, ndim)
    direction = residual + spread(torch.where(active, square / previous, 0), ndim) * direction
    return Progress(x, residual, direction, square, goal, count + active)


def preconditioned_steps(
    apply: LinearMap, precondition: LinearMap, b: Tensor, ndim: int, count: int
) -> Tensor:
    """``count`` preconditioned steps from zero towards the solution of ``apply(x) = b``. It reads no value."""
    x = torch.zeros_like(b)
    residual = b
    direction = precondition(residual)
    product = event_dot(residual, direction, ndim)
    goal = eps(b) * product.detach()  # further steps would divide one rounding error by another
    for index in range(count):
        image = apply(direction)
        curvature = event_dot(direction, image, ndim)
        step = spread(divide(product, torch.where(product > goal, curvature, 0)), ndim)
        x = x + step * direction
        if index < count - 1:
            residual = residual - step * image
            preconditioned = precondition(residual)
            previous = torch.where(product > goal, product, 0)
            product = event_dot(residual, preconditioned, ndim)
            direction = preconditioned + spread(divide(product, previous), ndim) * direction
    return x
