"""Gaussian draws by perturbation and optimisation."""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import real_dtype, spread
from ...linalg.conjugate_gradient import conjugate_gradient
from ...model.objective import total
from ..driver.base import Settings
from ..driver.kernel import Info, Kernel, Noise, State, Tuning
from ..driver.target import Target
from .base import GaussianKernel, GaussianSampler, Quadratic, has_scalar_weight
from .circulant import is_stationary


class PerturbationOptimization(GaussianSampler):
    """Independent draws of any Gaussian posterior: the mode, after noise is added to y and to the prior's mean.

        η ~ N(b, Q),   x = Q⁻¹η.

    It never forms Q. The solve is direct where the operator allows and the priors are white, and otherwise by
    conjugate gradients. To stop those early without bias, use :class:`RJPO`.

    Reference: Orieux, Féron and Giovannelli (2012), "Sampling high-dimensional Gaussian distributions for general
    linear inverse problems".

    Args:
        num_samples: Draws per chain.
        warmup: None is needed.
        tolerance: The relative residual at which to stop. By default it is rounding error; more than that makes
            the widest directions too narrow.
        **settings: See :class:`Sampler`.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(2), ts.likelihoods.Gaussian(), ts.priors.Gaussian())
        >>> PerturbationOptimization(num_samples=200)(model(torch.tensor([4.0, -2.0]))).mean.round()
        tensor([ 2., -1.])
    """

    independent = True

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 0,
        *,
        tolerance: float | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        super().__init__(num_samples, warmup, **settings)
        self.tolerance = None if tolerance is None else checks.fraction("tolerance", tolerance)

    def kernel(self, target: Target) -> Kernel:
        return _Kernel(target, self.tolerance)


class _Kernel(GaussianKernel):
    compiles_itself = True
    cost = 5

    def __init__(self, target: Target, tolerance: float | None) -> None:
        super().__init__(target)
        self.tolerance = tolerance
        data, *priors = terms = self.quadratic.terms
        white = all(map(has_scalar_weight, terms)) and all(term.isometric for term in priors)
        # Other direct solves subtract large numbers, which float32 does not survive.
        stable = real_dtype(target.start) == torch.float64 or is_stationary(data)
        self.direct = (
            white and stable and data.gram.direct and data.zero.is_complex() == target.start.is_complex()
        )
        self.mean, self.doubtful = self.quadratic.mean(partial(self._solve, tolerance=None))

    def first_tuning(self, state: State) -> Tuning:
        self.quadratic.require_proper()
        return {}

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        return self.quadratic.noise(len(x), generator)

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        return {"position": self.mean + self._solve(self.quadratic.perturbation(noise), self.tolerance)}, {}

    def _solve(self, b: Tensor, tolerance: float | None) -> Tensor:
        if self.direct:
            precision, *shifts = (term.stiffness for term in self.quadratic.terms)
            gram = self.quadratic.terms[0].gram
            return gram.solve(b, total(shifts) / precision) / spread(precision, self.target.ndim)
        apply = partial(self.compiler, Quadratic.apply, self.quadratic)
        return conjugate_gradient(apply, b, self.target.ndim, tolerance=tolerance)
