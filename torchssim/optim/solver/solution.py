"""The mode of a linear model's posterior, by a method that suits it and sets itself up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import Engine, warn_about_result
from ..._base.progress import Callback, Progress, Reporter
from ...likelihoods import Likelihood, Poisson
from ...linalg.fixed_point import attach_implicit_gradient
from ...model import Posterior, objective_of
from ...model.objective import Objective
from ...operators import Matrix, Operator
from ..driver.penalty import Penalty
from ..rowwise.weights import WeightedLikelihood
from .choice import METHODS, run_method
from .existence import lacks_a_mode
from .intercept import InterceptColumn
from .threads import blas_threads_for

_NO_MODE = (
    "There is no mode: the columns without a penalty separate the labels, or some of them, or the counts of zero, so "
    "the fit improves for ever as their weights grow. Give those columns a prior, such as priors.Gaussian."
)


@dataclass(frozen=True)
class Solution:
    """A maximum a posteriori estimate.

    Attributes:
        mode: ``(*batch, columns)``.
        converged: Per problem, whether there is a mode and the residual met the tolerance.
        residual: Per problem, the relative violation of the optimality conditions.
        num_passes: Per problem, how often the method and its checks read the data. A Newton step counts as two.
        intercept: Per problem; zero unless one was asked for.
        method: The name of the method that finished the run: ``"Newton"``, or an optimizer's.
    """

    mode: Tensor
    converged: Tensor
    residual: Tensor
    num_passes: Tensor
    intercept: Tensor = field(default_factory=lambda: torch.zeros(()))
    method: str = ""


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
    intercept: bool = False,
    sample_weight: Any = None,
) -> Solution:
    """Find the mode of a posterior with a smooth likelihood, whose operator is a real ``Matrix``, dense or sparse.

    It minimises the summed negative log-likelihood plus the prior's energy, and picks its own steps. The mode is
    differentiable, by the implicit function theorem, in y, the matrix and the values of the likelihood and the prior.

    Args:
        posterior: ``model(y)``.
        method: An optimizer's class. By default, proximal Newton steps on a working set of columns; for a large, tall
            matrix, ``SVRG`` or ``SAGA`` first. These two, ``SAG``, ``S2GD`` and ``BlockForwardBackward`` store one
            number per row, adapt to the scale of each column, and take batches of problems. The others run through
            their optimizer, on one problem. Online methods reach only a loose tolerance.
        init: The start; by default zero. ``SDCA`` has its own.
        tolerance: On the force that is left unbalanced, relative to the likelihood's. By default 1e-4 in float32 and
            1e-7 in float64. The gap in the objective falls as its square.
        max_passes: Where it gives up, with a ``ConvergenceWarning``.
        batch_size: The rows of a stochastic step; by default as many as fit the processor's cache. Giving it rules
            out Newton steps.
        generator: Draws the order of the batches; by default the global generator.
        callbacks: Each gets a ``Progress`` at each check, with ``objective`` and ``residual``.
        progress: Whether to show a bar; by default for long runs on a terminal.
        intercept: Whether to add a constant to Ax, on which the prior does not act. It copies the matrix.
        sample_weight: How many times each row counts. It broadcasts against y, and may hold zeros.

    Returns:
        The ``mode``, ``(*batch, columns)``, with each problem's ``intercept``, ``residual`` and ``converged``.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Matrix(torch.eye(3)), ts.likelihoods.Gaussian(), ts.priors.L1(weight=1.0))
        >>> solve(model(torch.tensor([3.0, 0.5, -2.0]))).mode
        tensor([ 2.,  0., -1.])
    """

    def work() -> Solution:
        solver = Solver(
            posterior,
            method,
            tolerance=tolerance,
            max_passes=max_passes,
            batch_size=batch_size,
            generator=generator,
            callbacks=callbacks,
            progress=progress,
            intercept=intercept,
            sample_weight=sample_weight,
        )
        solution, _ = solver.run(posterior.prior, solver.start_from(init))
        solver.warn()
        return solution

    return Engine._isolated(work)


class Solver:
    """The checked data and settings of :func:`solve`, to be run with one prior or with several."""

    def __init__(
        self,
        posterior: Posterior,
        method: type | None,
        *,
        tolerance: float | None = None,
        max_passes: int = 5000,
        batch_size: int | None = None,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
        progress: bool | None = None,
        intercept: bool = False,
        sample_weight: Any = None,
    ) -> None:
        if method is not None and not any(method is known for known in METHODS):
            names = ", ".join(sorted(known.__name__ for known in METHODS))
            raise ValueError(f"method must be one of the classes {names} of torchssim.optim; got {method!r}")
        if not isinstance(intercept, bool):
            raise ValueError(f"intercept must be True or False, got {intercept!r}")
        self._zero = _outline(posterior).zero
        default = 1e-7 if self._zero.dtype == torch.float64 else 1e-4
        self._goal = default if tolerance is None else checks.positive("tolerance", tolerance)
        self._max_passes = checks.count("max_passes", max_passes)
        self._batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        self._method = method
        self._generator = generator
        self._callbacks = [callbacks] if callable(callbacks) else list(callbacks)
        self._progress = progress
        self._posterior = posterior
        self._likelihood = posterior.likelihood
        if sample_weight is not None:
            self._likelihood = WeightedLikelihood(self._likelihood, sample_weight)
        assert isinstance(posterior.operator, Matrix)
        _check_weights(self._likelihood, (*self._zero.shape[:-1], *posterior.operator.output_shape))
        self._column = InterceptColumn(posterior.operator, posterior.y) if intercept else None
        self._has_no_mode = False
        self._unfinished_method: str | None = None

    def start_from(self, init: Tensor | None) -> Tensor | None:
        """The user's ``init`` as a start for :meth:`run`."""
        if init is None:
            return None
        start = checks.as_start("init", init, self._zero).detach().expand_as(self._zero)
        return start if self._column is None else self._column.join(start)

    def extended(self, prior: Any) -> Posterior:
        """The posterior that the methods see: under ``prior``, with the sample weights and the intercept's column."""
        posterior = Posterior(self._posterior.operator, self._likelihood, prior, self._posterior.y)
        return posterior if self._column is None else self._column.added_to(posterior)

    def run(self, prior: Any, start: Tensor | None) -> tuple[Solution, Tensor]:
        """The solution under ``prior``, and the same point as a start for another run."""
        posterior = self.extended(prior)
        matrix = posterior.operator
        assert isinstance(matrix, Matrix)
        objective = Objective(_Zeros(matrix), posterior.likelihood, posterior.prior, posterior.y)
        with torch.no_grad(), blas_threads_for(matrix):
            outcome = run_method(
                self._method,
                objective,
                matrix,
                posterior.prior,
                start,
                goal=self._goal,
                max_passes=self._max_passes,
                batch_size=self._batch_size,
                generator=self._generator,
                reporter=self._reporter,
            )
            converged = outcome.residual <= self._goal
            if checks.readable(converged):
                separated = lacks_a_mode(
                    objective, matrix, outcome.point[0], converged, self._column is not None
                )
                if not (converged | separated).all():
                    self._unfinished_method = outcome.method
                self._has_no_mode |= bool(separated.any())
                converged &= ~separated
        point = outcome.point
        parts = (self._posterior.operator, self._posterior.likelihood, prior, self._likelihood)
        if torch.is_grad_enabled() and (posterior.y.requires_grad or not all(map(_is_constant, parts))):
            point = _with_gradient(objective_of(posterior), outcome.step, point)
        mode, intercept = self._split(point[0])
        solution = Solution(mode, converged, outcome.residual, outcome.num_passes, intercept, outcome.method)
        return solution, outcome.point[0]

    def warn(self) -> None:
        """Warn once, with every reason for which a run has not converged."""
        reasons = [_NO_MODE] if self._has_no_mode else []
        if self._unfinished_method is not None:
            reasons.append(
                f"{self._unfinished_method} did not reach the tolerance. Raise max_passes, centre the columns, use "
                "float64, or strengthen the prior; without one, labels that a plane separates have no mode."
            )
        if reasons:
            warn_about_result(" ".join(reasons))

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (x, torch.zeros_like(x[..., 0])) if self._column is None else self._column.split(x)

    def _reporter(self, name: str) -> Reporter:
        def notify(progress: Progress) -> None:
            assert isinstance(progress.position, Tensor)
            for callback in self._callbacks:
                callback(
                    replace(progress, total=self._max_passes, position=self._split(progress.position)[0])
                )

        return Reporter(name, self._max_passes, self._progress, [notify] if self._callbacks else [])


def _check_weights(likelihood: Any, shape: tuple[int, ...]) -> None:
    """Raise unless each problem has a row that counts. ``shape`` is that of all the rows."""
    values = likelihood.named_values() if isinstance(likelihood, Likelihood) else {}
    for name in values.keys() & {"weight", "sample_weight"}:
        weight = values[name]
        if not checks.broadcasts_to(weight.shape, shape):
            raise ValueError(f"{name} must broadcast to shape {shape}, as y does; got {tuple(weight.shape)}")
        largest = weight.expand(shape).amax(-1)
        checks.require(name, largest, largest > 0, "positive for at least one row")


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
    matrix = posterior.operator
    advice = "layers.FISTA, layers.PrimalDual and layers.ADMM take more"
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


def _with_gradient(objective: Objective, step: Tensor, point: list[Tensor]) -> list[Tensor]:
    """The mode as the fixed point of a forward-backward step, together with the duals of an iterative prox."""
    penalty = Penalty(objective.priors, objective.zero)
    data = objective.data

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
