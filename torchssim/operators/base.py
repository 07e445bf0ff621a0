"""The interface of a linear operator."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from .._base import checks
from .._base.devices import widen
from .._base.parameters import Parametrized
from .._base.precision import full_precision
from .._base.tensors import Value, like, real_dtype
from .gram import DiagonalGram, Gram, IterativeGram, WoodburyGram

Result = TypeVar("Result")


def spatial_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The spatial part of ``(channels, *spatial)``. A shape of one axis is a signal without channels."""
    return shape[1:] or shape


class Operator(Parametrized):
    """A linear map from ``(*batch, *input_shape)`` to ``(*batch, *output_shape)``.

    ``A(x)`` or ``A @ x`` applies it, ``A @ B`` composes, and ``A.T`` is the adjoint as an operator.
    It computes in the precision and on the device of its input. A subclass passes the two shapes to
    this constructor and defines ``forward`` and ``adjoint``; the norm and the solve then follow.
    """

    isometric = False
    """Whether AᵀA = I."""
    unitary = False
    """Whether AAᵀ = I as well."""
    real_input = False
    """Whether the input is real even though the output is complex."""

    _opaque = False  # wraps foreign code
    _anchor: Tensor

    def __init__(self, input_shape: int | Sequence[int], output_shape: int | Sequence[int]) -> None:
        super().__init__()
        self.input_shape = checks.as_shape("shape", input_shape)
        self.output_shape = checks.as_shape("output_shape", output_shape)
        # Follows .to(), so that an operator without tensors of its own knows its device too.
        self.register_buffer("_anchor", widen(torch.zeros(())), persistent=False)
        self._memory: dict[Any, tuple[list[Tensor], Any]] = {}

    def forward(self, x: Tensor) -> Tensor:
        """Apply the operator to ``x``, of shape ``(*batch, *input_shape)``.

        Returns:
            Ax, of shape ``(*batch, *output_shape)``.
        """
        checks.ends_with("x", x, self.input_shape)
        return self._forward(checks.as_floating("x", x))

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint to ``y``, of shape ``(*batch, *output_shape)``. For a complex operator it conjugates.

        Returns:
            Aᵀy, of shape ``(*batch, *input_shape)``.
        """
        checks.ends_with("y", y, self.output_shape)
        return self._adjoint(checks.as_floating("y", y))

    def norm(self) -> Tensor:
        """Compute the operator's largest singular value.

        Returns:
            A scalar, or one value for each problem if the operator has batch axes.
        """
        with full_precision():
            return self.gram(self._example()).largest().sqrt()

    def solve(self, b: Tensor, shift: Value) -> Tensor:
        """Solve (AᵀA + shift·I) x = b, for a positive ``shift`` that may differ between problems.

        It is direct where :attr:`has_fast_solve`, and by conjugate gradients elsewhere.

        Returns:
            x, of shape ``(*batch, *input_shape)``.
        """
        checks.ends_with("b", b, self.input_shape)
        b = checks.as_floating("b", b)
        shift = like(shift, b)
        checks.require("shift", shift, shift > 0, "positive")
        with full_precision():
            return self.gram(b).solve(b, shift)

    @property
    def has_fast_solve(self) -> bool:
        """Whether :meth:`solve` is direct."""
        with full_precision():
            return self.gram(self._example()).direct

    @property
    def T(self) -> "Operator":
        """The adjoint, as an operator that shares this one's parameters."""
        return Adjoint(self)

    @property
    def dtype(self) -> torch.dtype | None:
        """The widest real dtype among the operator's arrays; ``None`` if it has none."""
        dtypes = [
            real_dtype(tensor)
            for tensor in self._tensors()
            if tensor.ndim and (tensor.is_floating_point() or tensor.is_complex())
        ]
        return functools.reduce(torch.promote_types, dtypes) if dtypes else None

    def __matmul__(self, other: Any) -> Any:
        from .combine import Composition

        return Composition(self, other) if isinstance(other, Operator) else self(other)

    def prepared(self, x: Tensor) -> Self:
        """Precompute what one run on inputs like ``x`` needs, such as a kernel's spectrum.

        Returns:
            An operator with the same action, to be used for that run only.
        """
        return self

    def gram(self, x: Tensor) -> Gram:
        """Prepare AᵀA for one run on inputs like ``x``.

        Returns:
            An object that solves with AᵀA + shift·I and knows its largest eigenvalue, by the fastest way that the
            operator's structure allows.
        """
        if self.isometric:
            return DiagonalGram(like(1.0, x), self.input_shape)
        return IterativeGram(self.prepared(x), x)

    def remember(self, key: Any, compute: Callable[[], Result]) -> Result:
        """Cache a costly result under ``key``, for as long as the operator's tensors keep their values.

        Values are compared, not version counters, which edits through ``.data`` do not advance.

        Returns:
            What ``compute()`` returns, or returned earlier.
        """
        tensors = self._tensors()
        if not self._self_contained() or not all(map(checks.readable, tensors)):
            return compute()
        if key in self._memory:
            seen, result = self._memory[key]
            if len(seen) == len(tensors) and all(map(_same, seen, tensors)):
                return result
        result = compute()
        seen = [tensor.detach().clone() for tensor in tensors]
        if not any(map(checks.is_transformed, seen)):
            self._memory[key] = seen, result
        return result

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What was remembered on another device, or in another precision, is of no more use."""
        before = self._anchor.device, self._anchor.dtype
        super()._apply(fn, recurse)
        if (self._anchor.device, self._anchor.dtype) != before:
            self._memory = {}
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_memory": {}}

    def extra_repr(self) -> str:
        return f"{self.input_shape} -> {self.output_shape}"

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError(
            f"{type(self).__name__} must define adjoint(y); LinearFunction derives one by autograd"
        )

    def _self_contained(self) -> bool:
        """Whether the registered tensors decide the map. A user's class may read anything."""
        parts = [part for part in self.modules() if isinstance(part, Operator)]
        return all(type(part).__module__.startswith("torchssim.") and not part._opaque for part in parts)

    def _tensors(self) -> list[Tensor]:
        if self._modules:
            return [*self.parameters(), *self.buffers()]
        own = (*self._parameters.values(), *self._buffers.values())  # several times faster
        return [tensor for tensor in own if tensor is not None]

    def _example(self) -> Tensor:
        device = next((t.device for t in self._tensors() if t.device.type != "cpu"), self._anchor.device)
        known = self.dtype or (self._anchor.dtype if self._self_contained() else None)
        return torch.zeros((), dtype=known, device=device)


class Adjoint(Operator):
    """``operator.T``."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.output_shape, operator.input_shape)
        self.operator = operator
        self.isometric = self.unitary = operator.unitary

    def _forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self.operator.forward(y)

    @property
    def T(self) -> Operator:
        return self.operator

    def prepared(self, x: Tensor) -> Self:
        return self.replace(operator=self.operator.prepared(x))

    def gram(self, x: Tensor) -> Gram:
        if not self.unitary and (outer := self.operator.gram(x)).direct:
            return WoodburyGram(self.prepared(x), outer)
        return super().gram(x)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
