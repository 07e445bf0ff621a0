"""Conjugate gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import distrust
from .._base.tensors import divide, eps, event_dot, spread

LinearMap = Callable[[Tensor], Tensor]

_CHUNK = 10


def conjugate_gradient(apply: LinearMap, b: Tensor, ndim: int, max_iterations: int = 5000) -> Tensor:
    """Solve ``apply(x) = b`` to rounding accuracy, for a positive definite map on the last ``ndim`` axes.

    Each problem stops on its own residual. The solution is differentiable, by one more solve, with
    respect to ``b`` and to whatever ``apply`` reads.
    """

    def solve(rhs: Tensor) -> Tensor:
        return _iterate(apply, rhs, ndim, max_iterations)

    with torch.no_grad():
        x = solve(b)
    if not torch.is_grad_enabled():
        return x
    residual = b - apply(x)
    return _SolveGradient.apply(residual, x, solve) if residual.requires_grad else x


class _SolveGradient(torch.autograd.Function):
    """Gives ``x`` the derivative ``solve(d residual)``."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, solve: LinearMap) -> Tensor:
        ctx.solve = solve
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return ctx.solve(grad), None, None


def _iterate(apply: LinearMap, b: Tensor, ndim: int, max_iterations: int) -> Tensor:
    x, residual, direction = torch.zeros_like(b), b, b
    square = event_dot(b, b, ndim)
    goal = (4 * eps(b)) ** 2 * square
    for iteration in range(1, max_iterations + 1):
        image = apply(direction)
        active = square > goal
        step = spread(torch.where(active, divide(square, event_dot(direction, image, ndim)), 0), ndim)
        x, residual = x + step * direction, residual - step * image
        previous, square = square, event_dot(residual, residual, ndim)
        direction = residual + spread(torch.where(active, divide(square, previous), 0), ndim) * direction
        if iteration % _CHUNK == 0 and not (checks.readable(x) and (square > goal).any()):
            return x
    distrust("Conjugate gradients did not converge: the system is too ill-conditioned. Use a larger shift.")
    return x
