"""The prox of a sum of terms, by accelerated ascent on its dual.

Reference: Beck and Teboulle (2009), "Fast gradient-based algorithms for constrained total variation image denoising and
deblurring problems", https://doi.org/10.1109/TIP.2009.2028250.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import warn_about_result
from ..._base.tensors import choose, eps, event_norm, like, materialize, spread
from .flat_stencil import FlatVariationProx
from .stencil import MAX_ITERATIONS, is_uniform, variation_prox, variation_weight
from .terms import Term

_CHUNK = 20
_MAX_CHUNKS = 500


def pick_direct(terms: Sequence[Term]) -> Term | None:
    """The term whose prox should come last, so that the result has its zeros or meets its bounds."""
    candidates = [term for term in terms if term.direct and term.has_prox]
    return max(candidates, key=lambda term: (term.is_constraint, not term.smooth), default=None)


class Prox:
    """argmin over u of step·Σ hᵢ(Kᵢu) + ½‖u − x‖², for terms that all have a prox.

    One direct term is handled exactly. Each of the others has a dual variable, in the units of
    :meth:`Term.ascend`.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self.direct = pick_direct(terms)
        self.dualized = [term for term in terms if term is not self.direct]
        self.spans = [len(self.dualized) * term.norm_square for term in self.dualized]
        self._variation = variation_weight(terms[0]) if len(terms) == 1 else None
        self._is_uniform = self._variation is not None and is_uniform(terms[0], self._variation)
        if self._variation is not None and self._is_uniform:
            self._flat_variation = FlatVariationProx(terms[0], self._variation, self.spans[0])

    def zeros(self) -> list[Tensor]:
        """Duals for a cold start."""
        return [term.zero for term in self.dualized]

    def __call__(
        self, x: Tensor, step: Tensor, num_iterations: int, duals: Sequence[Tensor] | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """The result of exactly ``num_iterations``, and the duals, which can start a nearby problem."""
        has_stencil = self._is_uniform or torch.compiler.is_compiling()
        if self._variation is not None and has_stencil and num_iterations <= MAX_ITERATIONS:
            start = None if duals is None else (self._primal(x, step, duals), duals[0])
            if torch.compiler.is_compiling():
                u, dual = variation_prox(
                    self.dualized[0], x, step, self._variation, self.spans[0], num_iterations, start
                )
            else:
                u, dual = self._flat_variation(x, step, num_iterations, start)
            return u, [dual]
        if duals is None:
            duals = [torch.zeros_like(term.apply(x)) for term in self.dualized]
        ahead = duals = list(duals)
        for k in range(num_iterations if self.dualized else 0):
            duals, ahead = self._iterate(x, step, duals, ahead, k / (k + 3))
        return self._primal(x, step, duals), duals

    def converged(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        """The prox, with each problem iterated until its own result stops moving."""
        ahead = duals = [torch.zeros_like(term.apply(x)) for term in self.dualized]
        result = u = self._primal(x, step, duals)
        done = torch.zeros(x.shape[: x.ndim - ndim], dtype=torch.bool, device=x.device)
        tolerance = max(1e-7, 100 * eps(x))
        k = 0
        for _ in range(_MAX_CHUNKS if self.dualized else 0):
            for _ in range(_CHUNK):
                duals, ahead = self._iterate(x, step, duals, ahead, k / (k + 3))
                k += 1
            previous = u
            u = self._primal(x, step, duals)
            result = choose(done, result, u)
            with torch.no_grad():
                moved = event_norm(u - previous, ndim)
                done = done | ~(moved > tolerance * event_norm(u - x, ndim) + eps(x) * event_norm(x, ndim))
            if not checks.anywhere(~done):
                return result
        if self.dualized and checks.anywhere(moved > 1e-3 * event_norm(u - x, ndim)):
            warn_about_result("The prox did not converge. Use a smaller step, or solve it with layers.ADMM.")
        return result

    def _primal(self, x: Tensor, step: Tensor, duals: Sequence[Tensor]) -> Tensor:
        for term, dual, span in zip(self.dualized, duals, self.spans, strict=True):
            x = x - term.adjoint(dual) / spread(like(span, x), term.input_ndim)
        return materialize(x if self.direct is None else self.direct.direct_prox(x, step))

    def _iterate(
        self, x: Tensor, step: Tensor, duals: list[Tensor], ahead: list[Tensor], momentum: float
    ) -> tuple[list[Tensor], list[Tensor]]:
        u = self._primal(x, step, ahead)
        moved = [
            materialize(term.ascend(dual, u, step * span))
            for term, dual, span in zip(self.dualized, ahead, self.spans, strict=True)
        ]
        return moved, [
            materialize(new + momentum * (new - old)) for new, old in zip(moved, duals, strict=True)
        ]
