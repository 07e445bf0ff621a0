"""Expectation-maximisation with an exact E-step."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import num_components, trailing
from ..model import Posterior, objective_of
from ..objective import Objective, lacking
from ..samplers.circulant import Spectrum, is_stationary
from ..samplers.coordinates import flatten, unflatten
from ..samplers.quadratic import Quadratic, is_gaussian
from .maximization import ExpectationMaximization, Learnable, Weighted

_MAX_SIZE = 4096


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
                objective
            )
            yield [(1.0, torch.cat([mean + deviations, mean - deviations]))]

    def _can_stop(self, learnable: Learnable, iterates: list[list[Tensor]]) -> bool:
        converged = self._conclude(
            learnable, [torch.stack(values) for values in zip(*iterates[-3:], strict=True)]
        )[1]
        return checks.readable(converged) and bool(converged)

    def _conclude(self, learnable: Learnable, trace: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """Steps shrink by a steady ratio r, so after a step d there is about d / (1 − r) to go."""
        last = [values[-1] for values in trace]
        if len(trace[0]) < 3:
            return last, last[0].new_zeros((), dtype=torch.bool)
        earlier, step = (
            learnable.relative([values[k] - values[k - 1] for values in trace], last) for k in (-2, -1)
        )
        return last, step * earlier <= self.tolerance * (earlier - step)


def _by_fft(objective: Objective) -> tuple[Tensor, Tensor]:
    """A scaled impulse has the power of white noise at every frequency."""
    quadratic = Quadratic(objective.terms, objective.zero)
    spectrum, impulse = Spectrum(quadratic), torch.zeros_like(objective.zero)
    size = num_components(impulse) * impulse.shape[spectrum.dims[0] :].numel()
    impulse[trailing(0 for _ in spectrum.dims)] = size**0.5
    return spectrum.filter(quadratic.shift, 1 / spectrum.values), spectrum.filter(
        impulse, spectrum.values.rsqrt()
    )[None]


def _by_factor(objective: Objective) -> tuple[Tensor, Tensor]:
    zero, batch_ndim = objective.zero, len(objective.batch_shape)
    size = flatten(zero, batch_ndim).shape[-1]
    if size > _MAX_SIZE:
        raise ValueError(f"EM takes at most {_MAX_SIZE} unknowns unless the FFT helps, got {size}. Use SAEM.")
    quadratic = Quadratic(objective.terms, zero)
    root, info = torch.linalg.cholesky_ex(quadratic.matrix)
    if checks.readable(info) and info.any():
        raise ValueError(
            "the posterior's precision is singular, or too ill-conditioned for its dtype; use float64"
        )
    mean = torch.cholesky_solve(flatten(quadratic.shift, batch_ndim)[..., None], root)[..., 0]
    identity = torch.eye(size, dtype=root.dtype, device=root.device)
    rows = torch.linalg.solve_triangular(root, size**0.5 * identity.expand_as(root), upper=False).movedim(
        -2, 0
    )
    event = zero.shape[batch_ndim:]
    return unflatten(mean, event, zero.is_complex()), unflatten(rows, event, zero.is_complex())
