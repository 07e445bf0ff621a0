"""The interface of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.parameters import Parametrized
from .._base.tensors import Value, event_sum, like


class Prior(Parametrized):
    """p(x) ∝ exp(−g(x)). Priors add with ``+``.

    Engines look for the methods below, and a prior works with each engine that needs no more than it
    has. Inheriting is optional.

    ===================== =============================================================================
    ``energy(x)``         g(x).
    ``grad(x)``           Its gradient. Autograd stands in where it is missing.
    ``prox(x, step)``     argmin over u of step·g(u) + ½‖u − x‖².
    ``lipschitz(x)``      A bound on the curvature of g, for inputs like x. Having one marks g as smooth.
    ``stiffness(x)``      About 1 / variance of an entry under the prior. It sets step sizes.
    ``log_normalizer(x)`` log ∫ exp(−g), for inputs like x. Inferring the prior's own values needs it.
    ``moments(r, v)``     Each entry's posterior mean, variance and log-evidence, given the message N(r, v).
                          Message passing needs it. It works entry by entry, with broadcasting.
    ===================== =============================================================================

    All of ``x`` is one problem, and engines add the batch axes with ``torch.vmap``. A method that takes
    ``event_ndim`` handles batches itself, as the library's own do: then only that many trailing axes
    make a problem, and ``step`` and the prior's values broadcast against ``x``.
    """

    degree: float | None = None
    """α, if g is proportional to ``weight`` and g(cx) = c^α g(x). SAPG needs it."""
    is_constraint = False
    """Whether g takes only the values 0 and infinity. Its prox then comes last, so that a mode obeys it."""
    has_atoms = False
    """Whether single points have a positive probability, so that engines cannot follow the energy."""
    is_discrete = False
    """Whether those points have all of it."""

    def __add__(self, other: Any) -> "Prior":
        from .composite import Sum

        return Sum(self, other)

    def __radd__(self, other: Any) -> "Prior":
        from .composite import Sum

        return self if isinstance(other, int) and other == 0 else Sum(other, self)


class ClosedForm(Prior, ABC):
    """A prior whose energy and prox are formulas."""

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate g(x). The last ``event_ndim`` axes of ``x`` make one problem; by default, all of them.

        Returns:
            One value for each problem: the shape of ``x`` without those axes.
        """
        ndim = problem_ndim(x, event_ndim)
        return event_sum(self._summands(x, ndim), ndim)

    def prox(self, x: Tensor, step: Value, event_ndim: int | None = None) -> Tensor:
        """Apply the proximal operator of step·g to each problem.

        Returns:
            The u that minimises step·g(u) + ½‖u − x‖², shaped like ``x``.
        """
        return self._prox(x, as_step(step, x), problem_ndim(x, event_ndim))

    @abstractmethod
    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        """The terms of g, with as many axes as x. Metropolis steps add them up in float64."""

    @abstractmethod
    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor: ...


def problem_ndim(x: Tensor, event_ndim: int | None) -> int:
    """How many trailing axes of ``x`` make one problem."""
    if event_ndim is not None and not 0 <= event_ndim <= x.ndim:
        raise ValueError(f"event_ndim must lie between 0 and {x.ndim}, the axes of x; got {event_ndim}")
    return x.ndim if event_ndim is None else event_ndim


def sum_over_problem(entries: Tensor, x: Tensor, event_ndim: int | None) -> Tensor:
    """The sum of ``entries``, broadcast against ``x``, over each problem."""
    return event_sum(entries + torch.zeros_like(x.real), problem_ndim(x, event_ndim))


def as_step(step: Value, x: Tensor) -> Tensor:
    """``step`` as a tensor like ``x``. Only a number is checked: a tensor's check would stall a GPU."""
    if not isinstance(step, Tensor) and not step >= 0:
        raise ValueError(f"step must be non-negative, got {step}")
    return like(step, x)


def as_dims(dim: int | Sequence[int]) -> tuple[int, ...]:
    """``dim`` as a non-empty tuple of axes."""
    dims = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    if not dims or not all(isinstance(d, int) for d in dims):
        raise ValueError(f"dim must be one or more integers, got {dim!r}")
    return dims


def trailing_dims(dims: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    """Axes of one problem, counted from the end so that batch axes in front do not matter."""
    if not all(-ndim <= dim < ndim for dim in dims):
        raise ValueError(f"dim {dims} is out of range for a problem with {ndim} axes")
    return tuple(dim - ndim if dim >= 0 else dim for dim in dims)
