"""The mode of a linear model's posterior, by a stochastic method that sets itself up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import Engine, distrust
from ..._base.progress import Callback, Reporter
from ...likelihoods import Poisson
from ...linalg.fixed_point import attach_implicit_gradient
from ...model import Posterior, objective_of
from ...model.objective import Objective
from ...operators import Matrix, Operator
from ..block.blocks import BlockForwardBackward
from ..driver.penalty import Penalty
from ..finite_sum.saga import SAG, SAGA
from ..finite_sum.svrg import S2GD, SVRG
from .driven import DRIVEN, Driven
from .pacing import iterate
from .passes import MANY_BATCHES, AverageTable, Columns, Passes, RandomSnapshots, Snapshots, Table
from .problem import LinearProblem

_WRITTEN_OUT: dict[type, type[Passes]] = {
    SAGA: Table,
    SAG: AverageTable,
    SVRG: Snapshots,
    S2GD: RandomSnapshots,
}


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
    method: type | None = None,
    *,
    init: Tensor | None = None,
    tolerance: float | None = None,
    max_passes: int = 5000,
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
        method: An optimizer's class; by default ``SVRG`` for large data, ``SAGA`` for small, and
            ``BlockForwardBackward`` for more columns than rows. These, ``SAG`` and ``S2GD`` store one number per row,
            adapt to the scale of each column, and take batches of problems. The others run through their optimizer, on
            one problem. Online methods reach only a loose tolerance.
        init: The start; by default zero. ``SDCA`` has its own.
        tolerance: On the force that is left unbalanced, relative to the likelihood's. By default 1e-4 in float32 and
            1e-7 in float64. The gap in the objective falls as its square.
        max_passes: Where it gives up, with a ``ConvergenceWarning``.
        batch_size: The rows of a step; by default as many as fit the processor's cache.
        generator: Draws the order of the batches; by default the global generator.
        callbacks: Each gets a ``Progress`` at each check, with ``objective`` and ``residual``.
        progress: Whether to show a bar; by default for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Matrix(torch.eye(3)), ts.likelihoods.Gaussian(), ts.priors.L1(weight=1.0))
        >>> solve(model(torch.tensor([3.0, 0.5, -2.0])), SAGA).mode.round(decimals=3)
        tensor([ 2.,  0., -1.])
    """
    if method is not None and not any(method is known for known in (*_WRITTEN_OUT, *DRIVEN)):
        names = ", ".join(sorted(known.__name__ for known in (*_WRITTEN_OUT, *DRIVEN)))
        raise ValueError(f"method must be one of the classes {names} of torchssim.optim; got {method!r}")
    tolerance = None if tolerance is None else checks.positive("tolerance", tolerance)
    batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
    max_passes = checks.count("max_passes", max_passes)

    def work() -> Solution:
        objective = _outline(posterior)
        assert isinstance(posterior.operator, Matrix)
        zero = objective.zero
        start = zero if init is None else checks.as_start("init", init, zero).detach().expand_as(zero)
        goal = tolerance or (1e-7 if zero.dtype == torch.float64 else 1e-4)
        with torch.no_grad():
            problem = LinearProblem(objective, posterior.operator, batch_size)
            chosen = method or _best_method(problem)
            passes = _passes(chosen, posterior.prior, problem, start, generator)
            with Reporter(chosen.__name__, max_passes, progress, callbacks) as reporter:
                point, residual, num_passes = iterate(passes, goal, max_passes, init is None, reporter)
        if checks.readable(residual) and not (residual <= goal).all():
            distrust(
                f"{chosen.__name__} did not reach the tolerance. Raise max_passes, centre the columns, use float64, "
                "or strengthen the prior; without one, labels that a plane separates have no mode."
            )
        parts = (posterior.operator, posterior.likelihood, posterior.prior)
        if torch.is_grad_enabled() and (posterior.y.requires_grad or not all(map(_is_constant, parts))):
            point = _with_gradient(objective_of(posterior), problem.step, point)
        return Solution(point[0], residual <= goal, residual, num_passes)

    return Engine._isolated(work)


class _Zeros(Operator):
    """Has the shapes of a matrix. Setting an objective up on it spares two passes over the data."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.input_shape, matrix.output_shape)
        self.batch_shape = matrix.matrix.shape[:-2]

    def _forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], *self.output_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(self.batch_shape, y.shape[:-1]) if self.batch_shape else y.shape[:-1]
        return y.new_zeros(*batch, *self.input_shape)


def _outline(posterior: Posterior) -> Objective:
    """The terms of ``posterior`` without its matrix. Raises unless ``solve`` can treat them."""
    if not isinstance(posterior, Posterior):
        return objective_of(posterior)  # which says what is wrong
    matrix, advice = posterior.operator, "layers.FISTA, layers.PrimalDual and layers.ADMM take more"
    if not isinstance(matrix, Matrix):
        raise ValueError(
            f"solve needs the rows of an operators.Matrix, got {type(matrix).__name__}; {advice}"
        )
    if matrix.matrix.is_complex() or posterior.y.is_complex():
        raise ValueError(f"solve needs a real matrix and a real y; {advice}")
    matrix.check_parameters()
    objective = Objective(_Zeros(matrix), posterior.likelihood, posterior.prior, posterior.y)
    data = objective.data
    if objective.needs:
        reason = next(iter(objective.needs.values()))
        raise ValueError(f"solve cannot find this mode: {reason}. Use a sampler, or message passing.")
    if not (data.smooth or (isinstance(data.function, Poisson) and data.function.link == "log")):
        raise ValueError(f"solve needs a smooth likelihood, which {data.name} is not; {advice}")
    return objective


def _best_method(problem: LinearProblem) -> type:
    if problem.num_columns > problem.num_rows and _by_columns(problem):
        return BlockForwardBackward
    return SVRG if len(problem.slabs) >= MANY_BATCHES else SAGA


def _by_columns(problem: LinearProblem) -> bool:
    return problem.penalty.entrywise and not problem.penalty.explicit


def _passes(
    method: Any, prior: Any, problem: LinearProblem, start: Tensor, generator: torch.Generator | None
) -> Passes:
    for term in problem.objective.priors:
        if term.is_constraint and term.direct and term.has_prox:
            start = term.direct_prox(start, start.new_ones(()))
    if method in _WRITTEN_OUT:
        return _WRITTEN_OUT[method](problem, start, generator)
    if method is BlockForwardBackward and _by_columns(problem):
        return Columns(problem, start, generator)
    if start.ndim > 1:
        raise ValueError(
            f"{method.__name__} solves one problem at a time here, but y has the batch axes "
            f"{tuple(start.shape[:-1])}; SAGA, SAG, SVRG and S2GD take batches"
        )
    return Driven(method, prior, problem, start, generator)


def _with_gradient(objective: Objective, step: Tensor, point: list[Tensor]) -> list[Tensor]:
    """The mode as the fixed point of a forward-backward step, together with the duals of an iterative prox."""
    penalty, data = Penalty(objective.priors, objective.zero), objective.data

    def forward_backward(state: Sequence[Tensor]) -> list[Tensor]:
        x, *duals = state
        x, duals = penalty.prox(x - step * (data.gradient(x) + penalty.gradient(x)), step, duals)
        return [x, *duals]

    return attach_implicit_gradient(forward_backward, point, point[0].ndim - 1)


def _is_constant(part: Any) -> bool:
    """Whether no gradient can reach ``part``. Users' own code may read anything."""
    if not isinstance(part, torch.nn.Module) or not all(map(_is_constant, getattr(part, "priors", ()))):
        return False
    own = all(
        type(module).__module__.startswith(("torchssim.", "torch.nn.modules.container"))
        and not any(callable(value) for value in vars(module).values())
        for module in part.modules()
    )
    return own and not any(tensor.requires_grad for tensor in (*part.parameters(), *part.buffers()))
