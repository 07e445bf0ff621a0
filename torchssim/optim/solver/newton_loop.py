"""The loop of :func:`solve` for proximal Newton steps."""

import numpy as np
import torch
from torch import Tensor

from ..._base.progress import Progress, Reporter
from ...model.objective import Objective
from ...operators import Matrix
from ..driver.penalty import Penalty
from ..newton.host import HostLikelihood, HostPenalty, fastest_order, host_matrix, of_problem
from ..newton.steps import ProximalNewton
from .outcome import Outcome
from .problem import prior_energy

_MAX_PROBLEMS = 64  # beyond this, the stochastic methods gain more from treating all problems at once
_PASSES_PER_STEP = 2  # one for the gradient, and one for the Hessian


def suits_newton(objective: Objective) -> bool:
    """Whether the problems are on the CPU, few, and made of terms whose second derivatives are known."""
    return (
        objective.zero.is_cpu
        and objective.batch_shape.numel() <= _MAX_PROBLEMS
        and HostLikelihood.supports(objective.data.function)
        and HostPenalty.supports(Penalty(objective.priors, objective.zero))
    )


def iterate_newton(
    objective: Objective, operator: Matrix, before: Outcome, goal: float, max_passes: int, reporter: Reporter
) -> Outcome:
    """Carry on from ``before`` with each problem that has not met the ``goal``."""
    shape = objective.zero.shape
    penalty = Penalty(objective.priors, objective.zero)
    x = before.point[0].clone()
    residual = before.residual.clone()
    counts = before.num_passes.clone()
    step = before.step.expand(shape).clone()
    energies = torch.zeros_like(residual, dtype=torch.float64)
    done = int(counts.max()) + 1
    running = {}
    matrix = None
    order = fastest_order(operator)
    columns = slice(None) if order is None else order
    original = slice(None) if order is None else np.argsort(order)
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then shortened
        for index in np.ndindex(*objective.batch_shape):
            if matrix is None or operator.matrix.ndim > 2:
                matrix = host_matrix(operator, objective.batch_shape, index, order)
            parts = HostLikelihood(objective, index), HostPenalty.of(penalty, shape, index).take(columns)
            method = ProximalNewton(matrix, *parts, of_problem(x, shape, index).numpy()[columns])
            energies[index] = method.data_energy()
            if not residual[index] <= goal:
                running[index] = method
                step[index] = torch.from_numpy(
                    1 / np.where(method.diagonal > 0, method.diagonal, 1)[original]
                )
    while running:
        is_last = done + _PASSES_PER_STEP > max_passes
        for index, method in list(running.items()):
            with np.errstate(all="ignore"):
                method.check()
                if method.residual <= goal:
                    method.step()  # it is known already, and gains digits
            x[index] = torch.from_numpy(method.x[original])
            residual[index] = method.residual
            counts[index] = done
            energies[index] = method.data_energy()
            if method.residual <= goal or method.has_stalled or is_last:
                del running[index]
            else:
                with np.errstate(all="ignore"):
                    method.step()
        reporter.advance(done)
        if reporter.has_callbacks:
            metrics = {"objective": energies + prior_energy(objective, x), "residual": residual.clone()}
            reporter.notify(Progress("solving", done, max_passes, x.clone(), metrics))
        done += _PASSES_PER_STEP
    return Outcome([x], residual, counts, step, "Newton")


def not_begun(start: Tensor) -> Outcome:
    """What :func:`iterate_newton` begins with if no method has run before it."""
    residual = torch.full_like(start[..., 0], torch.inf)
    return Outcome([start], residual, torch.zeros_like(residual, dtype=torch.long), start.new_ones(()), "")
