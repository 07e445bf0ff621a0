"""An approximate inverse that is linear and never overshoots."""

import math

from torch import Tensor

from .._base.tensors import materialize
from .conjugate_gradient import LinearMap

# The polynomial is fitted to this part of the preconditioned spectrum. The margin above 1 covers a
# bound that rests on an estimated norm.
_LOW = 0.05
_HIGH = 1.02


def chebyshev_solve(apply: LinearMap, precondition: LinearMap, b: Tensor, degree: int) -> Tensor:
    """M⁻¹b, for a fixed M ⪰ Q that is close to Q = ``apply``.

    ``precondition`` inverts some P ⪰ Q. Unlike a few steps of conjugate gradients, the result is linear
    in ``b``, so it has a clean derivative at ``b = 0``, and an iteration that uses M in place of Q keeps
    its convergence proof.
    """
    centre = (_HIGH + _LOW) / 2
    half_width = (_HIGH - _LOW) / 2
    ratio = half_width / centre
    x = update = materialize(precondition(b) / centre)
    for _ in range(degree - 1):
        following = 1 / (2 * centre / half_width - ratio)
        update = following * (ratio * update + 2 / half_width * precondition(b - apply(x)))
        x = materialize(x + update)
        ratio = following
    ripple = 1 / math.cosh(degree * math.acosh(centre / half_width))
    return x / (1 + ripple)
