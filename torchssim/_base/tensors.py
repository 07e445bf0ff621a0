"""Helpers for tensors laid out as ``(*batch, *event)``.

The trailing ``ndim`` axes hold one problem. A *per-problem* value has the batch axes only.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .devices import draw, draw_given
from .tracing import constant_in_graph

Value = float | Tensor

_REAL_PARTS = {torch.complex64: torch.float32, torch.complex128: torch.float64}


def real_dtype(x: Tensor) -> torch.dtype:
    """The dtype of the real part of ``x``."""
    dtype = x.dtype
    return _REAL_PARTS.get(dtype, dtype)


def complex_dtype(x: Tensor) -> torch.dtype:
    """The complex dtype with the precision of ``x``."""
    return torch.complex128 if real_dtype(x) == torch.float64 else torch.complex64


def like(value: Value, x: Tensor) -> Tensor:
    """``value`` on the device and in the precision of ``x``; a real value stays real."""
    if not isinstance(value, Tensor):
        return torch.full((), value, dtype=real_dtype(x), device=x.device)
    return value.to(x.device, complex_dtype(x) if value.is_complex() else real_dtype(x))


def eps(x: Tensor) -> float:
    """The relative rounding error of ``x``."""
    return torch.finfo(real_dtype(x)).eps


def tiny(x: Tensor) -> float:
    """A floor for denominators whose reciprocal square is still finite."""
    return 1e-150 if real_dtype(x) == torch.float64 else 1e-18


def num_components(x: Tensor) -> int:
    """How many real numbers one entry of ``x`` holds."""
    return 2 if x.is_complex() else 1


def abs_square(x: Tensor) -> Tensor:
    """|x|², smooth at zero for complex values too."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def spread(value: Tensor, ndim: int) -> Tensor:
    """Append ``ndim`` axes of size one, so that a per-problem value broadcasts over its problem."""
    return value if value.ndim == 0 else value.reshape(*value.shape, *(1,) * ndim)


def flatten(x: Tensor, lead_ndim: int) -> Tensor:
    """``x`` with one real axis in place of those after the first ``lead_ndim``."""
    if x.is_complex():
        x = torch.view_as_real(x.resolve_conj())
    return x if x.ndim == lead_ndim + 1 else x.reshape(*x.shape[:lead_ndim], -1)


def unflatten(vector: Tensor, shape: torch.Size, is_complex: bool) -> Tensor:
    """The inverse of :func:`flatten`, for an event of ``shape``."""
    if is_complex:
        return torch.complex(*vector.reshape(*vector.shape[:-1], *shape, 2).unbind(-1))
    return vector if len(shape) == 1 else vector.reshape((*vector.shape[:-1], *shape))


def event_sum(x: Tensor, ndim: int, dtype: torch.dtype | None = None) -> Tensor:
    """The sum over each problem."""
    if ndim == 0:
        return x.to(dtype or x.dtype)
    return x.sum(tuple(range(-ndim, 0)), dtype=dtype)


def event_mean(x: Tensor, ndim: int) -> Tensor:
    """The mean over each problem, of a tensor that only needs to broadcast against the problems."""
    ndim = min(ndim, x.ndim)
    return x.mean(tuple(range(-ndim, 0))) if ndim else x


def event_max(x: Tensor, ndim: int) -> Tensor:
    """The maximum over each problem, of a tensor that only needs to broadcast against the problems."""
    ndim = min(ndim, x.ndim)
    return x.amax(tuple(range(-ndim, 0))) if ndim else x


def event_dot(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    """The real inner product within each problem."""
    return event_sum((a.conj() * b).real, ndim)


def event_norm(x: Tensor, ndim: int) -> Tensor:
    """The Euclidean norm of each problem."""
    return torch.linalg.vector_norm(x, dim=tuple(range(-ndim, 0))) if ndim else x.abs()


def group_norm(x: Tensor, dims: Sequence[int]) -> Tensor:
    """Euclidean norms over ``dims``, which are kept; the gradient at zero is zero."""
    square = abs_square(x).sum(tuple(dims), keepdim=True)
    return torch.where(square == 0, 0, torch.where(square == 0, 1, square).sqrt())


def divide(a: Tensor, b: Tensor) -> Tensor:
    """a / b, and zero, with a zero gradient, where b is zero."""
    return torch.where(b == 0, 0, a / torch.where(b == 0, 1, b))


def choose(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """``a`` for the problems where the per-problem ``mask`` holds, else ``b``."""
    return torch.where(spread(mask, a.ndim - mask.ndim), a, b)


def standard_normal(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Noise shaped like ``x``, with unit variance in every real component."""
    shape = (*x.shape, 2) if x.is_complex() else x.shape
    noise = draw(torch.randn, shape, dtype=real_dtype(x), device=x.device, generator=generator)
    return torch.view_as_complex(noise) if x.is_complex() else noise


def standard_exponential(shape: Sequence[int], x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Exponential draws of mean 1, real, in the precision and on the device of ``x``."""
    return draw_given(Tensor.exponential_, x.new_empty(shape, dtype=real_dtype(x)), generator)


def probe(x: Tensor) -> Tensor:
    """A fixed pseudo-random tensor shaped like ``x``. It leaves the global random stream alone."""
    return _seeded_noise(tuple(map(int, x.shape)), x.dtype).to(x.device)


@constant_in_graph
def _seeded_noise(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    with torch._C._DisableFuncTorch():  # these numbers are a constant, but vmap would refuse to draw them
        return standard_normal(
            torch.empty(shape, dtype=dtype, device="cpu"), torch.Generator().manual_seed(0)
        )


def materialize(x: Tensor) -> Tensor:
    """Make the compiler store ``x``.

    Inductor otherwise recomputes a pointwise result at each use. Across the iterations of a stencil
    that makes the compiled code slower than eager.
    """
    if torch.compiler.is_compiling() and not x.is_complex():
        x = x.contiguous()
        return x.as_strided(x.shape, x.stride())
    return x


def shortening(square: Tensor, length: Tensor) -> Tensor:
    """min(1, length / √square): the factor that brings a vector within ``length``. Gradients stay finite."""
    return length / torch.maximum(square, length.square()).clamp_min(tiny(square) ** 2).sqrt()


def soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    """Move each entry towards zero by ``threshold``, and no further."""
    if x.is_complex():
        return x.sgn() * (x.abs() - threshold).relu()
    return x - x.clamp(-threshold, threshold)


def coarse(value: Tensor) -> Tensor:
    """``value`` rounded down by up to 16%, onto a fixed grid.

    A step derived from it is locally constant in the model, so pathwise gradients are exact without
    differentiating the estimate. The offset keeps round numbers off the grid's jumps.
    """
    return (((4 * value.detach().log2() - 0.37).floor() + 0.37) / 4).exp2()


def trailing(indices: Iterable[int | slice]) -> Any:
    """The index that applies these to the last axes."""
    return (..., *indices)
