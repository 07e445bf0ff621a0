"""Expectation-maximisation with an exact E-step."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import eps, flatten, num_components, trailing
from ..model import Posterior, objective_of
from ..model.objective import lacking
from ..samplers.gaussian.base import Quadratic, is_gaussian
from ..samplers.gaussian.cholesky import Factor
from ..samplers.gaussian.circulant import Spectrum, is_stationary
from .maximization import ExpectationMaximization, Learnable, Weighted

_MAX_SIZE = 4096
_STEADY_STEPS = 5


class EM(ExpectationMaximization):
    """The learnable parameters θ of a Gaussian model that maximise the marginal likelihood p(y | θ):

        θ ← argmax E[log p(x, y | θ)],   over the posterior at the last θ.

    The log-density is quadratic in x, so a few points with the posterior's mean and covariance give that expectation
    exactly: two if the FFT makes the precision diagonal, at any size, and otherwise two for each of up to 4096
    unknowns. p(y | θ) never falls. For other models, use :class:`SAEM` or :class:`MonteCarloEM`.

    Reference: Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm".

    Args:
        num_iterations: At most this many.
        tolerance: It stops once the distance left to go, judged from the last steps, is below this share.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> noise = ts.likelihoods.Gaussian(learnable=True)
        >>> model = ts.Model(ts.operators.Identity(4), noise, ts.priors.Gaussian(std=4.0))
        >>> EM()(model(torch.tensor([5.0, -5.0, 5.0, -5.0]))).values["likelihood.std"].round(decimals=1)
        tensor(3.)
    """

    def __init__(
        self, num_iterations: int = 500, *, tolerance: float = 1e-3, progress: bool | None = None
    ) -> None:
        super().__init__(num_iterations, progress, minimum=1)
        self.tolerance = checks.positive("tolerance", tolerance)

    def _expectations(self, problem: Any, init: Any, constraints: Any, generator: Any) -> Iterator[Weighted]:
        reason = "it is no posterior" if not isinstance(problem, Posterior) else None
        reason = "it has constraints" if constraints is not None else reason
        if reason := reason or lacking(objective_of(problem).terms, "is not Gaussian", is_gaussian):
            raise ValueError(
                f"EM cannot take an exact expectation, as {reason}. SAEM and MonteCarloEM can sample one."
            )
        while True:
            objective = objective_of(problem)
            mean, deviations = (_by_fft if all(map(is_stationary, objective.terms)) else _by_factor)(
                Quadratic(objective.terms, objective.zero)
            )
            yield [(1.0, torch.cat([mean + deviations, mean - deviations]))]

    def _can_stop(self, learnable: Learnable, iterates: list[list[Tensor]]) -> bool:
        recent = [torch.stack(values) for values in zip(*iterates[-_STEADY_STEPS - 2 :], strict=True)]
        converged = self._conclude(learnable, recent)[1]
        return checks.readable(converged) and bool(converged)

    def _conclude(self, learnable: Learnable, trace: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """If a parameter's steps shrink by a steady ratio r, then after a step d it has about d / (1 − r) to go."""
        last = [values[-1] for values in trace]
        if len(trace[0]) < _STEADY_STEPS + 2:
            return last, last[0].new_zeros((), dtype=torch.bool)
        changes = ([values[k] - values[k - 1] for values in trace] for k in range(-_STEADY_STEPS - 1, 0))
        steps = torch.stack([learnable.relative(change, last) for change in changes])
        earlier, later = steps[:-1], steps[1:]
        near = later * earlier <= self.tolerance * (earlier - later)
        return last, (near | (later <= max(1e-9, 8 * eps(last[0])))).all()


def _by_fft(quadratic: Quadratic) -> tuple[Tensor, Tensor]:
    """A scaled impulse has the power of white noise at every frequency."""
    spectrum, impulse = Spectrum(quadratic), torch.zeros_like(quadratic.zero)
    size = num_components(impulse) * impulse.shape[spectrum.dims[0] :].numel()
    impulse[trailing(0 for _ in spectrum.dims)] = size**0.5
    return quadratic.mean(spectrum.solve)[0], spectrum.filter(impulse, spectrum.values.rsqrt())[None]


def _by_factor(quadratic: Quadratic) -> tuple[Tensor, Tensor]:
    flat = flatten(quadratic.zero, quadratic.zero.ndim - quadratic.ndim)
    if (size := flat.shape[-1]) > _MAX_SIZE:
        raise ValueError(f"EM takes at most {_MAX_SIZE} unknowns unless the FFT helps, got {size}. Use SAEM.")
    factor = Factor(quadratic)
    factor.require_proper()
    units = size**0.5 * torch.eye(size, dtype=flat.dtype, device=flat.device).expand(*flat.shape, size)
    return quadratic.mean(factor.solve)[0], factor.color(units.movedim(-2, 0))
