"""VAMP's linear step, δ = (AᵀA + shift·I)⁻¹Aᵀ(y − Ar), and the spectrum of AᵀA that gives its variance."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.adjoints import first_order_only
from ..._base.devices import in_float64_anywhere, widen
from ..._base.tensors import abs_square, eps, flatten, like, tiny
from ...linalg.conjugate_gradient import conjugate_gradient
from ...linalg.lanczos import spectral_rule
from ...operators import Matrix
from ...operators.gram import CirculantGram, DiagonalGram, WoodburyGram
from ..messages.dense import matrix_of, times
from .system import System, probes

SOLVERS = ("auto", "svd", "direct", "cg")
_MAX_FORMED = 1024
_LEARNED_SOLVE = "A solve with a learned matrix"
_MAX_FACTORED = 4096


class Ridge(ABC):
    """Shifts are ``(*batch, 1)``. The mean of f over the N eigenvalues is Σ weights·f(nodes) + null·f(0)."""

    nodes: Tensor
    weights: Tensor
    null: Tensor | float = 0.0
    compilable = True

    def __init__(self, system: System) -> None:
        self.system = system

    def prepare(self, y: Tensor) -> Tensor:
        """What :meth:`correction` needs of the measurements."""
        return y

    @abstractmethod
    def correction(self, r: Tensor, y: Tensor, prepared: Tensor, shift: Tensor) -> Tensor:
        """δ."""

    def bounded(self, shift: Tensor) -> Tensor:
        """``shift``, or the least one that the solve can bear."""
        return shift

    def shares(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The means of λ / (λ + shift) and of shift / (λ + shift), which add up to 1."""
        weighted = self.weights / (self.nodes + shift)
        learned = (weighted * self.nodes).sum(-1, keepdim=True)
        return learned.clamp_min(tiny(shift)), shift * weighted.sum(-1, keepdim=True) + self.null

    def entry_shares(self, shift: Tensor) -> tuple[Tensor, Tensor] | None:
        """The same for each entry of x: the diagonals of AᵀA·R and of shift·R, R = (AᵀA + shift·I)⁻¹; if at hand."""
        return SingularRidge(self.system).entry_shares(shift) if is_small(self.system) else None

    def log_determinant(self, shift: Tensor) -> Tensor:
        """log det(I + AᵀA / shift)."""
        return self.system.size * (self.weights * (self.nodes / shift).log1p()).sum(-1)


class SingularRidge(Ridge):
    """By the singular value decomposition, which is kept until the operator changes.

    The factors carry no gradient, which would be infinite at a repeated singular value. Gradients reach the operator
    through products with it instead.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        operator = system.data.operator
        zero = system.objective.zero
        assert operator is not None
        key = ("singular", zero.dtype, zero.device, zero.ndim)
        self.left, self.values, self.right = operator.remember(key, self._factors)
        self.learned = torch.is_grad_enabled() and checks.carries_gradient(system.forward(system.zero))
        self.nodes = self.values.square()
        if self.learned:
            self.nodes = first_order_only(abs_square(self._matrix() @ self.right.mH).sum(-2), _LEARNED_SOLVE)
        self.weights = like(1 / system.size, zero)
        self.null = 1 - self.values.shape[-1] / system.size

    def _matrix(self) -> Tensor:
        matrix = matrix_of(self.system.data, self.system.objective.zero)
        return matrix if self.system.share == 1 else flatten(matrix.mT, matrix.ndim - 1).mT

    def _factors(self) -> tuple[Tensor, ...]:
        matrix = self._matrix().detach()
        factors = torch.linalg.svd(in_float64_anywhere(matrix), full_matrices=False)
        return tuple(like(factor, matrix).contiguous() for factor in factors)

    def entry_shares(self, shift: Tensor) -> tuple[Tensor, Tensor]:
        squares = abs_square(self.right).mT
        eigenvalues = self.values.square()
        learned = times(squares, eigenvalues / (eigenvalues + shift))
        kept = times(squares, shift / (eigenvalues + shift))
        if self.null:
            kept = kept + (1 - squares.sum(-1)).relu()
        if not (self.learned and torch.is_grad_enabled()):
            return learned, kept
        change = _KeptShareGradient.apply(self._matrix(), shift.detach(), tuple(kept.shape))
        learned, kept = first_order_only(torch.stack([learned - change, kept + change]), _LEARNED_SOLVE)
        return learned, kept

    def prepare(self, y: Tensor) -> Tensor:
        return times(self.left.mH, y if self.system.share == 1 else flatten(y, y.ndim - 1))

    def correction(self, r: Tensor, y: Tensor, prepared: Tensor, shift: Tensor) -> Tensor:
        inverse = 1 / (self.values.square() + shift)
        delta = times(self.right.mH, self.values * inverse * (prepared - self.values * times(self.right, r)))
        if not (self.learned and torch.is_grad_enabled()):
            return delta
        back_projection = self.system.adjoint(y.detach() - self.system.forward((r + delta).detach()))
        change = back_projection - back_projection.detach()
        shift = shift.detach()
        along = times(self.right, change)
        delta = delta + times(self.right.mH, inverse.detach() * along)
        if self.null:
            delta = delta + (change - times(self.right.mH, along)) / shift
        return first_order_only(delta, _LEARNED_SOLVE)


class _KeptShareGradient(torch.autograd.Function):
    """Zero, with the gradient in A of the diagonal of shift·R. Only a loss on the variances pays for the inverse."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor, shift: Tensor, shape: tuple[int, ...]) -> Tensor:
        return shift.new_zeros(shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        matrix, shift = ctx.saved_tensors
        wide = widen(matrix)
        eye = torch.eye(wide.shape[-1], dtype=wide.dtype, device=wide.device)
        inverse = torch.linalg.inv_ex(wide.mH @ wide + shift[..., None] * eye).inverse
        gradient = -2 * wide @ (inverse * (shift * grad)[..., None, :]) @ inverse
        return gradient.sum_to_size(matrix.shape).to(matrix.dtype), None, None


class DirectRidge(Ridge):
    """By the operator's own solve."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.gram = system.data.gram
        self.nodes, self.weights = self.gram.eigenvalues()
        # Rounding puts some of the right side into the null space, where the solve divides it by the shift.
        self.least = 8 * eps(system.zero) * self.nodes.detach().amax(-1, keepdim=True)

    def bounded(self, shift: Tensor) -> Tensor:
        return shift.maximum(self.least)

    def entry_shares(self, shift: Tensor) -> tuple[Tensor, Tensor] | None:
        if not isinstance(self.gram, DiagonalGram | CirculantGram):
            return super().entry_shares(shift)
        wide = widen(shift)  # one share is found as the rest of the other
        inverse = self.gram.inverse_diagonal(wide[..., 0]).expand(self.system.objective.zero.shape)
        kept = wide * inverse.flatten(-self.gram.ndim)
        return like(1 - kept, shift), like(kept, shift)

    def correction(self, r: Tensor, y: Tensor, prepared: Tensor, shift: Tensor) -> Tensor:
        system = self.system
        gram = self.gram
        residual = y - system.forward(r)
        if isinstance(gram, WoodburyGram):
            inner = gram.outer.solve(residual.unflatten(-1, gram.outer.shape), shift[..., 0])
            return system.adjoint(inner.flatten(-gram.outer.ndim))
        delta = gram.solve(system.adjoint(residual).unflatten(-1, gram.shape), shift[..., 0]).flatten(
            -gram.ndim
        )
        return delta if r.is_complex() else delta.real


class IterativeRidge(Ridge):
    """By conjugate gradients on the smaller side of A, with the spectrum from Lanczos iterations."""

    compilable = False

    def __init__(self, system: System) -> None:
        super().__init__(system)
        rows = system.output_size * system.share
        self.wide = rows < system.size
        vectors = probes(system.output_zero if self.wide else system.zero, 1)
        if self.wide and system.share == 2:  # the map is linear over the reals only
            vectors = torch.cat([vectors, 1j * vectors])
        operator = system.data.operator
        assert operator is not None
        if torch.is_grad_enabled() and checks.carries_gradient(system.forward(system.zero)):
            self.nodes, weights = spectral_rule(self._product, vectors)
        else:
            key = ("rule", vectors.dtype, vectors.device, vectors.ndim)
            self.nodes, weights = operator.remember(key, lambda: spectral_rule(self._product, vectors))
        self.null = max(0.0, 1 - rows / system.size)
        self.weights = (1 - self.null) * weights
        self.least = 8 * eps(system.zero) * self.nodes.detach().amax(-1, keepdim=True)

    def bounded(self, shift: Tensor) -> Tensor:
        return shift.maximum(self.least)

    def _product(self, x: Tensor) -> Tensor:
        system = self.system
        return system.forward(system.adjoint(x)) if self.wide else system.adjoint(system.forward(x))

    def correction(self, r: Tensor, y: Tensor, prepared: Tensor, shift: Tensor) -> Tensor:
        residual = y - self.system.forward(r)
        right = residual if self.wide else self.system.adjoint(residual)
        solved = conjugate_gradient(lambda x: self._product(x) + shift * x, right, 1, tolerance=eps(r) ** 0.7)
        return self.system.adjoint(solved) if self.wide else solved


def make_ridge(system: System, solver: str) -> Ridge:
    """The solver of that name; ``"auto"`` takes the fastest that the operator allows."""
    operator = system.data.operator
    sizes = (system.size, system.output_size)
    if type(operator) is Matrix and operator.pattern is None and solver != "cg":
        return (
            SingularRidge(system)
            if solver != "auto" or min(sizes) <= _MAX_FACTORED
            else IterativeRidge(system)
        )
    if solver in ("auto", "direct") and system.data.gram.direct:
        return DirectRidge(system)
    if solver == "direct":
        raise ValueError(
            f"solver='direct' needs a fast solve, which this {type(operator).__name__} lacks; use 'cg'"
        )
    factored = solver == "svd" or (solver == "auto" and is_small(system))
    return SingularRidge(system) if factored else IterativeRidge(system)


def is_small(system: System) -> bool:
    """Whether the operator is cheap to form as a matrix, and to factor."""
    return system.size <= _MAX_FORMED and system.size * system.output_size <= _MAX_FACTORED * _MAX_FORMED
