"""The interface of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.parameters import Parametrized
from .._base.tensors import Value, event_sum
from ..moments.base import Channel, Moments


class Likelihood(Parametrized):
    """p(y | z), entry by entry.

    Engines look for the methods below, and a likelihood works with each engine that needs no more than
    it has. All but the last three work entry by entry: they return a tensor of the shape to which their
    arguments broadcast, or for a bound one that broadcasts to it. Inheriting is optional.
    An energy that is summed or averaged is taken as that of one whole problem; engines that need each
    entry's, as message passing does, refuse it.

    ======================== ==========================================================================
    ``energy(z, y)``         −log p(y | z), up to a term without z.
    ``log_normalizer(y)``    That term. Inferring the likelihood's own values needs it.
    ``fisher(z)``            The Fisher information about z, for a manifold sampler's metric.
    ``grad(z, y)``           Its derivative in z. Autograd stands in where it is missing.
    ``prox(z, y, step)``     argmin over u of step·energy(u, y) + ½|u − z|².
    ``lipschitz(y)``         A bound on the second derivative. Having one marks the energy as smooth.
    ``curvature(z, y)``      The second derivative itself, for Newton steps. The bound stands in where it is missing.
    ``stiffness(y)``         Without a bound: about 1 / variance of z given y. It sets step sizes.
    ``guess(y)``             A z of finite energy to start from; zero where it is missing.
    ``moments(r, v, y)``     The mean, variance and log-evidence of z given y and the message N(r, v).
                             Quadrature of the energy stands in where it is missing.
    ``outcomes(r, v)``       For state evolution: the values of y along a new first axis, and their
                             measure. Without it, y is taken to be real and near z.
    ``check(y)``             y in canonical form, or a ``ValueError``.
    ``sample(z, generator)`` A draw of y, for ``Model.simulate``.
    ======================== ==========================================================================
    """

    iterative_prox = False
    """Whether ``prox`` costs many gradients, so that engines should avoid it."""


class WithMoments(Likelihood, ABC):
    """A likelihood that brings its own formulas for message passing."""

    @abstractmethod
    def channel(self, y: Tensor) -> Channel:
        """Collect the likelihood's current values for message passing.

        Returns:
            Its formulas for the observation ``y``, in the precision and on the device of that.
        """

    def moments(self, mean: Tensor, variance: Value, y: Tensor) -> Moments:
        """Combine the likelihood of ``y`` with the message N(mean, variance) on z, entry by entry.

        Returns:
            The posterior ``mean``, ``var`` and ``log_evidence`` of z, each with the shape to which the arguments
            broadcast.
        """
        return self.channel(y).checked_moments(mean, variance)


def total_energy(
    likelihood: Any, z: Tensor, y: Tensor, ndim: int, dtype: torch.dtype | None = None
) -> Tensor:
    """The energy of each problem of ``ndim`` axes, whether ``likelihood`` gives it by entry or has reduced it."""
    energy = likelihood.energy(z, y)
    if checks.broadcasts_to(z.shape, energy.shape):
        return event_sum(energy, ndim, dtype)
    z, y = torch.broadcast_tensors(z, y)
    batch = z.shape[: z.ndim - ndim]
    if energy.shape not in (
        batch,
        (*batch, *(1,) * ndim),
    ):  # it has mixed the problems, so each is taken alone
        each = [part.reshape(-1, *part.shape[len(batch) :]) for part in (z, y)]
        try:
            energy = torch.vmap(likelihood.energy)(*each)
        except (RuntimeError, TypeError):  # code that it cannot trace
            energy = torch.stack([likelihood.energy(*pair) for pair in zip(*each, strict=True)])
    return energy.reshape(*batch, -1).sum(-1, dtype=dtype)


def newton_root(residual: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, num_steps: int) -> Tensor:
    """The root of a function that returns its value and slope.

    Only the last two steps carry gradients. Each step doubles the number of right terms in the root's Taylor series,
    so those two make its derivatives exact up to the third.
    """
    root = start
    for index in range(num_steps):
        if index <= num_steps - 2:
            root = root.detach()
        value, slope = residual(root)
        root = root - value / slope
    return root


def require_real(name: str, y: Tensor) -> None:
    """Raise on complex observations."""
    if y.is_complex():
        raise ValueError(f"y must be real for a {name} likelihood")
