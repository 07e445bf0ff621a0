"""The problems of a batch, one by one, as NumPy and SciPy arrays."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ... import likelihoods
from ..._base.parameters import Parametrized
from ...model.objective import Objective
from ...operators import Matrix
from ...priors import L1, Box, NonNegative
from ..driver.penalty import Penalty
from ..driver.precision import widened
from ..rowwise.weights import WeightedLikelihood, unweighted
from .hessian import ENTRIES_IN_CACHE, Array
from .subproblem import Kinks

Index = tuple[int, ...]


class HostLikelihood:
    """The negative log-likelihood of one problem's rows, for the library's smooth and convex likelihoods.

    Attributes:
        bound: For each row, a bound on the second derivative or else a typical value; 0 where its weight is.
        cancelled: The size of the terms that cancel within the rows' energies, and so add to their rounding error.
    """

    def __init__(self, objective: Objective, index: Index) -> None:
        shape = objective.data.zero.shape
        self._likelihood = _of_problem(objective.data.function, shape, index)
        self._y = of_problem(objective.data.y, shape, index)
        is_poisson = type(unweighted(self._likelihood)) is likelihoods.Poisson
        bound = self._likelihood.stiffness(self._y) if is_poisson else self._likelihood.lipschitz(self._y)
        self.bound = bound.expand_as(self._y).numpy()
        self.cancelled = float(self.bound @ np.log(2 + self._y.numpy())) if is_poisson else 0.0

    @staticmethod
    def supports(likelihood: Any) -> bool:
        """Whether its second derivative is known. ``solve`` takes a Poisson likelihood only with the log link."""
        known = (likelihoods.Gaussian, likelihoods.Logistic, likelihoods.Probit, likelihoods.Poisson)
        return type(unweighted(likelihood)) in known

    def energies(self, z: Array) -> Array:
        """Each row's energy at z = Ax."""
        return self._likelihood.energy(torch.from_numpy(z), self._y).numpy()

    def slopes(self, z: Array) -> Array:
        """Each row's first derivative."""
        return self._likelihood.grad(torch.from_numpy(z), self._y).numpy()

    def curvatures(self, z: Array) -> Array:
        """Each row's second derivative."""
        plain = unweighted(self._likelihood)
        point = torch.from_numpy(z)
        # Under a canonical link, the Fisher information is the second derivative.
        is_canonical = type(plain) is not likelihoods.Probit
        curvature = plain.fisher(point) if is_canonical else plain._second_derivative(point, self._y)
        if plain is not self._likelihood:
            curvature = curvature * self._likelihood.sample_weight
        return curvature.expand_as(point).numpy()

    def recessions(self) -> Array:
        """For each row, the sign of the direction in which z lowers its energy for ever; 0 if there is none."""
        kind = type(unweighted(self._likelihood))
        y = self._y.numpy()
        if kind is likelihoods.Gaussian:
            return np.zeros_like(y)
        return np.where(y == 0, -1.0, 0.0) if kind is likelihoods.Poisson else 2 * y - 1


class HostPenalty(NamedTuple):
    """g(x) = Σ ridge·x²/2 − information·x, plus the kinks, plus a constant. Each array is ``(columns,)``."""

    ridge: Array
    information: Array
    kinks: Kinks

    @staticmethod
    def supports(penalty: Penalty) -> bool:
        """Whether ``penalty`` has that form."""
        simple = all(type(term.function) in (L1, Box, NonNegative) for term in penalty.rest)
        return penalty.entrywise and simple and not penalty.explicit

    @classmethod
    def of(cls, penalty: Penalty, shape: torch.Size, index: Index) -> "HostPenalty":
        """The penalty of the problem at ``index``, among those of this ``shape``."""

        def values(tensor: Tensor) -> Array:
            return of_problem(tensor, shape, index).numpy()

        l1 = np.zeros(shape[-1])
        lower = np.full(shape[-1], -math.inf)
        upper = np.full(shape[-1], math.inf)
        for prior in (term.function for term in penalty.rest):
            if type(prior) is L1:
                l1 = l1 + values(prior.weight)
            else:
                lower = np.maximum(lower, values(prior.lower))
                upper = np.minimum(upper, values(prior.upper))
        ridge = np.zeros(shape[-1]) if penalty.precision is None else values(penalty.precision)
        return cls(ridge, values(penalty.ridge_information), Kinks(l1, lower, upper))

    def take(self, columns: Array | slice) -> "HostPenalty":
        """The penalty on these columns."""
        return HostPenalty(self.ridge[columns], self.information[columns], self.kinks.take(columns))

    def change(self, x: Array, move: Array) -> float:
        """g(x + move) − g(x), within the bounds."""
        smooth = move @ (self.ridge * (x + move / 2) - self.information)
        return smooth + (self.kinks.l1 @ (np.abs(x + move) - np.abs(x)) if self.kinks.l1.any() else 0.0)


def fastest_order(operator: Matrix) -> Array | None:
    """A sparse matrix's columns by their number of entries. The processor then foresees where each one ends."""
    if operator.pattern is None:
        return None
    counts = np.diff(operator.pattern.column_starts.numpy(force=True), append=len(operator.matrix))
    return np.argsort(counts.clip(max=255).astype(np.uint8), kind="stable")


def host_matrix(operator: Matrix, batch_shape: torch.Size, index: Index, columns: Array | None = None) -> Any:
    """The matrix of the problem at ``index``, or those of its ``columns``: a float64 array, or compressed columns."""
    entries = operator.matrix.detach()
    pattern = operator.pattern
    if pattern is None:
        entries = entries.expand(*batch_shape, -1, -1)[index].cpu()
        return (entries if columns is None else entries[:, columns]).double().numpy()
    by_row = widened(entries).numpy(force=True)
    order = pattern.column_order.numpy(force=True)
    by_column = np.empty(len(order))
    for first in range(0, len(order), ENTRIES_IN_CACHE):
        run = slice(first, first + ENTRIES_IN_CACHE)
        by_column[run] = by_row.take(order[run])
    starts = torch.nn.functional.pad(pattern.column_starts, (0, 1), value=len(order))
    parts = (by_column, pattern.rows.numpy(force=True), starts.numpy(force=True))
    matrix = scipy.sparse.csc_array(parts, (*operator.output_shape, *operator.input_shape))
    return matrix if columns is None else matrix[:, columns]


def of_problem(value: Tensor, shape: torch.Size, index: Index) -> Tensor:
    """The part for the problem at ``index`` of a value that broadcasts to ``shape``, in float64 on the host."""
    return value.detach().expand(shape)[index].cpu().double()


def _of_problem(likelihood: Parametrized, shape: torch.Size, index: Index) -> Any:
    changes: dict[str, Any] = {
        name: of_problem(value, shape, index) for name, value in likelihood.named_values().items()
    }
    if isinstance(likelihood, WeightedLikelihood):
        changes["likelihood"] = _of_problem(likelihood.likelihood, shape, index)
    return likelihood.replace(**changes)
