"""Differentiation through a fixed point, by the implicit function theorem."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import distrust, full_precision
from .gmres import gmres

Step = Callable[[Sequence[Tensor]], Sequence[Tensor]]


def attach_implicit_gradient(step: Step, point: Sequence[Tensor], batch_ndim: int) -> list[Tensor]:
    """``point``, a fixed point z = step(z), with the derivative dz = (I − ∂step/∂z)⁻¹ d step.

    Gradients reach whatever ``step`` reads. Memory is that of one step, however z was found.
    """
    layout = _Layout(point, batch_ndim)
    fixed = layout.pack(point).detach()

    def flat_step(z: Tensor) -> Tensor:
        return layout.pack(step(layout.unpack(z)))

    moved = flat_step(fixed)
    return layout.unpack(_Implicit.apply(moved, fixed, flat_step)) if moved.requires_grad else list(point)


class _Layout:
    """Packs the tensors of each problem into one real vector."""

    def __init__(self, tensors: Sequence[Tensor], batch_ndim: int) -> None:
        self.batch_ndim = batch_ndim
        self.complex = [tensor.is_complex() for tensor in tensors]
        self.shapes = [self._real(tensor).shape for tensor in tensors]

    @staticmethod
    def _real(tensor: Tensor) -> Tensor:
        return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor

    def pack(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([self._real(tensor)[..., None].flatten(self.batch_ndim) for tensor in tensors], -1)

    def unpack(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([shape[self.batch_ndim :].numel() for shape in self.shapes], -1)
        parts = tuple(part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True))
        return [
            torch.complex(*part.unbind(-1)) if is_complex else part
            for part, is_complex in zip(parts, self.complex, strict=True)
        ]


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, moved: Tensor, fixed: Tensor, step: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.step = step
        ctx.save_for_backward(fixed)
        return fixed.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        with full_precision():
            with torch.enable_grad():
                z = ctx.saved_tensors[0].detach().requires_grad_()
                moved = ctx.step(z)
            adjoint, error = gmres(lambda u: u - torch.autograd.grad(moved, z, u, retain_graph=True)[0], grad)
        if checks.readable(error) and not (error < 1e-2).all():
            distrust(
                "The implicit gradient is inaccurate: its linear system did not converge. The solution "
                "may not be unique or not yet reached; use more layers, or gradient='checkpoint'."
            )
        return adjoint, None, None
