"""Gradients that come from a formula, such as the implicit function theorem, and not from the operations that ran.

Autograd would take the second derivative of such a gradient for zero, or for something else that is wrong. Here it
raises. The formulas are hooks, because those also run under ``torch.func.grad`` with the tensors that they hold.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import checks


def with_adjoint(value: Tensor, source: Tensor, adjoint: Callable[[Tensor], Tensor], name: str) -> Tensor:
    """``value``, whose gradient g reaches ``source``, a tensor of the same shape, as ``adjoint(g)``.

    ``name`` is what error messages call the formula.
    """
    if not source.requires_grad:
        if checks.carries_gradient(source):
            raise RuntimeError(
                f"{name} can be differentiated only in reverse mode, and not from outside torch.vmap. "
                "Give the problems a batch axis, or use torch.vmap(torch.func.grad(...))."
            )
        return value
    return _Substitute.apply(_hooked(source, adjoint, name), value, name)


def first_order_only(x: Tensor, name: str) -> Tensor:
    """``x``, whose operations give the right gradient but a wrong second derivative."""
    if torch.compiler.is_compiling():  # a compiled graph has no second derivative anyway
        return x
    return _FirstOrder.apply(x, name) if checks.carries_gradient(x) else x


def _hooked(source: Tensor, adjoint: Callable[[Tensor], Tensor], name: str) -> Tensor:
    def hook(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        with torch.no_grad():
            result = adjoint(gradient.detach())
        return _LastDerivative.apply(result, name, source, gradient) if torch.is_grad_enabled() else result

    view = source.view_as(source)
    view.register_hook(hook)
    return view


class _Named(torch.autograd.Function):
    """Has a ``name`` among its arguments, for its refusals."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.formula = next(value for value in inputs if isinstance(value, str))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        raise RuntimeError(f"{ctx.formula} has no second derivative, and none in forward mode.")


class _Substitute(_Named):
    """Has the value of one tensor, and passes its gradient to another."""

    @staticmethod
    def forward(source: Tensor, value: Tensor, name: str) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient, None, None


class _FirstOrder(torch.autograd.Function):
    """The identity, with one derivative in either mode."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, name: str) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str], output: Tensor) -> None:
        source, ctx.formula = inputs
        ctx.save_for_backward(source)
        ctx.save_for_forward(source)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _LastDerivative.apply(gradient, ctx.formula, *ctx.saved_tensors, gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return _LastDerivative.apply(tangent, ctx.formula, *ctx.saved_tensors, tangent)


class _LastDerivative(_Named):
    """Ties a gradient to all that it depends on, so that a second backward pass cannot skip it."""

    @staticmethod
    def forward(result: Tensor, name: str, source: Tensor, gradient: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise RuntimeError(f"{ctx.formula} has no second derivative.")
