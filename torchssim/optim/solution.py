"""The mode of a linear model's posterior, by a stochastic method that sets itself up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import Engine, distrust
from .._base.progress import Callback, Progress, Reporter
from .._base.tensors import choose, eps
from ..likelihoods import Poisson
from ..linalg.fixed_point import attach_implicit_gradient
from ..model import Posterior, objective_of
from ..objective import Objective
from ..operators import Matrix
from .blocks import BlockForwardBackward
from .driven import DRIVEN, Driven
from .linear import Check, LinearProblem
from .passes import AverageTable, Columns, Passes, RandomSnapshots, Snapshots, Table
from .penalty import Penalty
from .saga import SAG, SAGA
from .svrg import S2GD, SVRG

_WRITTEN_OUT: dict[type, type[Passes]] = {
    SAGA: Table,
    SAG: AverageTable,
    SVRG: Snapshots,
    S2GD: RandomSnapshots,
}
_GROWTH = 1.5


@dataclass(frozen=True)
class Solution:
    """A maximum a posteriori estimate.

    Attributes:
        mode: ``(*batch, columns)``.
        converged: Per problem, whether the residual met the tolerance.
        residual: Per problem, the relative violation of the optimality conditions.
        num_passes: Per problem, how often the method and its checks read the data.
    """

    mode: Tensor
    converged: Tensor
    residual: Tensor
    num_passes: Tensor


def solve(
    posterior: Posterior,
    method: type = SAGA,
    *,
    init: Tensor | None = None,
    tolerance: float | None = None,
    max_passes: int = 2000,
    batch_size: int | None = None,
    generator: torch.Generator | None = None,
    callbacks: Iterable[Callback] = (),
    progress: bool | None = None,
) -> Solution:
    """The mode of a posterior whose operator is a real ``Matrix``, dense or sparse, and whose likelihood is smooth.

    It minimises the summed negative log-likelihood plus the prior's energy, and picks its own steps. The mode is
    differentiable, by the implicit function theorem, in y, the matrix and the values of the likelihood and the prior.

    Args:
        posterior: ``model(y)``.
        method: An optimizer's class. ``SAGA``, ``SAG``, ``SVRG``, ``S2GD`` and ``BlockForwardBackward`` store one number
            per row, adapt to the scale of each column, and take batches of problems. The others run through their
            optimizer, on one problem. Online methods reach only a loose tolerance.
        init: The start; by default zero. ``SDCA`` has its own.
        tolerance: On the force that is left unbalanced, relative to the likelihood's. By default 1e-4 in float32 and
            1e-7 in float64. The gap in the objective is about its square.
        max_passes: Where it gives up, with a ``ConvergenceWarning``.
        batch_size: The rows of a step; by default as many as fit the processor's cache.
        generator: Draws the order of the batches; by default the global generator.
        callbacks: Each gets a :class:`~torchssim.callbacks.Progress` at each check, with ``objective`` and ``residual``.
        progress: Whether to show a bar; by default for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Matrix(torch.eye(3)), ts.likelihoods.Gaussian(), ts.priors.L1(weight=1.0))
        >>> solve(model(torch.tensor([3.0, 0.5, -2.0])), SAGA).mode.round(decimals=3)
        tensor([ 2.,  0., -1.])
    """
    if not any(method is known for known in (*_WRITTEN_OUT, *DRIVEN)):
        names = ", ".join(sorted(known.__name__ for known in (*_WRITTEN_OUT, *DRIVEN)))
        raise ValueError(f"method must be one of the classes {names} of torchssim.optim; got {method!r}")
    tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    max_passes = checks.count("max_passes", max_passes)

    def work() -> Solution:
        objective = objective_of(posterior)
        _check_problem(objective, posterior.operator)
        assert isinstance(posterior.operator, Matrix)
        zero = objective.zero
        start = zero if init is None else checks.as_start("init", init, zero).detach().expand_as(zero)
        goal = tolerance or (1e-7 if zero.dtype == torch.float64 else 1e-4)
        with torch.no_grad(), Reporter(method.__name__, max_passes, progress, callbacks) as reporter:
            problem = LinearProblem(objective, posterior.operator, batch_size)
            passes = _passes(method, posterior.prior, problem, start, generator)
            (mode, *duals), residual, num_passes = _iterate(problem, passes, goal, max_passes, reporter)
        if checks.readable(residual) and not (residual <= goal).all():
            distrust(
                f"{method.__name__} did not reach the tolerance. Raise max_passes or the tolerance, centre the columns, "
                "or strengthen the prior; without one, labels that a plane separates have no mode."
            )
        if torch.is_grad_enabled():
            mode = _with_gradient(objective, problem.step, [mode, *duals])
        return Solution(mode, residual <= goal, residual, num_passes)

    return Engine._isolated(work)


def _check_problem(objective: Objective, operator: Any) -> None:
    data, advice = objective.data, "layers.FISTA, layers.PrimalDual and layers.ADMM take more"
    if not isinstance(operator, Matrix):
        raise ValueError(
            f"solve needs the rows of an operators.Matrix, got {type(operator).__name__}; {advice}"
        )
    if objective.zero.is_complex():
        raise ValueError(f"solve needs a real matrix and a real y; {advice}")
    if objective.needs:
        reason = next(iter(objective.needs.values()))
        raise ValueError(f"solve cannot find this mode: {reason}. Use a sampler, or message passing.")
    if not (data.smooth or (isinstance(data.function, Poisson) and data.function.link == "log")):
        raise ValueError(f"solve needs a smooth likelihood, which {data.name} is not; {advice}")


def _passes(
    method: Any, prior: Any, problem: LinearProblem, start: Tensor, generator: torch.Generator | None
) -> Passes:
    for term in problem.objective.priors:
        if term.is_constraint and term.direct and term.has_prox:
            start = term.direct_prox(start, start.new_ones(()))
    if method in _WRITTEN_OUT:
        return _WRITTEN_OUT[method](problem, start, generator)
    if method is BlockForwardBackward and problem.penalty.entrywise and not problem.penalty.explicit:
        return Columns(problem, start, generator)
    if start.ndim > 1:
        raise ValueError(
            f"{method.__name__} solves one problem at a time here, but y has the batch axes "
            f"{tuple(start.shape[:-1])}; SAGA, SAG, SVRG and S2GD take batches"
        )
    return Driven(method, prior, problem, start, generator)


def _iterate(
    problem: LinearProblem, passes: Passes, goal: float, max_passes: int, reporter: Reporter
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Each problem's best point with its duals, its residual, and its count of passes.

    Checks fall at fixed counts, and each problem has its own pace, so that none influences another.
    """
    first = last = problem.check(passes.x, passes.remember)
    passes.checked(last)
    safe, best, residual = passes.x.clone(), [last.improved, *problem.duals], last.residual[..., 0]
    pace, ceiling, done = torch.ones_like(last.residual), torch.full_like(last.residual, torch.inf), 1
    counts = torch.ones_like(residual, dtype=torch.long)
    _report(reporter, done, max_passes, passes.x, last)
    while done + 2 <= max_passes and not (checks.readable(residual) and (residual <= goal).all()):
        length = min(max(2, done // 4), max_passes - done - 1)
        passes.run(length, pace)
        check, done = problem.check(passes.x, passes.remember), done + length + 1
        # Far above the start, or NaN: the step was much too long. A mere rise with no gain in the residual: too long.
        lost = ~(check.violation <= 1e3 * first.violation) | check.objective.isnan()
        rose = check.objective > last.objective + 4 * eps(safe) * last.objective.abs()
        slower = lost | (rose & (check.violation >= last.violation) & passes.descends)
        lost |= slower & (check.objective > first.objective)
        if checks.readable(lost) and lost.any():
            passes.restart(torch.where(lost, safe, passes.x))
            check = problem.check(passes.x, passes.remember)
        passes.checked(check)
        ceiling = torch.where(slower, 0.9 * pace, ceiling * 1.05)
        allowed = ceiling.minimum((check.flatness / 2).nan_to_num(1).clamp_min(1))
        pace = torch.where(slower, pace / torch.where(lost, 4, 2), (_GROWTH * pace).minimum(allowed))
        safe, last = torch.where(slower, safe, passes.x), check
        running = ~(residual <= goal)
        better = running & (check.residual[..., 0] <= residual)
        best = [
            choose(better, new, old) for new, old in zip([check.improved, *problem.duals], best, strict=True)
        ]
        residual, counts = (
            torch.where(better, check.residual[..., 0], residual),
            torch.where(running, done, counts),
        )
        _report(reporter, done, max_passes, passes.x, check)
        if not checks.readable(residual):
            break
    return best, residual, counts


def _report(reporter: Reporter, done: int, total: int, x: Tensor, check: Check) -> None:
    reporter.advance(done)
    if reporter.has_callbacks:
        metrics = {"objective": check.objective[..., 0], "residual": check.residual[..., 0]}
        reporter.notify(Progress("solving", done, total, x.clone(), metrics))


def _with_gradient(objective: Objective, step: Tensor, point: list[Tensor]) -> Tensor:
    """The mode as the fixed point of a forward-backward step, together with the duals of an iterative prox."""
    penalty, data = Penalty(objective.priors, objective.zero), objective.data
    parts = [part for term in objective.terms for part in (term.function, term.operator) if part is not None]
    if not data.y.requires_grad and all(map(_is_constant, parts)):
        return point[0]  # which spares a pass

    def forward_backward(state: Sequence[Tensor]) -> list[Tensor]:
        x, *duals = state
        x, duals = penalty.prox(x - step * (data.gradient(x) + penalty.gradient(x)), step, duals)
        return [x, *duals]

    return attach_implicit_gradient(forward_backward, point, point[0].ndim - 1)[0]


def _is_constant(part: Any) -> bool:
    """Whether no gradient can reach ``part``. Users' own code may read anything."""
    if not isinstance(part, torch.nn.Module):
        return False
    own = all(
        type(module).__module__.startswith("torchssim.")
        and not any(callable(value) for value in vars(module).values())
        for module in part.modules()
    )
    return own and not any(tensor.requires_grad for tensor in (*part.parameters(), *part.buffers()))
