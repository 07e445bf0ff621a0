"""Forms of the Gram operator AᵀA, which decide how fast engines can work with it.

A Gram holds tensors derived from an operator's current values, with their gradients, for one run.
Shifts are per problem.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Protocol

import torch
from torch import Tensor

from .._base import checks
from .._base.adjoints import first_order_only
from .._base.tensors import abs_square, eps, event_max, event_mean, event_sum, probe, real_dtype, spread
from ..linalg.conjugate_gradient import conjugate_gradient
from ..linalg.lanczos import Spectrum, estimate_spectrum, mean_inverse


class Linear(Protocol):
    """What a Gram needs of an operator."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...

    def remember(self, key: Any, compute: Any) -> Any: ...


class Gram(ABC):
    """AᵀA on problems of the given ``shape``."""

    direct = True
    """Whether :meth:`solve` needs no iteration."""
    shortcut = False
    """Whether :meth:`apply` is cheaper than A followed by Aᵀ."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.ndim = len(shape)

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """AᵀAx."""

    @abstractmethod
    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        """(AᵀA + shift·I)⁻¹b."""

    @abstractmethod
    def largest(self) -> Tensor:
        """‖A‖², per problem."""

    @abstractmethod
    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        """The diagonal of (AᵀA + shift·I)⁻¹ or, where that is costly, its mean; it broadcasts against x."""

    def rank(self) -> Tensor | None:
        """Per problem, if it is at hand."""
        return None

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        """For a direct solve: nodes and weights along a last axis, so that Σ weights·f(nodes) is the mean of f."""
        raise NotImplementedError(f"{type(self).__name__} does not know its eigenvalues")


def _equally_weighted(values: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    nodes = values.reshape(*values.shape[: max(0, values.ndim - ndim)], -1)
    return nodes, torch.full_like(nodes, 1 / nodes.shape[-1])


def with_zeros(nodes: Tensor, weights: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """A rule for this ``share`` of the eigenvalues, extended to the others, which are zero."""
    pad = torch.nn.functional.pad
    return pad(nodes, (0, 1)), pad(share * weights, (0, 1), value=1 - share)


def above_rounding(eigenvalues: Tensor, ndim: int) -> Tensor:
    """Which of a Gram's ``eigenvalues`` belong to singular values that are not rounding errors."""
    return eigenvalues > max(1e-14, (32 * eps(eigenvalues)) ** 2) * spread(event_max(eigenvalues, ndim), ndim)


class DiagonalGram(Gram):
    """Multiplication by ``values``."""

    shortcut = True

    def __init__(self, values: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self.values = values

    def apply(self, x: Tensor) -> Tensor:
        return self.values * x

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        return b / (self.values + spread(shift, self.ndim))

    def largest(self) -> Tensor:
        return event_max(self.values, self.ndim)

    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        return 1 / (self.values + spread(shift, self.ndim))

    def rank(self) -> Tensor:
        return event_sum(self.values + self.values.new_zeros(self.shape) > 0, self.ndim)

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        return _equally_weighted(self.values, self.ndim)


class CirculantGram(Gram):
    """Multiplication by ``values`` after an FFT over the last ``num_spatial`` axes."""

    shortcut = True

    def __init__(self, values: Tensor, shape: tuple[int, ...], num_spatial: int, symmetric: bool) -> None:
        super().__init__(shape)
        self.values = values
        self.num_spatial = num_spatial
        self.symmetric = symmetric  # the map is real, so half of the spectrum serves real inputs
        half = values[..., : shape[-1] // 2 + 1]
        self._half = torch.stack([half, half], -1)  # laid out as view_as_real, for a contiguous product

    def apply(self, x: Tensor) -> Tensor:
        return self._filter(x, None)

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        return self._filter(b, shift)

    def largest(self) -> Tensor:
        return event_max(self.values, self.ndim)

    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        inverse = 1 / (self.values + spread(shift, self.ndim))
        return spread(event_mean(inverse, self.num_spatial), self.num_spatial)

    def rank(self) -> Tensor:
        return event_sum(
            above_rounding(self.values + self.values.new_zeros(self.shape), self.ndim), self.ndim
        )

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        return _equally_weighted(self.values, self.ndim)

    def _filter(self, x: Tensor, shift: Tensor | None) -> Tensor:
        dims = tuple(range(-self.num_spatial, 0))
        if x.is_complex() or not self.symmetric:
            gain = self.values if shift is None else 1 / (self.values + spread(shift, self.ndim))
            return torch.fft.ifftn(gain * torch.fft.fftn(x, dim=dims), dim=dims)
        gain = self._half if shift is None else 1 / (self._half + spread(shift, self.ndim + 1))
        spectrum = torch.view_as_real(torch.fft.rfftn(x, dim=dims)) * gain
        return torch.fft.irfftn(torch.view_as_complex(spectrum), s=self.shape[-self.num_spatial :], dim=dims)


class ProductGram(Gram):
    """A Gram that is applied as A followed by Aᵀ."""

    def __init__(self, operator: Linear) -> None:
        super().__init__(operator.input_shape)
        self.operator = operator

    def apply(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(self.operator.forward(x))

    def _rayleigh_quotient(self, unit_vector: Tensor) -> Tensor:
        """At the top eigenvector, this has the gradient of ‖A‖² as well as its value."""
        quotient = event_sum(abs_square(self.operator.forward(unit_vector)), len(self.operator.output_shape))
        return first_order_only(quotient, "The norm of a learned operator, which sets default steps,")


class WoodburyGram(ProductGram):
    """For an operator whose ``outer`` = AAᵀ has a direct solve."""

    def __init__(self, operator: Linear, outer: Gram) -> None:
        super().__init__(operator)
        self.outer = outer

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        explained = self.operator.adjoint(self.outer.solve(self.operator.forward(b), shift))
        return (b - explained) / spread(shift, self.ndim)

    def largest(self) -> Tensor:
        return self.outer.largest()

    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        share = math.prod(self.outer.shape) / math.prod(self.shape)
        outer_mean = event_mean(self.outer.inverse_diagonal(shift), self.outer.ndim)
        return spread(share * outer_mean + (1 - share) / shift, self.ndim)

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        return with_zeros(*self.outer.eigenvalues(), math.prod(self.outer.shape) / math.prod(self.shape))


class RotatedGram(ProductGram):
    """UᵀGU, for ``operator`` = B∘U with a unitary U = ``rotation`` and G = BᵀB = ``inner``."""

    def __init__(self, operator: Linear, inner: Gram, rotation: Linear) -> None:
        super().__init__(operator)
        self.inner = inner
        self.rotation = rotation
        self.direct = inner.direct

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        return self.rotation.adjoint(self.inner.solve(self.rotation.forward(b), shift))

    def largest(self) -> Tensor:
        return self.inner.largest()

    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        return spread(event_mean(self.inner.inverse_diagonal(shift), self.inner.ndim), self.ndim)

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        return self.inner.eigenvalues()


class IterativeGram(ProductGram):
    """For any operator: conjugate gradients for the solve, Lanczos iterations for the spectrum."""

    direct = False

    def __init__(self, operator: Linear, x: Tensor) -> None:
        super().__init__(operator)
        self._kind = real_dtype(x), x.device
        self._spectrum: Spectrum | None = None

    def solve(self, b: Tensor, shift: Tensor) -> Tensor:
        def shifted(x: Tensor) -> Tensor:
            return self.apply(x) + spread(shift, self.ndim) * x

        with torch.no_grad():
            result = shifted(b)  # has the batch axes and the dtype of the solution
        return conjugate_gradient(shifted, b.to(result.dtype).expand_as(result), self.ndim)

    def largest(self) -> Tensor:
        return self._rayleigh_quotient(self._estimate().top_vector)

    def inverse_diagonal(self, shift: Tensor) -> Tensor:
        _, nodes, weights = self._estimate()
        mean = (weights / (nodes + spread(shift, 1))).sum(-1)
        if torch.is_grad_enabled() and checks.carries_gradient(self.apply(start := self._start())):
            # The stored rule has no gradient.
            again = mean_inverse(self.apply, start, self.ndim, shift.detach())
            mean = first_order_only(mean + (again - again.detach()), "The spectrum of a learned operator")
        return spread(mean, self.ndim)

    def _estimate(self) -> Spectrum:
        if self._spectrum is None:
            self._spectrum = self.operator.remember(("spectrum", *self._kind), self._run_lanczos)
        assert self._spectrum is not None
        return self._spectrum

    def _run_lanczos(self) -> Spectrum:
        return estimate_spectrum(self.apply, self._start(), self.ndim)

    @torch.no_grad()
    def _start(self) -> Tensor:
        dtype, device = self._kind
        zero = torch.zeros(self.shape, dtype=dtype, device=device)
        return probe(zero.to(self.apply(zero).dtype))
