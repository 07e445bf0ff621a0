"""What a method hands back to :func:`solve`."""

from typing import NamedTuple

from torch import Tensor


class Outcome(NamedTuple):
    """Where a method stopped."""

    point: list[Tensor]
    """x, ``(*batch, columns)``, and the duals of an iterative prox."""
    residual: Tensor
    """``(*batch,)``."""
    num_passes: Tensor
    """``(*batch,)``."""
    step: Tensor
    """A forward-backward step that suits the scale of each column. It broadcasts against x."""
    method: str
