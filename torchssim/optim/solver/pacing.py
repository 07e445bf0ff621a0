"""The loop of :func:`solve`: passes, checks between them, and a step that follows what the checks find."""

import torch
from torch import Tensor

from ..._base import checks
from ..._base.progress import Progress, Reporter
from ..._base.tensors import choose, eps
from .passes import Passes
from .problem import Check

_SLOW = 0.85  # where a pass leaves more of the residual than this, momentum sets in
_TRIAL_PASSES = 10
_GROWTH = 4
_WITH_MOMENTUM = 0.4  # of the flatness, as momentum amplifies noise
_EXPLOSION = 1e3


class _Pace:
    """Each problem's multiple of the usual step."""

    def __init__(self, first: Check) -> None:
        self.first = self.last = first
        self.value = torch.ones_like(first.residual)
        self._ceiling = torch.full_like(first.residual, torch.inf)

    def rose(self, check: Check) -> Tensor:
        """Whether the objective is higher than at the last check, beyond rounding."""
        return check.objective > self.last.objective + 4 * eps(self.value) * self.last.objective.abs()

    def judge(self, check: Check, descends: bool) -> tuple[Tensor, Tensor]:
        """Where the step was too long, and where by so much that the iterate is of no use."""
        lost = ~(check.violation <= _EXPLOSION * self.first.violation) | check.objective.isnan()
        too_long = lost | (self.rose(check) & (check.violation >= self.last.violation) & descends)
        return too_long, lost | (too_long & (check.objective > self.first.objective))

    def adapt(self, check: Check, too_long: Tensor, lost: Tensor, accelerated: Tensor) -> None:
        """A step may pass the usual one where the likelihood is flatter than its bound, but not one that failed."""
        self._ceiling = torch.where(too_long, 0.9 * self.value, 1.05 * self._ceiling)
        flatness = torch.where(accelerated, _WITH_MOMENTUM * check.flatness, check.flatness)
        allowed = self._ceiling.minimum(flatness.nan_to_num(1).clamp_min(1))
        grown = (_GROWTH * self.value).minimum(allowed)
        self.value, self.last = torch.where(too_long, self.value / torch.where(lost, 8, 2), grown), check


def iterate(
    passes: Passes, goal: float, max_passes: int, cold: bool, reporter: Reporter, gives_up: bool = False
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Each problem's best point with its duals, its residual, and its count of passes.

    Checks fall at fixed counts, and each problem has its own pace, so that none influences another. If it
    ``gives_up``, it leaves a problem on which progress has proved slow.
    """
    problem, done = passes.problem, 1
    check = problem.check(passes.x, passes.remember)
    passes.checked(check)
    pace, safe = _Pace(check), passes.x.clone()
    best, residual = [check.improved, *problem.duals], check.residual[..., 0]
    counts, lowest = torch.ones_like(residual, dtype=torch.long), check.objective[..., 0]
    _report(reporter, done, max_passes, passes.x, check)
    running = ~(residual <= goal)
    while done + 2 <= max_passes and (not checks.readable(running) or running.any()):
        warmed = length = passes.warm_up(pace.value) if cold and done == 1 else 0
        if not warmed:
            length = min(passes.passes_until_check(done), max_passes - done - 1)
            passes.run(length, pace.value)
        check, done = problem.check(passes.x, passes.remember), done + length + 1
        too_long, lost = pace.judge(check, passes.descends)
        if checks.readable(lost) and lost.any():
            passes.restart(torch.where(lost, safe, passes.x))
            check = problem.check(passes.x, passes.remember)
        passes.checked(check)
        left = (check.violation / pace.last.violation) ** (1 / (length + 1))
        passes.accelerated = (passes.accelerated | (left > _SLOW)) & ~(pace.rose(check) | lost)
        pace.adapt(check, too_long, lost, passes.accelerated)
        safe = torch.where(too_long, safe, passes.x)
        # Far from the mode the residual stays near 1, and only the objective tells points apart.
        better = running & ((check.residual[..., 0] <= residual) | (check.objective[..., 0] < lowest))
        lowest = lowest.minimum(check.objective[..., 0])
        best = [choose(better, *pair) for pair in zip([check.improved, *problem.duals], best, strict=True)]
        residual = torch.where(better, check.residual[..., 0], residual)
        counts = torch.where(running, done, counts)
        running = running & ~(residual <= goal)
        if gives_up and done >= _TRIAL_PASSES:
            running &= residual <= _SLOW ** (done - 1) * pace.first.residual[..., 0]
        _report(reporter, done, max_passes, passes.x, check)
        if not checks.readable(residual):
            break
    return best, residual, counts


def _report(reporter: Reporter, done: int, total: int, x: Tensor, check: Check) -> None:
    reporter.advance(done)
    if reporter.has_callbacks:
        metrics = {"objective": check.objective[..., 0], "residual": check.residual[..., 0]}
        reporter.notify(Progress("solving", done, total, x.clone(), metrics))
