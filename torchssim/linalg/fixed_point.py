"""Differentiation through a fixed point, by the implicit function theorem."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base import checks
from .._base.adjoints import with_adjoint
from .._base.autodiff import linearize_backward
from .._base.devices import wide_dtype, widen
from .._base.engine import warn_about_result
from .._base.precision import full_precision
from .._base.tensors import probe
from .gmres import gmres

Step = Callable[[Sequence[Tensor]], Sequence[Tensor]]


def attach_implicit_gradient(
    step: Step, point: Sequence[Tensor], batch_ndim: int, balance: bool = False
) -> list[Tensor]:
    """``point``, a fixed point z = step(z), with the derivative dz = (I − ∂step/∂z)⁻¹ d step.

    Gradients reach whatever ``step`` reads. Memory is that of one step, however z was found. If the tensors of
    ``point`` differ in their units, as means and variances do, ``balance`` makes the result independent of those.
    """
    layout = _Layout(point, batch_ndim)
    fixed = layout.pack(point).detach()

    def flat_step(z: Tensor) -> Tensor:
        return layout.pack(step(layout.unpack(z)))

    adjoint = functools.partial(_solve_adjoint, flat_step, fixed, layout.sizes if balance else None)
    return layout.unpack(
        with_adjoint(fixed, flat_step(fixed), adjoint, "gradient='implicit', unlike 'unroll',")
    )


class _Layout:
    """Packs the tensors of each problem into one real vector."""

    def __init__(self, tensors: Sequence[Tensor], batch_ndim: int) -> None:
        self.batch_ndim = batch_ndim
        self.complex = [tensor.is_complex() for tensor in tensors]
        self.shapes = [self._real(tensor).shape for tensor in tensors]
        self.sizes = [shape[batch_ndim:].numel() for shape in self.shapes]

    @staticmethod
    def _real(tensor: Tensor) -> Tensor:
        return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor

    def pack(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([self._real(tensor)[..., None].flatten(self.batch_ndim) for tensor in tensors], -1)

    def unpack(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split(self.sizes, -1)
        parts = tuple(part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True))
        return [
            torch.complex(*part.unbind(-1)) if is_complex else part
            for part, is_complex in zip(parts, self.complex, strict=True)
        ]


@full_precision()
def _solve_adjoint(
    step: Callable[[Tensor], Tensor], z: Tensor, sizes: list[int] | None, gradient: Tensor
) -> Tensor:
    """(I − ∂step/∂z)⁻ᵀ times ``gradient``. With the ``sizes`` of the parts of z, each part is in its own units."""
    pull_back = linearize_backward(step, z)
    scale = 1.0 if sizes is None else _natural_scales(pull_back, z, sizes)
    scaled, error = gmres(lambda u: u - scale * pull_back(u / scale), scale * gradient)
    if checks.anywhere(~(error < 1e-2)):
        warn_about_result(
            "The implicit gradient is inaccurate: its linear system did not converge. The solution "
            "may not be unique or not yet reached; use more layers, or gradient='checkpoint'."
        )
    adjoint = scaled / scale
    # A part without feedback has little weight in the solve, and follows from it.
    return adjoint if sizes is None else gradient + pull_back(adjoint)


def _natural_scales(pull_back: Callable[[Tensor], Tensor], z: Tensor, sizes: list[int]) -> Tensor:
    """For each entry of ``z``, the size of its part: of its values, or of its response to the other parts if larger.

    The second counts for a part that is zero, or nearly, by chance. In these units no block of the Jacobian is large.
    """

    def root_mean_squares(vector: Tensor) -> Tensor:
        parts = widen(vector).split(sizes, -1)
        return torch.stack([part.norm(dim=-1) / max(part.shape[-1], 1) ** 0.5 for part in parts], -1)

    owners = torch.repeat_interleave(torch.tensor(sizes, device="cpu")).to(z.device)
    signs = probe(z.new_empty(z.shape[-1])).sign()
    lengths = z.new_tensor(sizes, dtype=wide_dtype(z)).clamp_min(1).sqrt()
    own = root_mean_squares(z)
    unit = torch.where(own > 0, own, 1)
    responses = [
        root_mean_squares(pull_back(signs * (owners == part) / unit[..., part, None].to(z.dtype)))
        for part in range(len(sizes))
    ]
    gains = torch.stack(responses, -2).nan_to_num(0, 0, 0) * lengths * (unit / lengths)[..., None]
    scales = torch.maximum(own, (gains * own[..., None, :]).amax(-1))
    return torch.where(scales > 0, scales, 1).to(z.dtype)[..., owners]
