"""Derivatives of users' functions, in every mode that an engine may run in."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import checks
from .tensors import probe

Function = Callable[[Tensor], Tensor]


def value_and_gradient(function: Function, x: Tensor, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """``function(x)``, and the gradient of its sum, or of its inner product with ``weights``.

    ``torch.func`` compiles and takes inference tensors, but it is slower than autograd, and refuses to run
    inside a checkpoint. So each serves where the other cannot.
    """
    if not (torch.compiler.is_compiling() or torch.is_inference_mode_enabled() or is_under_transform()):
        try:
            return _by_autograd(function, x, weights)
        except RuntimeError as error:
            if "nference tensor" not in str(error):
                raise

    def reduced(point: Tensor) -> tuple[Tensor, Tensor]:
        value = function(point)
        return (value if weights is None else (value * weights.conj()).real).sum(), value

    gradient, value = torch.func.grad(reduced, has_aux=True)(x)
    return value, gradient


def linearize_backward(function: Function, x: Tensor) -> Function:
    """The map u ↦ Jᵀu, for the Jacobian J of ``function`` at ``x``."""
    with torch.enable_grad():
        if is_under_transform():
            pull_back = torch.func.vjp(function, x)[1]
            return lambda u: pull_back(u)[0]
        point = x.detach().requires_grad_()
        value = function(point)
    return lambda u: torch.autograd.grad(value, point, u, retain_graph=True)[0]


def require_differentiable(name: str, function: Function, x: Tensor) -> None:
    """Raise if ``function`` varies near ``x`` without autograd seeing it, as NumPy code does."""
    if not checks.readable(x):
        return
    message = f"{name} must be differentiable by autograd: write it in torch, without detach() or NumPy"
    x = x.detach()
    with torch.no_grad():
        try:
            here, slope = value_and_gradient(function, x)
            if slope.any():
                return
            there, slope = value_and_gradient(function, x + 0.01 * (x.abs() + 1) * probe(x))
        except (ValueError, torch.linalg.LinAlgError):  # outside its domain, which tells nothing
            return
        except RuntimeError as error:
            if "numpy()" in str(error) or "data pointer" in str(error):
                raise ValueError(message) from error
            raise
    varies = (here != there) & here.isfinite() & there.isfinite()
    if varies.any() and not slope.any():
        raise ValueError(message)


def is_under_transform() -> bool:
    """Whether a transform of ``torch.func``, such as ``grad`` or ``vmap``, is running."""
    return torch._C._are_functorch_transforms_active()


def without_gradients(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """``no_grad``, or for work on plain CPU tensors like ``x`` inference mode, in which small operations cost less."""
    return torch.inference_mode() if x.is_cpu and not is_under_transform() else torch.no_grad()


def _by_autograd(function: Function, x: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    tracked = torch.is_grad_enabled() and (
        x.requires_grad or (weights is not None and weights.requires_grad) or function(x).requires_grad
    )
    with torch.enable_grad():
        point = x.view_as(x) if tracked and x.requires_grad else x.detach().requires_grad_()
        with _saved_tensors_at_hand():
            value = function(point)
            if not value.requires_grad:
                return value, torch.zeros_like(x)
            (gradient,) = torch.autograd.grad(
                value,
                point,
                torch.ones_like(value) if weights is None else weights.to(value.dtype),
                create_graph=tracked,
                materialize_grads=True,
            )
    return (value, gradient) if tracked else (value.detach(), gradient.detach())


@contextlib.contextmanager
def _saved_tensors_at_hand() -> Iterator[None]:
    """Inside a checkpoint, hold on to saved tensors for now: reading one would rerun the whole chunk."""
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    if hooks is None:
        yield
        return
    boxes: list[list[Any]] = []

    def pack(tensor: Tensor) -> list[Any]:
        boxes.append([tensor.detach(), hooks[0](tensor)])
        return boxes[-1]

    try:
        with torch.autograd.graph.saved_tensors_hooks(
            pack, lambda b: hooks[1](b[1]) if b[0] is None else b[0]
        ):
            yield
    finally:
        while boxes:
            boxes.pop()[0] = None
