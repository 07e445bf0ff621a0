"""Proximal Newton steps on a working set of columns.

References: Lee, Sun and Saunders (2014), "Proximal Newton-type methods for minimizing composite functions",
https://arxiv.org/abs/1206.1623; Johnson and Guestrin (2015), "Blitz: a principled meta-algorithm for scaling sparse
optimization".
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from . import subproblem
from .coordinate import LassoForm
from .hessian import Array, Hessian, column_squares, inverse_root, squared_entries
from .host import HostLikelihood, HostPenalty

_EPS = float(np.finfo(np.float64).eps)
_ALL = slice(None)
_MIN_CANDIDATES = 160
_MANY_ENTRIES = 1_000_000
_SUFFICIENT_DECREASE = 1e-4
_MAX_HALVINGS = 60
_MAX_IDLE_STEPS = 3
_CHEAP_STEPS = 25  # after these, gradient steps have proved too slow for a large subproblem
_CHEAP_COORDINATE_STEPS = 100


class ProximalNewton:
    """Minimises one problem's Σ −log p(yᵢ | aᵢᵀx) + g(x). Call :meth:`check` and :meth:`step` in turn.

    A step minimises the likelihood's quadratic model plus g over the entries that are off their kinks and those most
    likely to leave them, and then searches along the line. Neither the scale of the columns nor their correlation
    changes its progress.

    Attributes:
        x: The iterate.
        residual: At the last check, the larger of the unbalanced force and the length of the Newton step in the
            Hessian's norm, relative to the forces that must balance.
        has_stalled: Whether rounding has stopped all progress.
        diagonal: Each column's curvature, from the likelihood's bound.
    """

    def __init__(self, matrix: Any, likelihood: HostLikelihood, penalty: HostPenalty, start: Array) -> None:
        self.matrix = matrix
        self.likelihood = likelihood
        self.penalty = penalty
        self.x = start.clip(penalty.kinks.lower, penalty.kinks.upper)
        self.residual = math.inf
        self.has_stalled = False
        self._is_smooth = not penalty.kinks.exist()
        # Without kinks each step takes all columns, and needs their squares again.
        self._squares = squared_entries(matrix) if self._is_smooth and scipy.sparse.issparse(matrix) else None
        self.diagonal = column_squares(matrix, likelihood.bound, self._squares)
        self._units = inverse_root(self.diagonal)
        self._z = matrix @ self.x if self.x.any() else np.zeros(matrix.shape[0])
        self._energies = likelihood.energies(self._z)
        self._first_force: float | None = None
        self._least_residual = math.inf
        self._num_steps = 0
        self._num_idle_steps = 0

    def check(self) -> None:
        """Find the Newton step from x, and the residual."""
        x = self.x
        penalty = self.penalty
        slopes = self.likelihood.slopes(self._z)
        force = self.matrix.T @ slopes
        gradient = force + penalty.ridge * x - penalty.information
        subgradient, descent = (gradient, None) if self._is_smooth else penalty.kinks.slopes(x, gradient)
        violation = float(np.linalg.norm(subgradient * self._units))
        if not math.isfinite(violation):
            self.has_stalled = True
            return
        curvature = self.likelihood.curvatures(self._z)
        working = _ALL if descent is None else self._working_set(descent)
        columns = self.matrix if working is _ALL else self.matrix[:, working]
        self._target = x.copy()
        self._target[working] = self._minimize_model(working, columns, gradient[working], slopes, curvature)
        self._move = self._target - x
        self._z_move = columns @ self._move[working]
        self._penalty_change = penalty.change(x, self._move)
        square_length = curvature @ np.square(self._z_move) + penalty.ridge @ np.square(self._move)
        self._predicted = slopes @ self._z_move + self._penalty_change
        self.residual = self._relative(max(violation, math.sqrt(max(square_length, 0.0))), force, slopes)

    def _minimize_model(
        self, working: Array | slice, columns: Any, gradient: Array, slopes: Array, curvature: Array
    ) -> Array:
        """The ``working`` entries at about the minimum of the likelihood's quadratic model plus g."""
        start = self.x[working]
        ridge, information, kinks = self.penalty.take(working)
        hessian = Hessian(columns, curvature, ridge, self._squares)
        # A model that leaves columns out, or that is far from the optimum, is not worth an exact solution.
        tolerance = min(max(self.residual, 1e-4), 0.01 if working is _ALL else 0.1)
        if hessian.is_large_and_sparse:  # each further digit then costs as much as another step
            tolerance = min(max(math.sqrt(self.residual), 0.02), 0.2)
        if self._is_smooth and not hessian.is_formed:
            return start - hessian.solve(_ALL, gradient, tolerance / 2)
        lasso = None
        if hessian.is_large_and_sparse and kinks.l1.any() and not kinks.has_bounds() and curvature.any():
            lasso = LassoForm(columns, curvature, slopes, start, kinks.l1, ridge, information)
        at_any_cost = self._num_steps >= (_CHEAP_STEPS if lasso is None else _CHEAP_COORDINATE_STEPS)
        return subproblem.minimize(
            hessian, gradient, kinks, start, tolerance, at_any_cost=at_any_cost, lasso=lasso
        )

    def step(self) -> None:
        """Move towards the point that the last check found, as far as the objective falls."""
        rounding = 8 * _EPS * (np.abs(self._energies).sum() + self.likelihood.cancelled)
        move = self._move
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            z = self._z + share * self._z_move
            energies = self.likelihood.energies(z)
            change = self._penalty_change if share == 1 else self.penalty.change(self.x, share * move)
            change += (energies - self._energies).sum()
            if change <= _SUFFICIENT_DECREASE * share * self._predicted + rounding:
                break
        else:
            self.has_stalled = True
            return
        self.x = self._target if share == 1 else self.x + share * move
        self._num_steps += 1
        self._z = z
        self._energies = energies
        is_idle = change > -rounding and self.residual > self._least_residual / 2
        self._num_idle_steps = self._num_idle_steps + 1 if is_idle else 0
        self._least_residual = min(self._least_residual, self.residual)
        self.has_stalled = self._num_idle_steps >= _MAX_IDLE_STEPS

    def data_energy(self) -> float:
        """The summed negative log-likelihood at x."""
        return float(self._energies.sum())

    def _working_set(self, descent: Array) -> Array | slice:
        """The entries that are off their kinks, and those at a kink that violate the optimality conditions most."""
        held = self.penalty.kinks.hold(self.x)
        num_free = len(held) - int(held.sum())
        size = num_free + max(_MIN_CANDIDATES, min(self.matrix.shape) // 8, num_free)
        # A spare column may cost more than the steps that it saves.
        if self.matrix.size >= _MANY_ENTRIES or scipy.sparse.issparse(self.matrix):
            size = min(size, num_free + max(_MIN_CANDIDATES, int((held & (descent > 0)).sum())))
        if size >= len(held):
            return _ALL
        priority = np.where(held, descent * self._units, np.inf)
        return np.sort(np.argpartition(-priority, size)[:size])

    def _relative(self, violation: float, force: Array, slopes: Array) -> float:
        """The measure of the stochastic methods: see ``LinearProblem``."""
        bound = self.likelihood.bound
        size = float(np.linalg.norm(force * self._units))
        reach = float(np.linalg.norm(self.x * self.diagonal * self._units))
        if self._first_force is None:
            self._first_force = size + reach
        scatter = (slopes[bound > 0] ** 2 / bound[bound > 0]).mean()
        noise = math.sqrt(scatter * np.count_nonzero(self.diagonal))
        scale = size + noise + math.sqrt(_EPS) * self._first_force
        allowance = min(
            20 * _EPS * max(reach, self._first_force), 3e-4 * scale + 20 * _EPS * self._first_force
        )
        relative = max(violation - allowance, 0.0) / max(scale, 1e-300)
        return float(relative) if math.isfinite(violation + scale) else math.inf
