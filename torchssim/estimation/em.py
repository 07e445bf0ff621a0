"""Expectation-maximisation with an exact E-step."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import checks
from .._base.parameters import BOUNDED
from .._base.tensors import eps, event_dot, flatten, num_components, trailing
from ..model import Posterior, objective_of
from ..model.objective import lacking
from ..samplers.driver.target import DOMAIN_ERRORS
from ..samplers.gaussian.base import SINGULAR, Quadratic, is_gaussian
from ..samplers.gaussian.cholesky import Factor
from ..samplers.gaussian.circulant import Spectrum, is_stationary
from .learnable import Learnable, Weighted
from .maximization import ExpectationMaximization, MStep
from .stationarity import MOVING

_MAX_SIZE = 4096
_STEADY_STEPS = 5
_ITERATIONS_PER_SEARCH = 50
_SEARCH_ITERATIONS = 40
_LOG_FACTORS = (1, 2, 4, 6, 8, 12)


class EM(ExpectationMaximization):
    """The learnable parameters θ of a Gaussian model that maximise the marginal likelihood p(y | θ):

        θ ← argmax E[log p(x, y | θ)],   over the posterior at the last θ.

    The log-density is quadratic in x, so a few points with the posterior's mean and covariance give that expectation
    exactly: two if the FFT makes the precision diagonal, at any size, and otherwise two for each of up to 4096
    unknowns. p(y | θ) never falls. For other models, use :class:`SAEM` or :class:`MonteCarloEM`.

    EM creeps where a scale is far too small, so short steps prove nothing. When they have become short, and every 50
    iterations, it searches p(y | θ) itself, and carries on from any better point. It has converged if there is none.

    Reference: Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm",
    https://doi.org/10.1111/j.2517-6161.1977.tb01600.x.

    Args:
        num_iterations: At most this many.
        tolerance: It stops once the distance to the maximum is below this share, or is lost in rounding.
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

    def _fit(
        self, learnable: Learnable, m_step: MStep, problem: Any, init: Any, constraints: Any, generator: Any
    ) -> str | None:
        reason = "it is no posterior" if not isinstance(problem, Posterior) else None
        reason = "it has constraints" if constraints is not None else reason
        if reason := reason or lacking(objective_of(problem).terms, "is not Gaussian", is_gaussian):
            raise ValueError(
                f"EM cannot take an exact expectation, as {reason}. SAEM and MonteCarloEM can sample one."
            )
        since_search: list[list[Tensor]] = []
        for iteration in range(1, self.num_iterations + 1):
            since_search.append(m_step(_e_step(problem).points))
            if not checks.readable(since_search[-1][0]):
                continue
            is_last = iteration == self.num_iterations
            if is_last or len(since_search) == _ITERATIONS_PER_SEARCH or self._slows(learnable, since_search):
                better = _search(learnable, problem, self.tolerance)
                if better is None or is_last:
                    return None if better is None else MOVING
                learnable.write(better)
                since_search = []
        return None

    def _slows(self, learnable: Learnable, iterates: list[list[Tensor]]) -> bool:
        """If a parameter's steps shrink by a steady ratio r, then after a step d it has about d / (1 − r) to go."""
        if len(iterates) < _STEADY_STEPS + 2:
            return False
        last = iterates[-1]
        pairs = itertools.pairwise(iterates[-_STEADY_STEPS - 2 :])
        steps = torch.stack([learnable.distance(before, after) for before, after in pairs])
        earlier = steps[:-1]
        later = steps[1:]
        near = later * earlier <= self.tolerance * (earlier - later)
        return bool((near | (later <= max(1e-9, 8 * eps(last[0])))).all())


class _Gaussian(NamedTuple):
    """A posterior: its mean ``(1, *batch, *event)``, deviations with its covariance, and log det of its precision."""

    mean: Tensor
    deviations: Tensor
    log_det: Tensor

    @property
    def points(self) -> Weighted:
        return [(1.0, torch.cat([self.mean + self.deviations, self.mean - self.deviations]))]


def _e_step(problem: Posterior) -> _Gaussian:
    objective = objective_of(problem)
    quadratic = Quadratic(objective.terms, objective.zero)
    return _by_fft(quadratic) if all(map(is_stationary, objective.terms)) else _by_factor(quadratic)


def _by_fft(quadratic: Quadratic) -> _Gaussian:
    """A scaled impulse has the power of white noise at every frequency."""
    spectrum = Spectrum(quadratic)
    impulse = torch.zeros_like(quadratic.zero)
    size = num_components(impulse) * impulse.shape[spectrum.dims[0] :].numel()
    impulse[trailing(0 for _ in spectrum.dims)] = size**0.5
    wide = impulse.to(torch.promote_types(impulse.dtype, torch.float64))
    return _Gaussian(
        quadratic.mean(spectrum.solve)[0][None],
        spectrum.filter(impulse, spectrum.values.rsqrt())[None],
        event_dot(wide, spectrum.filter(wide, spectrum.values.double().log()), quadratic.ndim),
    )


def _by_factor(quadratic: Quadratic) -> _Gaussian:
    flat = flatten(quadratic.zero, quadratic.zero.ndim - quadratic.ndim)
    if (size := flat.shape[-1]) > _MAX_SIZE:
        raise ValueError(f"EM takes at most {_MAX_SIZE} unknowns unless the FFT helps, got {size}. Use SAEM.")
    factor = Factor(quadratic)
    factor.require_proper()
    units = size**0.5 * torch.eye(size, dtype=flat.dtype, device=flat.device).expand(*flat.shape, size)
    return _Gaussian(
        quadratic.mean(factor.solve)[0][None],
        factor.unwhiten(units.movedim(-2, 0)),
        2 * factor.root.diagonal(dim1=-2, dim2=-1).log().sum(-1),
    )


def _search(learnable: Learnable, problem: Posterior, tolerance: float) -> list[Tensor] | None:
    """Parameters with a higher p(y | θ), beyond ``tolerance`` and rounding. The present ones are left as they are.

    It tries each scale at large factors, which leads off a plateau, and then climbs by L-BFGS.
    """

    def evidence(free: Sequence[Tensor]) -> tuple[Tensor, _Gaussian | None]:
        learnable.write(free)
        try:
            posterior = _e_step(problem)
        except DOMAIN_ERRORS:
            return free[0].new_full((), -math.inf, dtype=torch.float64), None
        value = (learnable.log_joint(posterior.mean) - posterior.log_det / 2).mean()
        return value.nan_to_num(-math.inf, -math.inf, -math.inf), posterior

    def with_slopes(free: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        value, posterior = evidence(free)
        if posterior is None:
            return value, [torch.zeros_like(part) for part in free]
        return value, learnable.expectation(free, posterior.points)[1]  # Fisher's identity

    start = best = learnable.read()
    first, posterior = evidence(start)
    if posterior is None:
        raise ValueError(SINGULAR)
    size = posterior.mean.numel() / learnable.log_joint(posterior.mean).numel()
    rounding = eps(posterior.mean) * (first.abs() + posterior.log_det.abs().mean() + size).item()
    highest = first.item()
    for index, slot in enumerate(learnable.slots.values()):
        origin = best
        for shift in (*_LOG_FACTORS, *(-factor for factor in _LOG_FACTORS)) if slot.domain in BOUNDED else ():
            moved = [part + shift if k == index else part for k, part in enumerate(origin)]
            if (value := evidence(moved)[0].item()) > highest + rounding:
                highest = value
                best = moved
    learnable.write(best)
    highest = learnable.climb(with_slopes, _SEARCH_ITERATIONS)
    best = learnable.read()
    learnable.write(start)
    is_better = highest > first + rounding and learnable.distance(start, best).max() > tolerance
    return best if is_better else None
