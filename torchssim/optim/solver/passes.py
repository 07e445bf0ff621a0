"""The methods of :func:`solve` that are written for linear models: no autograd, and one stored number per row."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._base.moved import former_names
from ..driver.base import shuffled
from ..rowwise.base import DataTerm
from ..rowwise.row_blocks import entries_per_row, split_rows
from .problem import Check, LinearProblem

_FEWEST_BLOCKS = 16
_MOST_BLOCKS = 64
_ENTRIES_PER_BLOCK = 10_000
MANY_BATCHES = 32
_EARLY_PASSES = 12
# A logistic slope is bounded, and its curvature falls at once, so a long first step is safe.
_LOGISTIC_WARM_UP_SCALE = 3
_POWER_ITERATIONS = 6


class Passes(ABC):
    """A method at work on a problem.

    Attributes:
        x: Its current answer.
        accelerated: Per problem, whether passes are extrapolated. That pays only where they make slow progress.
        descends: Whether a rising objective means that its step is too long.
    """

    x: Tensor
    descends = True

    def __init__(self, problem: LinearProblem, start: Tensor, generator: torch.Generator | None) -> None:
        self.problem = problem
        self.x = start.clone()
        self.generator = generator
        self._move = torch.zeros_like(start)
        self._momentum_age = torch.zeros_like(start[..., :1])
        self.accelerated = torch.zeros_like(self._momentum_age, dtype=torch.bool)

    @abstractmethod
    def run(self, num_passes: int, step_scale: Tensor) -> None:
        """Read the data that many times, with ``step_scale`` times the usual step."""

    def passes_until_check(self, done: int) -> int:
        """Checks grow rarer, so that they cost little and the run overshoots by little."""
        return max(2, done // 5)

    def warm_up(self, step_scale: Tensor) -> int:
        """Make a cheap start from far away, if the method has one; return how many passes that took."""
        return 0

    def remember(self, index: int, slope: Tensor) -> None:  # noqa: B027
        """Take note of the slopes that a check has computed for the rows of batch ``index``."""

    def checked(self, check: Check) -> None:  # noqa: B027
        """Take note of what a finished check has found at ``x``."""

    def restart(self, x: Tensor) -> None:
        """Carry on from ``x``. A check follows."""
        same = (x == self.x).all(-1, keepdim=True)
        self.x = x.clone()
        self._move = self._move.where(same, 0)
        self._momentum_age = self._momentum_age.where(same, 0)

    def _momentum(self) -> Tensor:
        """The share of the last pass's move that the next one starts with, as in Nesterov's method."""
        return (self._momentum_age - 1).relu() / (self._momentum_age + 2)

    def _end_pass(self, start: Tensor, end: Tensor) -> None:
        """Move to the ``end`` of a pass. The momentum is dropped if the pass had to work against it."""
        self._move = end - self.x
        self.x = end
        agrees = ((end - start) * self._move / self.problem.step).sum(-1, keepdim=True) > 0
        self._momentum_age = torch.where(agrees & self.accelerated, self._momentum_age + 1, 0)


class LinearSAGA(Passes):
    """SAGA. A row's gradient is its slope times the row, so the table holds only slopes. Each check renews it.

    With many batches, noise rather than curvature limits what a pass achieves. A pass then ends at the mean of its
    later iterates, unless progress has proved slow.
    """

    step_factor = 1.0

    def __init__(self, problem: LinearProblem, start: Tensor, generator: torch.Generator | None) -> None:
        super().__init__(problem, start, generator)
        self.slopes = [start.new_empty(0)] * len(problem.row_blocks)
        self._noisy = len(problem.row_blocks) >= MANY_BATCHES

    def remember(self, index: int, slope: Tensor) -> None:
        self.slopes[index] = slope

    def checked(self, check: Check) -> None:
        self.gradient = check.gradient
        self.duals = list(self.problem.duals)

    def run(self, num_passes: int, step_scale: Tensor) -> None:
        for _ in range(num_passes):
            self._steps(self._order(), step_scale, renews=True, weight=self._weight())

    def passes_until_check(self, done: int) -> int:
        return 1 if self._noisy and done < _EARLY_PASSES else super().passes_until_check(done)

    def warm_up(self, step_scale: Tensor) -> int:
        """A pass of plain stochastic steps. Slopes from far away would add noise, not remove it."""
        if not self._noisy:
            return 0
        self.slopes = [self.x.new_zeros(())] * len(self.slopes)
        self.gradient = torch.zeros_like(self.x)
        step_scale = (
            _LOGISTIC_WARM_UP_SCALE * step_scale if self.problem.data_terms[0].logistic else step_scale
        )
        self._steps(
            shuffled(len(self.slopes), self.generator), step_scale, renews=False, weight=len(self.slopes)
        )
        return 1

    def _order(self) -> list[int]:
        return shuffled(len(self.slopes), self.generator)

    def _weight(self) -> int:
        return len(self.slopes)

    def _steps(self, order: list[int], step_scale: Tensor, renews: bool, weight: int) -> None:
        """One step for each batch in ``order``.

        A step's gradient is the stored one plus ``weight`` times the change in that batch's gradient. If the method
        ``renews`` its table, the batch's slopes are then stored.
        """
        problem = self.problem
        gradient = self.gradient
        slopes = self.slopes
        start = x = torch.addcmul(self.x, self._momentum(), self._move)
        step = self.step_factor * step_scale * problem.step
        penalty = problem.penalty
        prox = problem.penalty.at(step, self.duals)
        tail = len(order) // 2 if self._noisy else 0
        total = torch.zeros_like(x)
        for left, index in zip(range(len(order), 0, -1), order, strict=True):
            block = problem.row_blocks[index]
            slope = problem.data_terms[index].slope(block.times(x))
            change = block.adjoint(slope - slopes[index])
            estimate = torch.add(gradient, change, alpha=weight)
            if penalty.explicit:
                estimate += penalty.gradient(x)
            x = prox(torch.addcmul(x, step, estimate, value=-1))
            if renews:
                slopes[index] = slope
                gradient += change
            if left <= tail:
                total += x - start  # the differences are small, and so is their rounding
        self._end_pass(start, torch.where(self.accelerated, x, start + total / tail) if tail else x)


class LinearSAG(LinearSAGA):
    """SAG, which needs its batches drawn independently."""

    step_factor = 0.5

    def _order(self) -> list[int]:
        count = len(self.slopes)
        device = "cpu" if self.generator is None else self.generator.device
        return torch.randint(count, (count,), generator=self.generator, device=device).tolist()

    def _weight(self) -> int:
        return 1


class LinearSVRG(LinearSAGA):
    """SVRG. The slopes at the snapshot are kept, so a step costs one gradient."""

    def run(self, num_passes: int, step_scale: Tensor) -> None:
        """Passes of steps alternate with snapshots. The checks before and after are snapshots too."""
        num_rounds = (num_passes + 1) // 2
        lengths = [1] * (num_rounds - 1) + [num_passes - 2 * (num_rounds - 1)]
        for turn, order in enumerate(self._rounds(lengths)):
            if turn:
                self._snapshot()
            self._steps(order, step_scale, renews=False, weight=self._weight())

    def _rounds(self, lengths: list[int]) -> list[list[int]]:
        return [[index for _ in range(length) for index in self._order()] for length in lengths]

    def _snapshot(self) -> None:
        self.gradient = torch.zeros_like(self.x)
        for index, (block, data_term) in enumerate(
            zip(self.problem.row_blocks, self.problem.data_terms, strict=True)
        ):
            self.slopes[index] = data_term.slope(block.times(self.x))
            self.gradient += block.adjoint(self.slopes[index])


class LinearS2GD(LinearSVRG):
    """S2GD: the snapshots fall at random places among the steps."""

    def _rounds(self, lengths: list[int]) -> list[list[int]]:
        order = [index for indices in super()._rounds(lengths) for index in indices]
        places = sorted(shuffled(len(order), self.generator)[: len(lengths) - 1])
        return [order[first:last] for first, last in zip([0, *places], [*places, None], strict=True)]


class BlockCoordinate(Passes):
    """Block-coordinate forward-backward. Hx is kept up to date, so a step reads only its block's columns."""

    def __init__(self, problem: LinearProblem, start: Tensor, generator: torch.Generator | None) -> None:
        super().__init__(problem, start, generator)
        count = int(problem.num_rows * entries_per_row(problem.operator) / _ENTRIES_PER_BLOCK)
        self.blocks = split_rows(
            problem.operator, min(max(count, _FEWEST_BLOCKS), _MOST_BLOCKS), start, transposed=True
        )
        self.data_term = DataTerm(problem.objective.data.function, problem.y)
        curvature = self.data_term.curvature()
        self.step = 1 / torch.where(problem.diagonal > 0, problem.diagonal, 1)
        for block in self.blocks:
            step = self.step[..., block.rows]
            step /= block.norm_square(step, curvature, _POWER_ITERATIONS).clamp_min(1)

    def checked(self, check: Check) -> None:
        """Rounding errors build up in the running products, so they are computed afresh."""
        both = torch.stack([self.x, self._move])
        self.z, self._z_move = sum(
            (block.adjoint(both[..., block.rows]) for block in self.blocks),
            torch.zeros_like(self.data_term.y),
        )

    def run(self, num_passes: int, step_scale: Tensor) -> None:
        step = step_scale * self.step
        prox = self.problem.penalty.at(step, [])
        for _ in range(num_passes):
            start = torch.addcmul(self.x, self._momentum(), self._move)
            x = start.clone()
            z = torch.addcmul(self.z, self._momentum(), self._z_move)
            for index in shuffled(len(self.blocks), self.generator):
                block = self.blocks[index]
                point = x.clone()
                point[..., block.rows] -= step[..., block.rows] * block.times(self.data_term.slope(z))
                moved = prox(point)[..., block.rows]
                z += block.adjoint(moved - x[..., block.rows])
                x[..., block.rows] = moved
            self._z_move = z - self.z
            self.z = z
            self._end_pass(start, x)


__getattr__ = former_names(__name__)
