"""Whether the likelihood rises for ever along a direction that the prior leaves free, so that there is no mode.

References: Albert and Anderson (1984), "On the existence of maximum likelihood estimates in logistic regression
models", https://doi.org/10.1093/biomet/71.1.1; Konis (2007), "Linear programming algorithms for detecting separated
data in binary logistic regression models".
"""

from typing import Any

import numpy as np
import scipy.sparse

from .hessian import Array, Hessian
from .host import HostLikelihood

_MAX_PROGRAM_ENTRIES = 500_000
_LEAST_FORCE = 1e-4  # of the mean; a row with less would be lost to rounding


def is_separated(
    columns: Any, likelihood: HostLikelihood, z: Array, may_fall: Array, may_rise: Array
) -> bool:
    """Whether some combination of ``columns`` fits some rows better the longer it is, and none worse.

    Args:
        columns: The columns without a penalty, dense or compressed.
        likelihood: Of the rows.
        z: Ax near the mode, if there is one.
        may_fall: For each column, whether its weight has no lower bound.
        may_rise: Whether it has no upper bound.
    """
    rows = np.flatnonzero(likelihood.bound > 0)
    signs = likelihood.recessions()[rows]
    if not signs.any():
        return False
    columns = columns if len(rows) == len(z) else columns[rows]
    is_small = columns.size <= _MAX_PROGRAM_ENTRIES
    if _forces_balance(
        columns, signs, likelihood.slopes(z)[rows], likelihood.bound[rows], 3 if is_small else 8
    ):
        return False
    if not is_small and (may_fall & may_rise).all():
        return True
    return _has_separating_direction(columns, signs, may_fall, may_rise)


def _forces_balance(columns: Any, signs: Array, slopes: Array, bound: Array, num_steps: int) -> bool:
    """Whether Newton steps from ``slopes`` reach forces f with Aᵀf = 0 that oppose each row's direction strictly.

    By Stiemke's theorem, such forces exist exactly when the rows are not separated. Near a mode, one step finds them.
    """
    one_sided = signs != 0
    sizes = np.abs(slopes)
    floor = _LEAST_FORCE * sizes.mean() or 1.0
    forces = np.where(one_sided, -signs * np.maximum(sizes, floor), slopes)
    everything = np.arange(columns.shape[1])
    for _ in range(num_steps):
        curvature = np.where(one_sided, np.abs(forces), sizes.mean() * bound / bound.mean() + floor)
        hessian = Hessian(columns, curvature, np.zeros(len(everything)))
        change = columns @ hessian.solve(everything, -(columns.T @ forces), 1e-8)
        if (signs * change).max() < 0.5:
            return True
        forces = np.where(
            one_sided, forces * np.exp((-signs * change).clip(-2, 2)), forces + curvature * change
        )
    return False


def _has_separating_direction(columns: Any, signs: Array, may_fall: Array, may_rise: Array) -> bool:
    """By a linear program: the sum of margins between 0 and 1 is at least 1 if the rows are separated, and else 0."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    entries = scipy.sparse.csc_array(columns)
    largest = abs(entries).max(0).toarray().ravel()
    margins = entries.multiply(np.where(signs < 0, -1.0, 1.0)[:, None]).multiply(
        1 / np.where(largest > 0, largest, 1)
    )
    found = milp(
        -(margins.T @ np.abs(signs)),
        constraints=LinearConstraint(margins.tocsc(), 0, np.abs(signs)),
        bounds=Bounds(np.where(may_fall, -np.inf, 0), np.where(may_rise, np.inf, 0)),
    )
    return not found.success or found.fun < -0.5
