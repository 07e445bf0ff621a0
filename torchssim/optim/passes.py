"""The methods of :func:`solve` that are written for linear models: no autograd, and one stored number per row."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .base import shuffled
from .linear import Check, LinearProblem
from .rows import Misfit
from .slabs import cut

_NUM_BLOCKS = 64
_POWER_ITERATIONS = 6


class Passes(ABC):
    """A method at work on a problem.

    Attributes:
        x: Its current answer.
        descends: Whether a rising objective means that its step is too long.
    """

    x: Tensor
    descends = True

    def __init__(self, problem: LinearProblem, start: Tensor, generator: torch.Generator | None) -> None:
        self.problem, self.x, self.generator = problem, start.clone(), generator

    @abstractmethod
    def run(self, num_passes: int, pace: Tensor) -> None:
        """Read the data that many times, with ``pace`` times the usual step."""

    def remember(self, index: int, slope: Tensor) -> None:  # noqa: B027
        """A check has found these slopes in a batch."""

    def checked(self, check: Check) -> None:  # noqa: B027
        """A check of ``x`` has ended."""

    def restart(self, x: Tensor) -> None:
        """Carry on from ``x``. A check follows."""
        self.x = x.clone()


class Table(Passes):
    """SAGA. A row's gradient is its slope times the row, so the table holds only slopes. Each check renews it."""

    step_factor = 1.0

    def __init__(self, problem: LinearProblem, start: Tensor, generator: torch.Generator | None) -> None:
        super().__init__(problem, start, generator)
        self.slopes = [start.new_empty(0)] * len(problem.slabs)

    def remember(self, index: int, slope: Tensor) -> None:
        self.slopes[index] = slope

    def checked(self, check: Check) -> None:
        self.gradient, self.duals = check.gradient, list(self.problem.duals)

    def run(self, num_passes: int, pace: Tensor) -> None:
        for _ in range(num_passes):
            self._steps(self._order(), pace, renews=True, weight=self._weight())

    def _order(self) -> list[int]:
        return shuffled(len(self.slopes), self.generator)

    def _weight(self) -> int:
        return len(self.slopes)

    def _steps(self, order: list[int], pace: Tensor, renews: bool, weight: int) -> None:
        problem, x, gradient, slopes = self.problem, self.x, self.gradient, self.slopes
        step = self.step_factor * pace * problem.step
        penalty, prox = problem.penalty, problem.penalty.at(step, self.duals)
        for index in order:
            slab = problem.slabs[index]
            slope = problem.misfits[index].slope(slab.times(x))
            change = slab.adjoint(slope - slopes[index])
            estimate = torch.add(gradient, change, alpha=weight)
            if penalty.explicit:
                estimate += penalty.gradient(x)
            x = prox(torch.addcmul(x, step, estimate, value=-1))
            if renews:
                slopes[index] = slope
                gradient += change
        self.x = x


class AverageTable(Table):
    """SAG, which needs its batches drawn independently."""

    step_factor = 0.5

    def _order(self) -> list[int]:
        count, device = len(self.slopes), "cpu" if self.generator is None else self.generator.device
        return torch.randint(count, (count,), generator=self.generator, device=device).tolist()

    def _weight(self) -> int:
        return 1


class Snapshots(Table):
    """SVRG. The slopes at the snapshot are kept, so a step costs one gradient."""

    def run(self, num_passes: int, pace: Tensor) -> None:
        """Passes of steps alternate with snapshots. The checks before and after are snapshots too."""
        num_rounds = (num_passes + 1) // 2
        lengths = [1] * (num_rounds - 1) + [num_passes - 2 * (num_rounds - 1)]
        for turn, order in enumerate(self._rounds(lengths)):
            if turn:
                self._snapshot()
            self._steps(order, pace, renews=False, weight=self._weight())

    def _rounds(self, lengths: list[int]) -> list[list[int]]:
        return [[index for _ in range(length) for index in self._order()] for length in lengths]

    def _snapshot(self) -> None:
        self.gradient = torch.zeros_like(self.x)
        for index, (slab, misfit) in enumerate(zip(self.problem.slabs, self.problem.misfits, strict=True)):
            self.slopes[index] = misfit.slope(slab.times(self.x))
            self.gradient += slab.adjoint(self.slopes[index])


class RandomSnapshots(Snapshots):
    """S2GD: the snapshots fall at random places among the steps."""

    def _rounds(self, lengths: list[int]) -> list[list[int]]:
        order = [index for indices in super()._rounds(lengths) for index in indices]
        places = sorted(shuffled(len(order), self.generator)[: len(lengths) - 1])
        return [order[first:last] for first, last in zip([0, *places], [*places, None], strict=True)]


class Columns(Passes):
    """Block-coordinate forward-backward. Hx is kept up to date, so a step reads only its block's columns."""

    def __init__(self, problem: LinearProblem, start: Tensor, generator: torch.Generator | None) -> None:
        super().__init__(problem, start, generator)
        self.blocks = cut(problem.operator, _NUM_BLOCKS, start, transposed=True)
        self.misfit = Misfit(problem.objective.data.function, problem.y)
        self.z, curvature = torch.zeros_like(problem.y), self.misfit.curvature()
        self.step = 1 / torch.where(problem.diagonal > 0, problem.diagonal, 1)
        for block in self.blocks:
            step = self.step[..., block.rows]
            step /= block.norm_square(step, curvature, _POWER_ITERATIONS).clamp_min(1)

    def checked(self, check: Check) -> None:
        self.z.zero_()
        for block in self.blocks:
            self.z += block.adjoint(self.x[..., block.rows])

    def run(self, num_passes: int, pace: Tensor) -> None:
        step, x = pace * self.step, self.x
        prox = self.problem.penalty.at(step, [])
        for _ in range(num_passes):
            for index in shuffled(len(self.blocks), self.generator):
                block, point = self.blocks[index], x.clone()
                point[..., block.rows] -= step[..., block.rows] * block.times(self.misfit.slope(self.z))
                moved = prox(point)[..., block.rows]
                self.z += block.adjoint(moved - x[..., block.rows])
                x[..., block.rows] = moved
