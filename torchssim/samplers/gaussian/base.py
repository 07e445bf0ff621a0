"""A Gaussian posterior as its precision Q and its shift b = Qμ, and what the samplers for it have in common."""

import functools
from abc import ABC
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import likelihoods, priors
from ..._base import checks
from ..._base.tensors import event_mean, event_norm, flatten, like, probe, real_dtype, spread, standard_normal
from ...linalg.conjugate_gradient import advance, iterate
from ...model.objective import DataTerm, Objective, lacking, total
from ...operators import Matrix
from ...priors.splitting.terms import Term
from ..driver.base import Sampler
from ..driver.coordinates import Variables
from ..driver.kernel import Finding, Info, Kernel, Noise, State
from ..driver.score import anchor_of
from ..driver.target import Target

SINGULAR = (
    "the posterior's precision is singular, or too ill-conditioned for its dtype: add a Gaussian prior on x itself, "
    "or use float64"
)
IMPRECISE = "The posterior's precision is too ill-conditioned for its dtype. Use float64, or a firmer prior."

_REFINEMENTS = 3
_MAX_MEAN_ERROR = 0.1  # of the last refinement, in deviations


def is_gaussian(term: Term) -> bool:
    """Whether the term's energy is quadratic."""
    return type(term.function) in (likelihoods.Gaussian, priors.Gaussian)


def weighted_gram(rows: Tensor, weights: Tensor, term: Term) -> Tensor:
    """KᵀWK from ``term.rows()``, for ``weights`` that broadcast against the term's output."""
    return (rows * _flat_weights(weights, term)[..., None, :]) @ rows.mT


def _flat_weights(weights: Tensor, term: Term) -> Tensor:
    """One weight for each real number of the term's output."""
    weights = weights + torch.zeros_like(term.zero.real)
    weights = torch.complex(weights, weights) if term.zero.is_complex() else weights
    return flatten(weights, weights.ndim - term.ndim)


class Quadratic:
    """The energy Σ ½‖Kᵢx − mᵢ‖² in the weights Wᵢ, so that Q = Σ KᵢᵀWᵢKᵢ and b = Σ KᵢᵀWᵢmᵢ."""

    def __init__(self, terms: Sequence[Term], zero: Tensor) -> None:
        self.terms = terms
        self.zero = zero
        self.ndim = terms[0].input_ndim
        self.weights = [term.function.lipschitz(term.zero) for term in terms]
        self.centres = centres = [
            t.y if isinstance(t, DataTerm) else like(t.function.mean, zero) for t in terms
        ]
        self.shift = total(
            [t.adjoint(w * m + t.zero) for t, w, m in zip(terms, self.weights, centres, strict=True)]
        )
        self._scalars = [_scalar_weight(term) if _has_shortcut(term) else None for term in terms]

    def apply(self, x: Tensor) -> Tensor:
        """Qx."""
        image = total(
            [
                term.adjoint(weight * term.apply(x)) if scalar is None else scalar * term.gram.apply(x)
                for term, weight, scalar in zip(self.terms, self.weights, self._scalars, strict=True)
            ]
        )
        return image if x.is_complex() else image.real

    def descent(self, x: Tensor) -> Tensor:
        """b − Qx, from the terms' misfits. That keeps the digits that the difference of the two would lose."""
        parts = zip(self.terms, self.weights, self.centres, strict=True)
        return total([term.adjoint(weight * (centre - term.apply(x))) for term, weight, centre in parts])

    def mean(self, solve: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Q⁻¹b, and per problem whether it is in doubt.

        In float32, the rounding of b moves it by many deviations where the data say little, so it is refined.
        """
        mean = solve(self.shift)
        with torch.no_grad():
            refined = mean.detach()
            error = like(0.0, mean)
            for _ in range(_REFINEMENTS if real_dtype(mean) == torch.float32 else 0):
                descent = self.descent(refined)
                refined = refined + (step := solve(descent))
                error = event_mean((descent.conj() * step).real, self.ndim).abs()
        return refined + (mean - mean.detach()), ~(error < _MAX_MEAN_ERROR**2)

    def require_proper(self) -> None:
        """Raise if Q is singular, which conjugate gradients on a right side in its range would never show."""
        if any(term.isometric for term in self.terms) or not checks.readable(self.zero):
            return
        size = self.zero.shape[-self.ndim :].numel()
        with torch.no_grad():
            step = functools.partial(advance, self.apply, self.ndim)
            right = probe(self.zero)
            result = iterate(step, right, self.ndim, 0.01 / size**0.5, min(5000, 50 + 10 * size))
            missed = event_norm(right - self.apply(result.x), self.ndim)
        if not ((result.square <= result.goal) & (missed < event_norm(right, self.ndim) / 2)).all():
            raise ValueError(SINGULAR)

    def noise(self, num_chains: int, generator: torch.Generator) -> Noise:
        """Standard normal noise on the output of each Kᵢ."""
        return tuple(standard_normal(t.zero.expand(num_chains, *t.zero.shape), generator) for t in self.terms)

    def perturbation(self, noise: Noise) -> Tensor:
        """A draw of N(0, Q)."""
        return total(
            [t.adjoint(w.sqrt() * n) for t, w, n in zip(self.terms, self.weights, noise, strict=False)]
        )

    @functools.cached_property
    def matrix(self) -> Tensor:
        """Q over the flat real entries, ``(*batch, N, N)``, in float64."""
        pairs = zip(self.terms, self.weights, strict=True)
        return total([_term_matrix(term, weight) for term, weight in pairs])


def _term_matrix(term: Term, weights: Tensor) -> Tensor:
    if term.operator is not None:
        return weighted_gram(term.rows().double(), weights, term)
    return _flat_weights(weights, term).double().diag_embed()


def has_scalar_weight(term: Term) -> bool:
    """Whether a Gaussian term weighs all entries of a problem alike."""
    return term.function.precision.shape[-term.ndim :].numel() == 1


def is_matrix_free(term: Term) -> bool:
    """Whether asking for the term's Gram is cheap: that of a dense matrix takes an eigendecomposition."""
    return term.operator is None or not any(isinstance(part, Matrix) for part in term.operator.modules())


def _has_shortcut(term: Term) -> bool:
    return has_scalar_weight(term) and is_matrix_free(term) and term.gram.shortcut


def _scalar_weight(term: Term) -> Tensor:
    assert term.lipschitz is not None
    return spread(term.lipschitz, term.input_ndim)


class GaussianSampler(Sampler, ABC):
    """A sampler for a Gaussian likelihood with Gaussian priors, on any operators."""

    has_pathwise_gradient = True
    disperses = False

    def objection(self, problem: Any) -> str | None:
        if not isinstance(problem, Objective):
            return "it needs a model's Gaussian posterior, and no constraints= argument"
        return lacking(problem.terms, "is not Gaussian", is_gaussian)


class GaussianKernel(Kernel):
    doubtful: Tensor | None = None

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        assert target.objective is not None
        self.quadratic = Quadratic(target.objective.terms, target.objective.zero)

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        return (
            [] if self.doubtful is None else [(self.doubtful.expand(self.target.lead_shape[1:]), IMPRECISE)]
        )

    def anchor(self, state: State) -> Tensor:
        x = state["position"].detach()
        return anchor_of([self.quadratic.shift, self.quadratic.apply(x)], x)
