"""Gaussian draws from a Cholesky factor."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import eps, num_components
from .base import Settings
from .coordinates import Variables
from .kernel import Info, Kernel, Noise, State, Trouble, Tuning
from .quadratic import GaussianKernel, GaussianSampler
from .target import Target

_MAX_SIZE = 16384
# A pivot this many rounding errors from zero has lost all but two of its digits.
_MIN_PIVOT = 100


class Cholesky(GaussianSampler):
    """Independent draws of a Gaussian posterior N(μ, Q⁻¹), for up to a few thousand unknowns:

        Q = LLᵀ,   x = μ + L⁻ᵀξ.

    The factor takes N³/3 operations and N² of memory, and each draw N².

    Reference: Rue (2001), "Fast sampling of Gaussian Markov random fields".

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


class _Kernel(GaussianKernel):
    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self.root, info = torch.linalg.cholesky_ex(self.quadratic.matrix)
        if checks.readable(info) and info.any():
            raise ValueError(
                "the posterior's precision is singular, or too ill-conditioned for its dtype: add a Gaussian prior "
                "on x itself, or use float64"
            )
        shift = target.flat(self.quadratic.shift)[..., None]
        self.mean = torch.cholesky_solve(shift, self.root)[..., 0]

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        rows = self.target.flat(noise[0]).movedim(0, -2)
        deviation = torch.linalg.solve_triangular(self.root, rows, upper=False, left=False).movedim(-2, 0)
        return {"position": self.target.shaped(self.mean + deviation)}, {}

    def troubles(self, means: Variables, variances: Variables, stats: Info) -> list[Trouble]:
        pivots: Tensor = self.root.diagonal(dim1=-2, dim2=-1).square()
        lost = (pivots < _MIN_PIVOT * eps(pivots) * self.quadratic.matrix.diagonal(dim1=-2, dim2=-1)).any(-1)
        message = (
            "The posterior's precision is too ill-conditioned for its dtype. Use float64, or a firmer prior."
        )
        return [(lost.expand(self.target.lead_shape[1:]), message)]
