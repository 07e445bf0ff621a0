"""The minimum of a quadratic plus a weighted ℓ1 norm within bounds: the subproblem of a proximal Newton step."""

import math
from typing import NamedTuple

import numpy as np

from .coordinate import LassoForm
from .hessian import Array, Hessian

_MAX_FACES = 100
_MIN_ENTERING = 32
_MAX_SOLVES = 3
_MAX_GRADIENT_STEPS = 60
_SWEEPS_BETWEEN_CHECKS = (3, 4, 5, 10, 10, 15)
_FIRST_TURN_WITH_FACE_STEP = 1
_FIRST_TURN_WITH_EXACT_STEP = 3
_FACE_ITERATIONS = 20
_FACE_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1)
_NUM_FASTEST = 300
_TRIAL_POWERS = np.linspace(0, 1, 8)


class Kinks(NamedTuple):
    """The part of a penalty that is not smooth: Σ l1·|x| for lower ≤ x ≤ upper. Each field is ``(columns,)``."""

    l1: Array
    lower: Array
    upper: Array

    def take(self, columns: Array | slice) -> "Kinks":
        """The penalty on these columns."""
        return Kinks(*(each[columns] for each in self))

    def hold(self, x: Array) -> Array:
        """Whether each entry is at a kink: at a bound, or at zero under an ℓ1 penalty."""
        return ((x == 0) & (self.l1 > 0)) | (x == self.lower) | (x == self.upper)

    def prox(self, x: Array, steps: Array) -> Array:
        """With a step for each entry."""
        shrunk = np.copysign(np.maximum(np.abs(x) - steps * self.l1, 0), x)
        return np.minimum(np.maximum(shrunk, self.lower), self.upper)

    def around(self, x: Array, direction: Array) -> tuple[Array, Array]:
        """The nearest kinks below and above x. An entry at zero is on the side to which ``direction`` points."""
        side = np.where(x == 0, direction, x) * (self.l1 > 0)
        lower = np.where(side > 0, np.maximum(self.lower, 0), self.lower)
        return lower, np.where(side < 0, np.minimum(self.upper, 0), self.upper)

    def has_bounds(self) -> bool:
        """Whether any entry has a finite bound."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def exist(self) -> bool:
        """Whether the penalty has any."""
        return bool(self.l1.any()) or self.has_bounds()

    def slopes(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The objective's slopes at x, given the ``gradient`` of its smooth part.

        Returns:
            The subgradient of least size, which is zero at the optimum; and how fast the objective falls in each
            entry's better direction, which is negative where a kink holds the entry firmly.
        """
        upward = np.where(x < self.upper, -gradient - np.where(x < 0, -self.l1, self.l1), -np.inf)
        downward = np.where(x > self.lower, gradient + np.where(x > 0, self.l1, -self.l1), -np.inf)
        return np.maximum(downward, 0) - np.maximum(upward, 0), np.maximum(upward, downward)


def minimize(
    hessian: Hessian,
    gradient: Array,
    kinks: Kinks,
    start: Array,
    tolerance: float,
    *,
    at_any_cost: bool,
    lasso: LassoForm | None = None,
) -> Array:
    """argmin over x of gradientᵀ(x − start) + ½(x − start)ᵀH(x − start) + the kinks' penalty.

    It is an active-set method. Each round frees the entries that violate the optimality conditions most, and takes
    Newton steps on that face. Unlike coordinate descent, it is indifferent to correlated columns. It stops when the
    subgradient has fallen by the factor ``tolerance``.

    With many columns, cheaper steps come first: coordinate descent on the ``lasso`` if there is one, and else
    accelerated gradient steps. Their result stands if the faces would be too large to factor quickly, unless
    ``at_any_cost``.
    """
    x = start
    goal = tolerance * np.linalg.norm(kinks.slopes(x, gradient)[0] * hessian.units)
    if not (hessian.is_formed or hessian.has_few_rows):
        if lasso is None:
            x, gradient, has_converged = _gradient_steps(hessian, gradient, kinks, x, goal)
        else:
            x, gradient, has_converged = _coordinate_steps(lasso, hessian, gradient, kinks, x, goal)
        if has_converged or not (hessian.form_if_cheap() or at_any_cost):
            return x
    for _ in range(_MAX_FACES):
        subgradient, _ = kinks.slopes(x, gradient)
        violation = np.abs(subgradient) * hessian.units
        if violation @ violation <= goal**2:
            break
        free = _face(kinks.hold(x), violation)
        lower, upper = kinks.take(free).around(x[free], -subgradient[free])
        descend = _active_set_walk if hessian.is_formed else _projected_search
        moved = x.copy()
        moved[free] = descend(hessian, free, subgradient[free], x[free], lower, upper, tolerance / 2)
        change = hessian.times(moved - x)
        if not (moved - x) @ (subgradient + change / 2) < 0:
            break
        x = moved
        gradient = gradient + change
    return x


def _face(held: Array, violation: Array) -> Array:
    """The entries that are off their kinks, and some that want to leave them."""
    free = np.flatnonzero(~held)
    entering = np.flatnonzero(held & (violation > 0))
    hardest = np.argsort(-violation[entering])[: max(_MIN_ENTERING, len(free) // 2)]
    return np.sort(np.concatenate([free, entering[hardest]]))


def _active_set_walk(
    hessian: Hessian, free: Array, slope: Array, x: Array, lower: Array, upper: Array, tolerance: float
) -> Array:
    """Head for the minimum on the face. An entry that meets a kink stays there, and the others head for theirs.

    Fixing an entry changes the inverse of the face's Hessian by rank one, so the walk takes a single inversion.
    """
    if not ((x == lower) | (x == upper)).any():  # one undamped step, which is mostly all that is needed
        direction = -hessian.solve(free, slope, tolerance)
        share = np.fmin(np.abs((np.where(direction > 0, upper, lower) - x) / direction), 1.0).min()
        if share == 1:
            return np.minimum(np.maximum(x + direction, lower), upper)
        x = x + share * direction
        slope = (1 - share) * slope
    inverse = hessian.damped_inverse(free)
    rest = -(inverse @ slope)
    x = x.copy()
    downdates = np.empty_like(inverse)
    is_moving = np.ones(len(x))
    for count in range(len(x)):
        kink = np.where(rest > 0, upper, lower)
        reach = np.fmin(np.abs((kink - x) / rest), 1.0)  # a fixed entry gives NaN or infinity, and so 1
        first = reach.argmin()
        x += reach[first] * rest
        if reach[first] == 1:
            break
        x[first] = kink[first]
        is_moving[first] = 0
        column = inverse[first] - downdates[:count, first] @ downdates[:count]
        if not column[first] > 0:
            break
        rest = (1 - reach[first]) * (rest - rest[first] / column[first] * column) * is_moving
        downdates[count] = column / math.sqrt(column[first])
    return np.minimum(np.maximum(x, lower), upper)


def _projected_search(
    hessian: Hessian, free: Array, slope: Array, x: Array, lower: Array, upper: Array, tolerance: float
) -> Array:
    """The best of some projected Newton steps, from the one that meets the first kink to the full one."""
    direction = np.zeros_like(x)
    is_moving = np.ones(len(x), dtype=bool)
    for _ in range(_MAX_SOLVES):
        direction[is_moving] = -hessian.solve(free[is_moving], slope[is_moving], tolerance)
        kink = np.where(direction > 0, upper, lower)
        is_blocked = is_moving & (x == kink)
        direction[is_blocked] = 0
        is_moving &= ~is_blocked
        if not (is_blocked.any() and is_moving.any()):
            break

    def curvatures(moves: Array) -> Array:
        spread = np.zeros((len(moves), len(hessian.units)))
        spread[:, free] = moves
        return hessian.quadratic_forms(spread)

    # That is 1 for a Newton direction, but not once blocked entries have been taken out of it.
    full = np.fmin(-(slope @ direction) / curvatures(direction[None])[0], 1.0)
    # Just beyond the kink, so that the projection lands on it exactly.
    first = (1 + 1e-12) * np.fmin(np.abs((kink - x) / direction), 1.0).min()
    lengths = full * (first / full) ** _TRIAL_POWERS if first < full else np.array([full])
    points = np.minimum(np.maximum(x + lengths[:, None] * direction, lower), upper)
    return points[((points - x) @ slope + curvatures(points - x) / 2).argmin()]


def _coordinate_steps(
    lasso: LassoForm, hessian: Hessian, gradient: Array, kinks: Kinks, x: Array, goal: float
) -> tuple[Array, Array, bool]:
    """Coordinate descent, and other steps once it proves slow. It returns what :func:`_gradient_steps` does."""
    for turn, num_sweeps in enumerate(_SWEEPS_BETWEEN_CHECKS):
        moved = lasso.sweep(x, num_sweeps)
        move = moved - x
        gradient = gradient + hessian.times(move)
        x = moved
        if np.linalg.norm(kinks.slopes(x, gradient)[0] * hessian.units) <= goal:
            return x, gradient, True
        if turn >= _FIRST_TURN_WITH_FACE_STEP:
            x, gradient = _descend_on_face(hessian, gradient, kinks, x, goal)
        if turn >= _FIRST_TURN_WITH_EXACT_STEP:
            x, gradient = _solve_for_fastest(hessian, gradient, kinks, x, move)
    return x, gradient, False


def _descend_on_face(
    hessian: Hessian, gradient: Array, kinks: Kinks, x: Array, goal: float
) -> tuple[Array, Array]:
    """A few conjugate gradients on the entries off their kinks. Returns the new x, and the gradient there.

    Once coordinate descent has found the signs, they gain digits much faster. An entry that would change its sign
    stops at zero.
    """
    free = np.flatnonzero(~kinks.hold(x))
    slope = gradient[free] + kinks.l1[free] * np.sign(x[free])
    tolerance = goal / 2 / np.linalg.norm(slope * hessian.units[free])
    direction = np.zeros_like(x)
    direction[free] = -hessian.iterate(free, slope, tolerance, _FACE_ITERATIONS)[0]
    lower, upper = kinks.around(x, direction)
    for length in _FACE_STEP_LENGTHS:
        moved = np.minimum(np.maximum(x + length * direction, lower), upper)
        change = hessian.times(moved - x)
        if (moved - x)[free] @ (slope + change[free] / 2) < 0:
            return moved, gradient + change
    return x, gradient


def _solve_for_fastest(
    hessian: Hessian, gradient: Array, kinks: Kinks, x: Array, move: Array
) -> tuple[Array, Array]:
    """Minimise exactly over the entries that ``move`` changed most. Returns the new x, and the gradient there.

    Between nearly equal columns, coordinate descent creeps along a valley, long after all other entries have settled.
    """
    chosen = np.sort(np.argsort(-np.abs(move))[:_NUM_FASTEST])
    part = hessian.restricted(chosen)
    moved = x.copy()
    moved[chosen] = minimize(part, gradient[chosen], kinks.take(chosen), x[chosen], 0.01, at_any_cost=True)
    return moved, gradient + hessian.times(moved - x)


def _gradient_steps(
    hessian: Hessian, gradient: Array, kinks: Kinks, x: Array, goal: float
) -> tuple[Array, Array, bool]:
    """FISTA with a step for each column, backtracking, and a restart wherever the objective would rise.

    Returns:
        The last iterate, the gradient there, and whether the subgradient met the ``goal``.
    """
    scale = 1.0
    age = 0
    ahead = x
    ahead_gradient = gradient
    for _ in range(_MAX_GRADIENT_STEPS):
        steps = scale * hessian.units**2
        moved = kinks.prox(ahead - steps * ahead_gradient, steps)
        move = moved - ahead
        change = hessian.times(move)
        if move @ change > move @ (move / steps):
            scale /= 2
            continue
        moved_gradient = ahead_gradient + change
        if age and (moved - x) @ (gradient + moved_gradient) / 2 > kinks.l1 @ (np.abs(x) - np.abs(moved)):
            age = 0
            ahead = x
            ahead_gradient = gradient
            continue
        if np.linalg.norm((change - move / steps) * hessian.units) <= goal:  # that is a subgradient at moved
            return moved, moved_gradient, True
        momentum = age / (age + 3)
        age += 1
        ahead = moved + momentum * (moved - x)
        ahead_gradient = moved_gradient + momentum * (moved_gradient - gradient)
        x = moved
        gradient = moved_gradient
    return x, gradient, False
