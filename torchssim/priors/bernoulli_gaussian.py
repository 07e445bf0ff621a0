"""The spike-and-slab prior."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.devices import draw_given
from .._base.scale import GaussianScale
from .._base.tensors import Value, abs_square, like, num_components, standard_normal
from ..moments.inputs import SpikeSlab
from .base import sum_over_problem
from .separable import Separable, blank


class BernoulliGaussian(GaussianScale, Separable):
    """Each entry is exactly zero or, with probability ``p_nonzero``, Gaussian with E|x|² = std².

    Args:
        p_nonzero: Broadcasts against x.
        std: Of the entries that are not zero; it broadcasts against x. The default is 1.
        precision: 1 / std², in place of ``std``.
        learnable: Whether the probability and the width are parameters.
    """

    has_atoms = True
    p_nonzero: Tensor

    def __init__(
        self,
        p_nonzero: Value = 0.1,
        std: Value | None = None,
        precision: Value | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.register_value("p_nonzero", p_nonzero, "probability", learnable)
        self.register_scale(std, precision, learnable)

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate minus the log of the probability of the zeros, and of the density of the other entries.

        Returns:
            One value for each problem: the shape of ``x`` without its last ``event_ndim`` axes, or a scalar by default.
        """
        p = like(self.p_nonzero, x)
        curvature = self.stiffness(x)
        slab = curvature / 2 * abs_square(x) + num_components(x) / 2 * (2 * math.pi / curvature).log()
        return sum_over_problem(torch.where(x == 0, -torch.log1p(-p), slab - p.log()), x, event_ndim)

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return sum_over_problem(like(0.0, x), x, event_ndim)

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return num_components(x) * like(self.precision, x)

    def channel(self, x: Tensor) -> SpikeSlab:
        return SpikeSlab(like(self.p_nonzero, x), like(self.std, x))

    def sample(
        self,
        shape: int | Sequence[int],
        *,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw independent entries; a complex ``dtype`` gives circular ones.

        Returns:
            A tensor of this ``shape``.
        """
        x = blank(shape, self.p_nonzero, dtype)
        support = draw_given(torch.bernoulli, like(self.p_nonzero, x).detach().expand(x.shape), generator)
        return support * self.stiffness(x).rsqrt() * standard_normal(x, generator)
