"""Proximal filters: a projection step on the data, then the prox of any prior."""

from abc import ABC
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.loops import Carry
from .._base.tensors import Value
from ..priors.sparsity import L1
from ..priors.splitting.terms import offers
from .affine_projection import projections
from .penalty import Penalty
from .segment import Memory, Segment, Step, add_product, misfit
from .stepwise import StepwiseFilter

_DEFAULT_WEIGHT = 1e-6


class _ProximalFilter(StepwiseFilter, ABC):
    """Follows the minimiser of fₙ + penalty·g, where g is the prior's energy.

    fₙ is half the squared distance to the taps that fit the last ``order`` samples. Its curvature is at most 1, and
    −μ∇fₙ is the move of :class:`AffineProjection`.
    """

    def __init__(
        self, num_taps: int, order: int, prior: Any, inner_iterations: int, progress: bool | None
    ) -> None:
        super().__init__(num_taps, order, progress)
        if prior is not None and not any(offers(prior, method) for method in ("prox", "grad", "energy")):
            raise ValueError(
                f"prior must have a prox or a gradient, as priors.L1 has; got {type(prior).__name__}"
            )
        self.prior = L1(_DEFAULT_WEIGHT) if prior is None else prior
        self.inner_iterations = checks.count("inner_iterations", inner_iterations)

    def _setup(self, zero: Tensor, values: Mapping[str, Tensor]) -> Penalty:
        return Penalty(self.prior, zero, self.inner_iterations)

    def _start(self, taps: Tensor, batch: torch.Size, setup: Penalty) -> Memory:
        return setup.start()

    def _carried(self, setup: Penalty) -> tuple[str, ...]:
        return setup.names

    def _needs_autograd(self, tensors: Iterable[Tensor]) -> bool:
        return True  # a prior may take its own gradient, or keep parameters to itself

    def _inputs(self, segment: Segment) -> tuple[Tensor, ...]:
        step = segment.value("step_size") * segment.value("penalty")
        return *projections(segment, self.num_taps, self.order), step


class ForwardBackward(_ProximalFilter):
    """An affine projection step, then a prox: w ← prox_{μ·penalty·g}(w + μ·Xᴴ(XXᴴ + δI)⁻¹(d − Xw)).

    With ``priors.L1`` it is NLMS with soft thresholding, whose taps have exact zeros. Any prior works: a sum or total
    variation by warm-started inner iterations, and one without a prox by its gradient.

    Reference: Murakami, Yamagishi, Yukawa and Yamada (2010), "A sparse adaptive filtering using time-varying
    soft-thresholding techniques".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ, below 2.
        prior: On the taps. The default is ``priors.L1(1e-6)``. An ℓ1 weight shrinks each active tap by about
            weight·num_taps / order.
        order: How many samples each update fits.
        penalty: Multiplies the prior's energy. Unlike the prior's own weight, it can change with each sample.
        regularization: δ.
        inner_iterations: For each sample, where the prox has no formula.
        learnable: Whether the step size and the penalty are parameters.
        progress: Whether to show a bar.

    Example:
        >>> x = torch.randn(500)
        >>> ForwardBackward(num_taps=4, prior=L1(1e-3))(x, x).taps.round(decimals=1).abs()
        tensor([1., 0., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        prior: Any = None,
        order: int = 1,
        penalty: Value = 1.0,
        regularization: Value = 1e-3,
        inner_iterations: int = 2,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, order, prior, inner_iterations, progress)
        self._register(learnable, step_size=step_size, penalty=penalty)
        self._register(regularization=regularization)

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        return _forward_backward, self._inputs(segment)


class AcceleratedForwardBackward(_ProximalFilter):
    """The step of :class:`ForwardBackward`, taken from w + β(w − previous w).

    β is constant: FISTA's tends to 1, which on a stream would let the noise grow without bound. The taps drift as they
    would with a step of μ / (1 − β), and that should stay below 2.

    Reference: Yamagishi, Yukawa and Yamada (2011), "Acceleration of adaptive proximal forward-backward splitting
    method and its application to sparse system identification".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ.
        momentum: β.
        prior, order, penalty, regularization, inner_iterations, learnable, progress: See :class:`ForwardBackward`.

    Example:
        >>> x = torch.randn(500)
        >>> AcceleratedForwardBackward(num_taps=4)(x, x).taps.round(decimals=2).abs()
        tensor([1., 0., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.25,
        *,
        prior: Any = None,
        momentum: Value = 0.5,
        order: int = 1,
        penalty: Value = 1.0,
        regularization: Value = 1e-3,
        inner_iterations: int = 2,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, order, prior, inner_iterations, progress)
        self._register(learnable, step_size=step_size, penalty=penalty)
        self._register(momentum=momentum, regularization=regularization)

    def _start(self, taps: Tensor, batch: torch.Size, setup: Penalty) -> Memory:
        return {"velocity": torch.zeros_like(taps).unsqueeze(1)} | setup.start()

    def _carried(self, setup: Penalty) -> tuple[str, ...]:
        return "velocity", *setup.names

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        return _accelerated, (*self._inputs(segment), segment.value("momentum"))


class PrimalDual(_ProximalFilter):
    """One primal-dual iteration a sample, for a prior g(w) + Σ hᵢ(Kᵢw) whose prox has no formula.

        w⁺ = prox_{μg}(w + μ·Xᴴ(XXᴴ + δI)⁻¹(d − Xw) − μ Σ Kᵢᴴvᵢ),   vᵢ ← prox_{ρᵢhᵢ*}(vᵢ + ρᵢKᵢ(2w⁺ − w)),

    where ``penalty`` multiplies g and each h, and ρᵢ = dual_step_size / (number of h · ‖Kᵢ‖²). Keep
    μ·(½ + dual_step_size) at most 1. With no h, this is :class:`ForwardBackward`.

    Reference: Ono, Yamagishi and Yamada (2013), "A sparse system identification by using adaptively-weighted total
    variation via a primal-dual splitting approach".

    Args:
        num_taps: The length of the impulse response.
        step_size: μ.
        dual_step_size: See above.
        prior, order, penalty, regularization, learnable, progress: See :class:`ForwardBackward`.

    Example:
        >>> import torchssim as ts
        >>> x = torch.randn(500)
        >>> prior = ts.priors.L1(1e-4) + ts.priors.TotalVariation(1e-4)
        >>> PrimalDual(num_taps=4, prior=prior)(x, x).taps.round(decimals=1).abs()
        tensor([1., 0., 0., 0.])
    """

    def __init__(
        self,
        num_taps: int = 128,
        step_size: Value = 0.5,
        *,
        prior: Any = None,
        dual_step_size: Value = 0.5,
        order: int = 1,
        penalty: Value = 1.0,
        regularization: Value = 1e-3,
        learnable: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(num_taps, order, prior, 1, progress)
        self._register(learnable, step_size=step_size, penalty=penalty)
        self._register(dual_step_size=dual_step_size, regularization=regularization)

    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        if not segment.setup.names:
            return _forward_backward, self._inputs(segment)
        values = map(segment.value, ("step_size", "penalty", "dual_step_size"))
        return _primal_dual, (*self._inputs(segment), *values)


def _forward_backward(
    prior: Penalty, carry: Carry, columns: Tensor, desired: Tensor, directions: Tensor, step: Tensor
) -> Carry:
    taps, *duals = carry
    error = misfit(desired, taps, columns)
    moved = prior.descend(add_product(taps, error, directions), taps, step)
    return error, *prior.shrink(moved, step, duals)


def _accelerated(
    prior: Penalty,
    carry: Carry,
    columns: Tensor,
    desired: Tensor,
    directions: Tensor,
    step: Tensor,
    momentum: Tensor,
) -> Carry:
    taps, velocity, *duals = carry
    ahead = torch.addcmul(taps, momentum, velocity)
    _, new, *duals = _forward_backward(prior, (ahead, *duals), columns, desired, directions, step)
    return misfit(desired, taps, columns), new, new - taps, *duals


def _primal_dual(
    prior: Penalty,
    carry: Carry,
    columns: Tensor,
    desired: Tensor,
    directions: Tensor,
    step: Tensor,
    *values: Tensor,
) -> Carry:
    taps, *duals = carry
    error = misfit(desired, taps, columns)
    moved = prior.descend(add_product(taps, error, directions), taps, step)
    return error, *prior.split(moved, taps, duals, *values)
