"""A linear model's posterior, arranged for passes over its rows."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.tensors import divide, eps, event_norm, like, tiny
from ...model.objective import Objective
from ...operators import Matrix
from ..driver.penalty import Penalty
from ..rowwise.base import DataTerm
from ..rowwise.row_blocks import entries_per_row, split_rows

# A batch of this many entries stays in the cache between its two products, and outweighs the cost of the calls.
_ENTRIES_PER_BATCH = 300_000
_MIN_BATCHES = 16
_POWER_ITERATIONS = 6
_CHECK_ITERATIONS = 30
_MAX_ROUNDING_ALLOWANCE = 3e-4


class Check(NamedTuple):
    """What a full pass finds at x. The numbers are per problem, with a last axis of size 1."""

    improved: Tensor
    """x after one forward-backward step, which has the zeros and obeys the constraints."""
    residual: Tensor
    """The violation of the optimality conditions, relative to the size of the likelihood's gradient."""
    violation: Tensor
    """The residual before it is made relative."""
    objective: Tensor
    """The objective at x, without constraints and terms that have no energy."""
    gradient: Tensor
    """The gradient of the negative log-likelihood, ``(*batch, columns)``."""
    flatness: Tensor
    """How many times the likelihood's curvature is below its bound."""


def prior_energy(objective: Objective, x: Tensor) -> Tensor | float:
    """g(x) per problem, without constraints and terms that have no energy."""
    terms = [term for term in objective.priors if term.has_energy and not term.is_constraint]
    return sum((term.energy(term.apply(x)) for term in terms), 0.0)


class LinearProblem:
    """Σ −log p(yᵢ | hᵢᵀx) + g(x), in batches of consecutive rows. Use it without gradients.

    Attributes:
        step: For each entry of x, 1 / the curvature of a batch's estimate of the objective. Where the penalty allows
            it, entries differ, so that the scale of a column does not matter.
        duals: The dual variables of the penalty's prox at the last check.
        row_blocks: The matrix, with one block for each batch.
        data_terms: The negative log-likelihood of each batch's rows.
        diagonal: Each column's curvature, from the likelihood's bound: ``(*batch, columns)``.
    """

    def __init__(self, objective: Objective, operator: Matrix, batch_size: int | None) -> None:
        self.objective = objective
        self.operator = operator
        self.zero = objective.zero
        self.num_rows = operator.output_shape[0]
        self.num_columns = operator.input_shape[0]
        if batch_size is None:
            size = max(_ENTRIES_PER_BATCH, 8 * self.num_columns) / entries_per_row(operator)
            batch_size = max(1, min(int(size), self.num_rows // _MIN_BATCHES))
        self.row_blocks = split_rows(operator, -(-self.num_rows // batch_size), self.zero)
        self.y = objective.data.y.expand(*self.zero.shape[:-1], -1)
        self.data_terms = [DataTerm(objective.data.function, self.y, block.rows) for block in self.row_blocks]
        self.penalty = Penalty(objective.priors, self.zero)
        self.duals = self.penalty.zeros()
        self._curvatures = [data_term.curvature() for data_term in self.data_terms]
        self._inverse_curvatures = [divide(each.new_ones(()), each) for each in self._curvatures]
        # A row whose weight is zero does not count.
        self._num_counted = sum((each > 0).sum(-1, keepdim=True) for each in self._curvatures)
        self._measure_columns()
        self._first_force: Tensor | None = None

    def _measure_columns(self) -> None:
        """One pass for each column's curvature: in all, and in the batch where it is largest."""
        self.diagonal = torch.zeros_like(self.zero)
        peak = torch.zeros_like(self.zero)
        loads = []
        for block, curvature in zip(self.row_blocks, self._curvatures, strict=True):
            squares = block.squared().adjoint(curvature)
            self.diagonal += squares
            torch.maximum(peak, squares, out=peak)
            loads.append(squares.sum(-1))
        # Each problem's heaviest batch stands for the worst one. The driver shortens the step if that was wrong.
        self._heaviest = torch.stack(loads, -1).argmax(-1, keepdim=True)
        typical = peak.mean(-1, keepdim=True)
        typical = torch.where(typical > 0, typical, 1)
        metric = 1 / (torch.where(peak > 0, peak, typical) if self.penalty.entrywise else typical)
        self.step = self.step_in(metric)

    def step_in(self, metric: Tensor) -> Tensor:
        """The multiple of ``metric`` that is 1 / the curvature of a batch's estimate of the smooth terms."""
        count = len(self.row_blocks)
        right = metric.expand_as(self.zero)
        largest = torch.zeros_like(self.zero[..., :1])
        heaviest = [] if self._heaviest.is_meta else self._heaviest.unique().tolist()
        for index in {0, count - 1, *heaviest}:
            found = count * self.row_blocks[index].norm_square(
                self._curvatures[index], right, _POWER_ITERATIONS
            )
            counts = (self._heaviest == index) | (index in (0, count - 1))
            largest = torch.where(counts, largest.maximum(found), largest)
        for term in self.penalty.explicit:
            bound = term.stiffness if term.lipschitz is None else term.lipschitz
            largest = largest + (bound * term.norm_square)[..., None] * metric.amax(-1, keepdim=True)
        return metric / torch.where(largest > 0, largest, 1)

    @functools.cached_property
    def full_curvature(self) -> Tensor:
        """The largest curvature of the whole likelihood, by the power method."""
        (whole,) = split_rows(self.operator, 1, self.zero)
        return whole.norm_square(
            torch.cat(self._curvatures, -1), torch.ones_like(self.zero), 2 * _POWER_ITERATIONS
        )

    def batch_gradient(self, x: Tensor, index: int) -> Tensor:
        """The gradient at ``x`` of the summed loss of batch ``index``."""
        block = self.row_blocks[index]
        return block.adjoint(self.data_terms[index].slope(block.times(x)))

    def check(self, x: Tensor, remember: Callable[[int, Tensor], object]) -> Check:
        """One full pass, which gives ``remember`` each batch's slopes."""
        gradient = torch.zeros_like(x)
        sums = x.new_zeros(3, *x.shape[:-1], dtype=torch.float64)
        for index, (block, data_term) in enumerate(zip(self.row_blocks, self.data_terms, strict=True)):
            z = block.times(x)
            slope = data_term.slope(z)
            inverse_bound = self._inverse_curvatures[index]
            gradient += block.adjoint(slope)
            remember(index, slope)
            parts = (
                data_term.energy(z),
                slope.square() * inverse_bound,
                data_term.local_curvature(z, slope) * inverse_bound,
            )
            sums += torch.stack(parts).sum(-1, dtype=torch.float64)
        objective = sums[0] + prior_energy(self.objective, x)
        improved, violation = self._forward_backward(x, gradient)
        residual = self._relative(violation, x, gradient, like(sums[1, ..., None], x))
        flatness = like(self._num_counted / sums[2, ..., None], x)
        return Check(improved, residual, violation, objective[..., None], gradient, flatness)

    def _forward_backward(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The step's result, and its length as a force. An iterative prox adds how far its duals still move."""
        point = x - self.step * (gradient + self.penalty.gradient(x))
        moved, duals = self.penalty.prox(point, self.step, self.duals, _CHECK_ITERATIONS)
        unsettled = torch.zeros_like(x[..., :1])
        if duals:
            moved, newer = self.penalty.prox(point, self.step, duals)
            for old, new, gain in zip(duals, newer, self.penalty.dual_gains(), strict=True):
                unsettled += (gain * event_norm(new - old, new.ndim - x.ndim + 1))[..., None]
            self.duals = [dual.nan_to_num(0, 0, 0) for dual in newer]
        return moved, self._size((moved - x) / self.step) + unsettled * self._units.amax(-1, keepdim=True)

    def _relative(self, violation: Tensor, x: Tensor, gradient: Tensor, scatter: Tensor) -> Tensor:
        """Take from ``violation`` what rounding explains, and divide it by the gradients that must cancel.

        Those are the likelihood's, and what its rows would add up to with random signs. So without a penalty, a
        residual of 1 is an error of about one standard error.
        """
        force = self._size(gradient)
        if self._first_force is None:
            self._first_force = force + self._size(x * self.diagonal)
        noise = (scatter / self._num_counted).sqrt() * self._size(self.diagonal.sqrt())
        scale = force + noise + eps(x) ** 0.5 * self._first_force
        # Rounding excuses an imbalance only while that is too small to matter, or the data are fitted exactly.
        negligible = _MAX_ROUNDING_ALLOWANCE * scale + 20 * eps(x) * self._first_force
        allowance = (eps(x) * self._size(x / self.step)).minimum(negligible)
        return ((violation - allowance).relu() / (scale + tiny(x))).nan_to_num(torch.inf, torch.inf)

    def _size(self, force: Tensor) -> Tensor:
        return (force * self._units).norm(dim=-1, keepdim=True)

    @functools.cached_property
    def _units(self) -> Tensor:
        """What makes the forces on all columns comparable. An empty column counts as a typical one."""
        typical = self.diagonal.mean(-1, keepdim=True)
        return torch.where(self.diagonal > 0, self.diagonal, torch.where(typical > 0, typical, 1)).rsqrt()
