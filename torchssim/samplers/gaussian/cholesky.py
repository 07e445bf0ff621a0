"""Gaussian draws from a Cholesky factor."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import eps, flatten, like, num_components, unflatten
from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from .base import SINGULAR, GaussianKernel, GaussianSampler, Quadratic

_MAX_SIZE = 16384
# A pivot this many rounding errors from zero has lost all but two of its digits.
_MIN_PIVOT = 100


class Cholesky(GaussianSampler):
    """Independent draws of a Gaussian posterior N(μ, Q⁻¹), for up to a few thousand unknowns:

        Q = LLᵀ,   x = μ + L⁻ᵀξ.

    The factor is computed in float64. It takes N³/3 operations and N² of memory, and each draw N².

    Reference: Rue (2001), "Fast sampling of Gaussian Markov random fields", https://doi.org/10.1111/1467-9868.00288.

    Args:
        num_samples: Draws per chain.
        warmup: None is needed.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.Gaussian())
        >>> Cholesky()(model(torch.tensor([4.0, -2.0]))).mean.round()
        tensor([ 2., -1.])
    """

    independent = True

    def __init__(self, num_samples: int = 1000, warmup: int = 0, **settings: Unpack[Settings]) -> None:
        super().__init__(num_samples, warmup, **settings)

    def objection(self, problem: Any) -> str | None:
        if reason := super().objection(problem):
            return reason
        size = problem.zero.shape[-problem.ndim :].numel() * num_components(problem.zero)
        return f"it has {size} unknowns, and the limit is {_MAX_SIZE}" if size > _MAX_SIZE else None

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target)


class Factor:
    """Q = LLᵀ, in float64. A problem whose Q is singular gets NaN."""

    def __init__(self, quadratic: Quadratic) -> None:
        self.zero = quadratic.zero
        self.batch_ndim = quadratic.zero.ndim - quadratic.ndim
        root, info = torch.linalg.cholesky_ex(quadratic.matrix)
        pivots = root.diagonal(dim1=-2, dim2=-1).square() / quadratic.matrix.diagonal(dim1=-2, dim2=-1)
        self.singular = (info != 0) | (pivots < _MIN_PIVOT * eps(pivots)).any(-1)
        self.root = root * torch.where(self.singular, torch.nan, 1)[..., None, None]

    def require_proper(self) -> None:
        if checks.readable(self.singular) and self.singular.any():
            raise ValueError(SINGULAR)

    def solve(self, b: Tensor) -> Tensor:
        """Q⁻¹b."""
        column = flatten(b, self.batch_ndim).double()[..., None]
        half = torch.linalg.solve_triangular(self.root, column, upper=False)
        return self.unwhiten(half[None, ..., 0])[0]

    def unwhiten(self, vectors: Tensor) -> Tensor:
        """L⁻ᵀv, in the shape of x, for flat ``(count, *batch, N)``."""
        rows = torch.linalg.solve_triangular(
            self.root, vectors.double().movedim(0, -2), upper=False, left=False
        )
        return unflatten(
            like(rows.movedim(-2, 0), self.zero), self.zero.shape[self.batch_ndim :], self.zero.is_complex()
        )


class _Kernel(GaussianKernel):
    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.factor = Factor(self.quadratic)
        self.mean, self.doubtful = self.quadratic.mean(self.factor.solve)

    def first_tuning(self, state: State) -> Tuning:
        self.factor.require_proper()  # later in a Gibbs run, it is one chain's failure
        return {}

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        return {"position": self.mean + self.factor.unwhiten(self.target.flat(noise[0]))}, {}
