"""Which method runs on a problem."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.progress import Reporter
from ...model.objective import Objective
from ...operators import Matrix
from ..block.blocks import BlockForwardBackward
from ..finite_sum.saga import SAG, SAGA
from ..finite_sum.svrg import S2GD, SVRG
from ..rowwise.row_blocks import entries_per_row
from .optimizer_passes import OPTIMIZERS, OptimizerPasses
from .outcome import Outcome
from .passes import MANY_BATCHES, BlockCoordinate, LinearS2GD, LinearSAG, LinearSAGA, LinearSVRG, Passes
from .passes_loop import iterate
from .problem import LinearProblem

_LINEAR_FORMS: dict[type, type[Passes]] = {
    SAGA: LinearSAGA,
    SAG: LinearSAG,
    SVRG: LinearSVRG,
    S2GD: LinearS2GD,
}
METHODS = (*_LINEAR_FORMS, *OPTIMIZERS)

_MANY_ENTRIES = 2_000_000
_FEW_COLUMNS = 32  # forming the Hessian then costs about one pass
_PASSES_BEFORE_NEWTON = 40  # a well-conditioned problem needs about half as many


def run_method(
    method: type | None,
    objective: Objective,
    operator: Matrix,
    prior: Any,
    start: Tensor | None,
    *,
    goal: float,
    max_passes: int,
    batch_size: int | None,
    generator: torch.Generator | None,
    reporter: Callable[[str], Reporter],
) -> Outcome:
    """Run ``method`` or, without one, what suits the problem.

    That is Newton's method where it applies. On a large, tall matrix, stochastic passes come first, and it takes
    over if they are slow.
    """
    from .newton_loop import iterate_newton, not_begun, suits_newton  # these load SciPy

    is_cold = start is None
    start = objective.zero if start is None else start
    may_use_newton = method is None and batch_size is None and suits_newton(objective)
    if may_use_newton and not _is_large_and_tall(operator):
        with reporter("Newton") as reporting:
            return iterate_newton(objective, operator, not_begun(start), goal, max_passes, reporting)
    problem = LinearProblem(objective, operator, batch_size)
    method = method or _best_method(problem)
    passes = _passes(method, prior, problem, start, generator)
    hands_over = may_use_newton and max_passes > _PASSES_BEFORE_NEWTON
    with reporter(method.__name__) as reporting:
        budget = _PASSES_BEFORE_NEWTON if hands_over else max_passes
        found = iterate(passes, goal, budget, is_cold, reporting, gives_up=hands_over)
        outcome = Outcome(*found, problem.step, method.__name__)
        if hands_over and checks.readable(outcome.residual) and not (outcome.residual <= goal).all():
            return iterate_newton(objective, operator, outcome, goal, max_passes, reporting)
    return outcome


def _is_large_and_tall(operator: Matrix) -> bool:
    (num_rows,) = operator.output_shape
    (num_columns,) = operator.input_shape
    return _FEW_COLUMNS < num_columns < num_rows and num_rows * entries_per_row(operator) >= _MANY_ENTRIES


def _best_method(problem: LinearProblem) -> type:
    if problem.num_columns > problem.num_rows and _by_columns(problem):
        return BlockForwardBackward
    return SVRG if len(problem.row_blocks) >= MANY_BATCHES else SAGA


def _by_columns(problem: LinearProblem) -> bool:
    return problem.penalty.entrywise and not problem.penalty.explicit


def _passes(
    method: Any, prior: Any, problem: LinearProblem, start: Tensor, generator: torch.Generator | None
) -> Passes:
    for term in problem.objective.priors:
        if term.is_constraint and term.direct and term.has_prox:
            start = term.direct_prox(start, start.new_ones(()))
    if method in _LINEAR_FORMS:
        return _LINEAR_FORMS[method](problem, start, generator)
    if method is BlockForwardBackward and _by_columns(problem):
        return BlockCoordinate(problem, start, generator)
    if start.ndim > 1:
        raise ValueError(
            f"{method.__name__} solves one problem at a time here, but y has the batch axes "
            f"{tuple(start.shape[:-1])}; SAGA, SAG, SVRG and S2GD take batches"
        )
    return OptimizerPasses(method, prior, problem, start, generator)
