"""The loop of :func:`solve` for the stochastic methods: passes over the data, with a full check between them."""

import torch
from torch import Tensor

from ..._base import checks
from ..._base.progress import Progress, Reporter
from ..._base.tensors import choose, eps
from .passes import Passes
from .problem import Check

_SLOW_RATE = 0.85  # where a pass leaves more of the residual than this, momentum sets in
_TRIAL_PASSES = 10
_MAX_GROWTH = 4
_SHARE_WITH_MOMENTUM = 0.4  # of the flatness, as momentum amplifies noise
_DIVERGENCE_FACTOR = 1e3


class _StepControl:
    """Shortens a step that has proved too long, and lengthens one where the likelihood is flat.

    Attributes:
        scale: Each problem's multiple of the usual step, ``(*batch, 1)``.
        first: The check at the start.
        last: The latest check to which the scale has been adapted.
    """

    def __init__(self, first: Check) -> None:
        self.first = first
        self.last = first
        self.scale = torch.ones_like(first.residual)
        self._ceiling = torch.full_like(first.residual, torch.inf)

    def objective_rose(self, check: Check) -> Tensor:
        """Whether the objective is higher than at the last check, beyond rounding."""
        return check.objective > self.last.objective + 4 * eps(self.scale) * self.last.objective.abs()

    def find_failures(self, check: Check, descends: bool) -> tuple[Tensor, Tensor]:
        """Compare ``check`` with the earlier ones. Only a method that ``descends`` must lower the objective.

        Returns:
            Two masks, ``(*batch, 1)``: where the step was too long, and where the iterate has diverged.
        """
        exploded = ~(check.violation <= _DIVERGENCE_FACTOR * self.first.violation) | check.objective.isnan()
        worsened = self.objective_rose(check) & (check.violation >= self.last.violation) & descends
        too_long = exploded | worsened
        diverged = exploded | (worsened & (check.objective > self.first.objective))
        return too_long, diverged

    def adapt(self, check: Check, too_long: Tensor, diverged: Tensor, accelerated: Tensor) -> None:
        """Set the next scale. It may exceed 1 where the likelihood is flat, but stays below one that has failed."""
        self._ceiling = torch.where(too_long, 0.9 * self.scale, 1.05 * self._ceiling)
        flatness = torch.where(accelerated, _SHARE_WITH_MOMENTUM * check.flatness, check.flatness)
        allowed = self._ceiling.minimum(flatness.nan_to_num(1).clamp_min(1))
        longer = (_MAX_GROWTH * self.scale).minimum(allowed)
        shorter = self.scale / torch.where(diverged, 8, 2)
        self.scale = torch.where(too_long, shorter, longer)
        self.last = check


def iterate(
    passes: Passes, goal: float, max_passes: int, cold: bool, reporter: Reporter, gives_up: bool = False
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Run a method until each problem's residual meets the ``goal``.

    Checks fall at fixed counts, and each problem has its own step, so that none influences another.

    Args:
        passes: The method, at its start.
        goal: The tolerance on the residual.
        max_passes: The budget, in which a check counts as one pass.
        cold: Whether the start is the default one, and so probably far from the mode.
        reporter: Shows the progress.
        gives_up: Whether to leave a problem on which progress has proved slow.

    Returns:
        Each problem's best point, ``(*batch, columns)``, in a list with its duals; the residual there, ``(*batch)``;
        and the count of passes, ``(*batch)``.
    """
    problem = passes.problem
    check = problem.check(passes.x, passes.remember)
    passes.checked(check)
    done = 1
    control = _StepControl(check)
    fallback = passes.x.clone()  # the last iterate that a good step led to
    best = [check.improved, *problem.duals]
    residual = check.residual[..., 0]
    lowest_objective = check.objective[..., 0]
    counts = torch.ones_like(residual, dtype=torch.long)
    running = ~(residual <= goal)
    _report(reporter, done, max_passes, passes.x, check)

    while done + 2 <= max_passes and (not checks.readable(running) or running.any()):
        # Some passes, and then a check.
        length = passes.warm_up(control.scale) if cold and done == 1 else 0
        if not length:
            length = min(passes.passes_until_check(done), max_passes - done - 1)
            passes.run(length, control.scale)
        check = problem.check(passes.x, passes.remember)
        done += length + 1

        # Undo a divergence, and choose the next step and momentum.
        too_long, diverged = control.find_failures(check, passes.descends)
        if checks.readable(diverged) and diverged.any():
            passes.restart(torch.where(diverged, fallback, passes.x))
            check = problem.check(passes.x, passes.remember)
        passes.checked(check)
        rate = (check.violation / control.last.violation) ** (1 / (length + 1))
        has_failed = control.objective_rose(check) | diverged
        passes.accelerated = (passes.accelerated | (rate > _SLOW_RATE)) & ~has_failed
        control.adapt(check, too_long, diverged, passes.accelerated)
        fallback = torch.where(too_long, fallback, passes.x)

        # Keep the best point. Far from the mode the residual stays near 1, and only the objective tells points apart.
        new_residual = check.residual[..., 0]
        new_objective = check.objective[..., 0]
        better = running & ((new_residual <= residual) | (new_objective < lowest_objective))
        lowest_objective = lowest_objective.minimum(new_objective)
        best = [choose(better, *pair) for pair in zip([check.improved, *problem.duals], best, strict=True)]
        residual = torch.where(better, new_residual, residual)
        counts = torch.where(running, done, counts)

        running = running & ~(residual <= goal)
        if gives_up and done >= _TRIAL_PASSES:
            running &= residual <= _SLOW_RATE ** (done - 1) * control.first.residual[..., 0]
        _report(reporter, done, max_passes, passes.x, check)
        if not checks.readable(residual):
            break
    return best, residual, counts


def _report(reporter: Reporter, done: int, total: int, x: Tensor, check: Check) -> None:
    reporter.advance(done)
    if reporter.has_callbacks:
        metrics = {"objective": check.objective[..., 0], "residual": check.residual[..., 0]}
        reporter.notify(Progress("solving", done, total, x.clone(), metrics))
