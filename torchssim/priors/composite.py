"""Priors made of other priors."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._base.tensors import Value
from ..moments.base import Channel, Moments
from ..moments.inputs import Flat, Restrictable, Restricted
from ..moments.quadrature import Continuous, Numeric
from ..operators.base import Operator
from .base import Prior, as_step, problem_ndim
from .constraints import Box
from .separable import Separable
from .splitting.dual import Prox
from .splitting.terms import Term, batched, offers

Part = tuple[Any, Operator | None]


def parts_of(prior: Any, shape: tuple[int, ...]) -> list[Part]:
    """``prior`` on problems of ``shape``, as a sum of simple priors that each act on an operator's output."""
    return prior.parts(shape) if isinstance(prior, Composite) else [(prior, None)]


class Composite(Prior, ABC):
    """A prior that engines take apart, so as to treat each part in the way that suits it."""

    @abstractmethod
    def parts(self, shape: tuple[int, ...]) -> list[Part]:
        """This prior on problems of ``shape``, as a list of (simple prior, operator or ``None``) to sum."""

    def grad(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Differentiate g.

        Returns:
            Its gradient, or a subgradient, shaped like ``x``.
        """
        gradients = [term.gradient(x) for term in self._terms(x, self._ndim(x, event_ndim))]
        return sum(gradients[1:], gradients[0])

    def prox(self, x: Tensor, step: Value, event_ndim: int | None = None) -> Tensor:
        """Apply the proximal operator of step·g to each problem, by iterating to convergence.

        Engines do not call this: they run a fixed number of iterations, which compiles.

        Returns:
            The u that minimises step·g(u) + ½‖u − x‖², shaped like ``x``.
        """
        ndim = self._ndim(x, event_ndim)
        step = as_step(step, x)
        if step.shape[-ndim:].numel() > 1:
            raise ValueError(f"step must be the same throughout a problem, got shape {tuple(step.shape)}")
        terms = self._terms(x, ndim)
        if lacking := [term.name for term in terms if not term.has_prox]:
            raise ValueError(f"this prior has no prox, as {lacking[0]} has none")
        return Prox(terms).converged(x, step.reshape(step.shape[:-ndim]), ndim)

    def _ndim(self, x: Tensor, event_ndim: int | None) -> int:
        return problem_ndim(x, event_ndim)

    def _terms(self, x: Tensor, ndim: int) -> list[Term]:
        return [Term(*part, x, ndim) for part in self.parts(tuple(x.shape[x.ndim - ndim :]))]


class OnOperator(Composite):
    """g(x) = prior(operator(x)). The values of ``prior`` broadcast against the operator's output.

    The prox is exact for an orthogonal operator, and iterative for others.

    Example:
        >>> import torch, torchssim as ts
        >>> sparse_wavelets = OnOperator(ts.priors.L1(weight=2.0), ts.operators.Wavelet((1, 4, 4), "haar"))
        >>> sparse_wavelets.energy(torch.ones(1, 4, 4)).round()
        tensor(8.)
    """

    def __init__(self, prior: Any, operator: Operator) -> None:
        super().__init__()
        if not isinstance(operator, Operator):
            raise ValueError(f"operator must be a torchssim operator, got {type(operator).__name__}")
        self.prior = prior
        self.operator = operator

    def parts(self, shape: tuple[int, ...]) -> list[Part]:
        if shape != self.operator.input_shape:
            raise ValueError(
                f"the prior's operator takes shape {self.operator.input_shape}, but x has {shape}"
            )
        return [
            (prior, self.operator if outer is None else outer @ self.operator)
            for prior, outer in parts_of(self.prior, self.operator.output_shape)
        ]

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate g(x).

        Returns:
            One value for each problem, in the batch shape of ``x``; without ``event_ndim``, their sum.
        """
        energy = batched(self.prior, "energy", len(self.operator.output_shape))(self.operator(x))
        return energy.sum() if event_ndim is None else energy

    def _ndim(self, x: Tensor, event_ndim: int | None) -> int:
        return len(self.operator.input_shape) if event_ndim is None else event_ndim


class Sum(Composite):
    """The sum of the energies of several priors; also written ``first + second``."""

    def __init__(self, *priors: Any) -> None:
        super().__init__()
        if not priors:
            raise ValueError("priors must be one or more, got none")
        flat = [part for prior in priors for part in (prior.priors if isinstance(prior, Sum) else [prior])]
        self.priors: list[Any] = flat
        self.members = nn.ModuleDict({str(i): p for i, p in enumerate(flat) if isinstance(p, nn.Module)})

    def parts(self, shape: tuple[int, ...]) -> list[Part]:
        return [part for prior in self.priors for part in parts_of(prior, shape)]

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate g(x), the sum of the priors' energies.

        Returns:
            One value for each problem: the shape of ``x`` without its last ``event_ndim`` axes, or a scalar by default.
        """
        energies = [batched(prior, "energy", problem_ndim(x, event_ndim))(x) for prior in self.priors]
        return sum(energies[1:], energies[0])

    def moments(self, mean: Tensor, variance: Value) -> Moments:
        """Combine the prior with the message N(mean, variance), entry by entry.

        Returns:
            The posterior ``mean``, ``var`` and ``log_evidence``, each with the shape to which the arguments and the
            priors' values broadcast.
        """
        channel = joint_channel(self.priors, mean)
        if channel is None:
            raise ValueError(
                "a sum has moments only if its priors are densities on single entries, and boxes"
            )
        return channel.checked_moments(mean, variance)


def joint_channel(priors: Sequence[Any], x: Tensor) -> Channel | None:
    """The channel of the product of library priors on ``x``, if it has one."""
    if not all(isinstance(p, Separable) and type(p).moments is Separable.moments for p in priors):
        return None
    if not all(offers(prior, "moments") for prior in priors):
        return None
    if len(priors) == 1:
        return priors[0].channel(x)
    boxes = [prior.channel(x) for prior in priors if isinstance(prior, Box)]
    others = [prior.channel(x) for prior in priors if not isinstance(prior, Box)]
    everywhere = x.real.new_full((), math.inf)
    lower = functools.reduce(torch.maximum, [box.lower for box in boxes], -everywhere)
    upper = functools.reduce(torch.minimum, [box.upper for box in boxes], everywhere)
    if not others:
        return Flat(lower, upper)
    if len(others) == 1 and isinstance(others[0], Restrictable):
        return Restricted.of(others[0], lower, upper)
    densities = [other for other in others if isinstance(other, Continuous)]
    return Numeric.product(densities, lower, upper) if len(densities) == len(others) else None
