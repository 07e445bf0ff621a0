"""The minimum of a quadratic plus a weighted ℓ1 norm within bounds: the subproblem of a proximal Newton step."""

from typing import NamedTuple

import numpy as np

from .hessian import Array, Hessian

_MAX_FACES = 300
_MIN_ENTERING = 8
_MAX_SOLVES = 3
_TRIAL_POWERS = np.linspace(0, 1, 8)


class Kinks(NamedTuple):
    """The part of a penalty that is not smooth: Σ l1·|x| for lower ≤ x ≤ upper. Each field is ``(columns,)``."""

    l1: Array
    lower: Array
    upper: Array

    def take(self, columns: Array) -> "Kinks":
        """The penalty on these columns."""
        return Kinks(*(each[columns] for each in self))

    def hold(self, x: Array) -> Array:
        """Whether each entry is at a kink: at a bound, or at zero under an ℓ1 penalty."""
        return ((x == 0) & (self.l1 > 0)) | (x == self.lower) | (x == self.upper)

    def slopes(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The objective's slopes at x, given the ``gradient`` of its smooth part.

        Returns:
            The subgradient of least size, which is zero at the optimum; and how fast the objective falls in each
            entry's better direction, which is negative where a kink holds the entry firmly.
        """
        upward = np.where(x < self.upper, -gradient - np.where(x < 0, -self.l1, self.l1), -np.inf)
        downward = np.where(x > self.lower, gradient + np.where(x > 0, self.l1, -self.l1), -np.inf)
        return np.maximum(downward, 0) - np.maximum(upward, 0), np.maximum(upward, downward)


def minimize(hessian: Hessian, gradient: Array, kinks: Kinks, start: Array, tolerance: float) -> Array:
    """argmin over x of gradientᵀ(x − start) + ½(x − start)ᵀH(x − start) + the kinks' penalty.

    Each round frees the entries that strain hardest at their kinks, and takes a Newton step on that face, projected
    so that no entry crosses a kink. Unlike coordinate descent, it is indifferent to correlated columns. It stops when
    the subgradient has fallen by the factor ``tolerance``.
    """
    x = start
    goal = None
    for _ in range(_MAX_FACES):
        subgradient, _ = kinks.slopes(x, gradient)
        strain = np.abs(subgradient) * hessian.units
        violation = np.sqrt(strain @ strain)
        goal = tolerance * violation if goal is None else goal
        if violation <= goal:
            break
        direction = _newton_direction(hessian, subgradient, strain, kinks.hold(x), tolerance / 2)
        moved = _projected_search(hessian, subgradient, kinks, x, direction)
        if moved is None:
            break
        gradient = gradient + hessian.times(moved - x)
        x = moved
    return x


def _newton_direction(
    hessian: Hessian, subgradient: Array, strain: Array, held: Array, tolerance: float
) -> Array:
    """On the entries that are off their kinks, and some that want to leave them."""
    is_free = ~held
    num_free = np.count_nonzero(is_free)
    room = max(1, min(max(_MIN_ENTERING, num_free), hessian.max_rank - num_free))
    entering = np.flatnonzero(held & (strain > 0))
    is_free[entering[np.argsort(-strain[entering])[:room]]] = True
    direction = np.zeros_like(subgradient)
    for _ in range(_MAX_SOLVES):
        free = np.flatnonzero(is_free)
        direction[free] = hessian.solve(free, -subgradient[free], tolerance)
        turned_back = held & (direction * subgradient > 0)
        direction[turned_back] = 0
        is_free &= ~turned_back
        if not (turned_back.any() and is_free.any()):
            break
    return direction


def _projected_search(
    hessian: Hessian, subgradient: Array, kinks: Kinks, x: Array, direction: Array
) -> Array | None:
    """The best of some projected steps between the first kink and the full step; ``None`` if none descends."""
    side = np.where(x == 0, direction, x) * (kinks.l1 > 0)
    lower = np.where(side > 0, np.maximum(kinks.lower, 0), kinks.lower)
    upper = np.where(side < 0, np.minimum(kinks.upper, 0), kinks.upper)
    moving = np.flatnonzero(direction)
    reach = (np.where(direction > 0, upper, lower) - x)[moving] / direction[moving]
    first = reach.min(initial=1.0) * (
        1 + 1e-12
    )  # just beyond, so that the projection lands on the kink exactly
    lengths = first**_TRIAL_POWERS if first < 1 else np.ones(1)
    points = np.minimum(np.maximum(x + lengths[:, None] * direction, lower), upper)
    moves = points - x
    changes = moves @ subgradient + hessian.quadratic_forms(moves) / 2
    best = changes.argmin()
    return points[best] if changes[best] < 0 else None
