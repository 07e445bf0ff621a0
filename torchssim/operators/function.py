"""Operators that wrap other people's code."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.autodiff import value_and_gradient
from .._base.precision import full_precision
from .._base.tensors import complex_dtype, eps, event_dot, probe, real_dtype
from .base import Operator

Function = Callable[[Tensor], Tensor]

# A function may round its products to TF32's ten bits whatever we ask for. Its exact adjoint stays within this.
_TF32_MISMATCH = 3e-3
# One that takes float64 may work in float32 inside, as projectors for tomography do.
_FLOAT32_MISMATCH = 1e-4


class LinearFunction(Operator):
    """Any linear function, with its adjoint from autograd unless one is given.

    The function is tried on construction: one that is not linear, or an adjoint that does not match it,
    is refused. An ``nn.Module``'s parameters are learned with the model.

    Args:
        function: Maps one input of ``shape`` to one output; ``torch.vmap`` adds the batch axes.
        shape: One input's shape.
        adjoint: The adjoint, if a fast one is at hand.
        batched: Whether the functions take exactly one leading batch axis themselves.
        dtype: The input's dtype. By default, the first that the function accepts, real before complex.
        device: Where the function works. By default, where a module's tensors are.

    Example:
        >>> integrate = LinearFunction(lambda x: x.cumsum(0), shape=3)
        >>> integrate.adjoint(torch.ones(3))
        tensor([3., 2., 1.])
    """

    _opaque = True
    _children_keep_their_kind = True
    _kind: Tensor

    def __init__(
        self,
        function: Function,
        shape: int | Sequence[int],
        adjoint: Function | None = None,
        batched: bool = False,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        shape = checks.as_shape("shape", shape)
        if device is None and isinstance(function, nn.Module):
            device = next((t.device for t in (*function.parameters(), *function.buffers())), None)
        x, y = _try_out(function if batched else torch.vmap(function), shape, dtype, device)
        super().__init__(shape, y.shape[1:] or 1)
        self.function = function
        self.adjoint_function = adjoint
        self.batched = batched
        self._complex_input = x.is_complex()
        self._complex_output = y.is_complex()
        self.real_input = y.is_complex() and not x.is_complex()
        self.register_buffer("_kind", x.real.new_zeros(1), persistent=False)
        if checks.readable(x):
            self._check_linear(x)
            tolerance = (
                _TF32_MISMATCH if real_dtype(x) == torch.float32 else max(eps(x) ** 0.5, _FLOAT32_MISMATCH)
            )
            if adjoint is not None and not self._adjoint_matches(x, tolerance):
                raise ValueError("adjoint is not the adjoint of function; leave it out to get an exact one")

    def _forward(self, x: Tensor) -> Tensor:
        if self._complex_input:
            x = x.to(complex_dtype(x))
        return self._map(self.function, x, self.input_shape, self.output_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._complex_output:
            y = y.to(complex_dtype(y))
        if self.adjoint_function is not None:
            x = self._map(self.adjoint_function, y, self.output_shape, self.input_shape)
            return x.real if self.real_input else x
        real = self.real_input or not (self._complex_input or y.is_complex())
        batch = y.shape[: -len(self.output_shape)]
        origin = y.real.new_zeros(*batch, *self.input_shape, dtype=None if real else complex_dtype(y))
        return value_and_gradient(self._forward, origin, y)[1]

    def _map(self, function: Function, x: Tensor, before: tuple[int, ...], after: tuple[int, ...]) -> Tensor:
        mapped = (function if self.batched else torch.vmap(function))(x.reshape(-1, *before))
        return mapped.reshape(*x.shape[: -len(before)], *after)

    @torch.no_grad()
    @full_precision()
    def _check_linear(self, x: Tensor) -> None:
        first, second, mixed = self._forward(torch.stack([x[0], x[1], x[0] - 2 * x[1]]))
        tolerance = max(eps(x) ** 0.4, _FLOAT32_MISMATCH)
        if not (mixed - first + 2 * second).norm() <= tolerance * (first.norm() + second.norm()):
            raise ValueError(
                "function must be linear, without an offset: f(a − 2b) differs from f(a) − 2f(b)"
            )

    @torch.no_grad()
    @full_precision()
    def _adjoint_matches(self, x: Tensor, tolerance: float) -> bool:
        """Whether ⟨Ax, y⟩ = ⟨x, Aᵀy⟩, within this share of such a product's typical size."""
        image = self._forward(x)
        y = image.flip(0) + image.abs().mean() * probe(image).flip(-1)
        mismatch = event_dot(image, y, y.ndim) - event_dot(x, self._adjoint(y), x.ndim)
        return bool(mismatch.abs() <= tolerance * image.norm() * y.norm() / y.numel() ** 0.5)


class DeepInvPhysics(LinearFunction):
    """A linear ``deepinv`` physics as an operator, without its noise model.

    Its ``A_adjoint`` is used if it is exact; otherwise autograd supplies one that is.

    Args:
        physics: A ``deepinv.physics.LinearPhysics``. It moves with ``.to()``.
        shape: One image's ``(channels, *spatial)``.
        dtype: The images' dtype.
    """

    def __init__(self, physics: Any, shape: Sequence[int], dtype: torch.dtype | None = None) -> None:
        if not callable(getattr(physics, "A", None)):
            raise ValueError(
                f"physics must be a deepinv physics, with a method A; got {type(physics).__name__}"
            )
        wrapped = _Physics(physics)
        super().__init__(wrapped, shape, batched=True, dtype=dtype)
        x = self._kind.new_zeros(
            2, *self.input_shape, dtype=complex_dtype(self._kind) if self._complex_input else None
        )
        self.adjoint_function = wrapped.adjoint
        try:
            exact = self._adjoint_matches(probe(x), eps(x) ** 0.5)
        except (AttributeError, RuntimeError, ValueError):  # it has none, or none for this shape
            exact = False
        if not exact:
            self.adjoint_function = None


class _Physics(nn.Module):
    """Calling a physics itself would add noise."""

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Tensor:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.physics.A_adjoint(y)


@torch.no_grad()
def _try_out(
    function: Function, shape: tuple[int, ...], dtype: torch.dtype | None, device: torch.device | str | None
) -> tuple[Tensor, Tensor]:
    """Two inputs that the function accepts, and its outputs."""
    errors = []
    for candidate in (
        [dtype] if dtype else [torch.get_default_dtype(), torch.float64, torch.cfloat, torch.cdouble]
    ):
        x = probe(torch.empty(2, *shape, dtype=candidate, device=device))
        try:
            y = function(x)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            errors.append(error)
            continue
        if dtype or eps(y) >= eps(x):  # else it holds float64 tensors, and promoted the input
            return x, y
    raise ValueError(f"function fails on an input of shape {shape}: {errors[0]}") from errors[0]
