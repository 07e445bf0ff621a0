"""The Gaussian-mixture prior."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.tensors import abs_square, like, num_components, standard_normal
from ..moments.base import log_normal
from ..moments.inputs import Mixture
from .base import sum_over_problem
from .separable import Separable, blank, draw_components


class GaussianMixture(Separable):
    """Each entry comes from one of several Gaussians, real or circular complex.

    Args:
        weights: In proportion to the components' probabilities. Components lie along the last axis of all three
            values, and any axes before it broadcast against x.
        means: Of the components.
        stds: Of the components. A narrow one at zero makes the prior nearly sparse.
        learnable: Whether all three are parameters.

    Example:
        >>> prior = GaussianMixture([0.5, 0.5], means=[-1.0, 1.0], stds=0.1)
        >>> prior.moments(torch.tensor([0.0, 0.8]), 0.1).mean.round(decimals=2)
        tensor([0.0000, 0.9800])
    """

    has_components = True
    weights: Tensor
    means: Tensor
    stds: Tensor

    def __init__(
        self, weights: Any = (0.9, 0.1), means: Any = 0.0, stds: Any = (0.1, 1.0), learnable: bool = False
    ) -> None:
        super().__init__()
        self.register_value("weights", weights, "positive", learnable)
        self.register_value("means", means, learnable=learnable)
        self.register_value("stds", stds, "positive", learnable)
        shapes = [tuple(value.shape) for value in self.named_values().values()]
        if len({shape[-1] for shape in shapes if shape} - {1}) > 1:
            raise ValueError(
                f"weights, means and stds must have as many components each, got shapes {shapes}"
            )

    def channel(self, x: Tensor) -> Mixture:
        if self.means.is_complex() and not x.is_complex():
            raise ValueError("x must be complex, as the mixture's means are; pass a complex y")
        values = (torch.atleast_1d(like(value, x)) for value in (self.weights, self.means, self.stds))
        weights, means, stds = torch.broadcast_tensors(*values)
        return Mixture(weights / weights.sum(-1, keepdim=True), means, stds)

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate g(x).

        Returns:
            One value for each problem: the shape of ``x`` without its last ``event_ndim`` axes, or a scalar by default.
        """
        return -sum_over_problem(self.channel(x).log_density(x), x, event_ndim)

    def log_normalizer(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return sum_over_problem(like(0.0, x), x, event_ndim)

    def grad(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        parts = self.channel(x)
        offsets = x[..., None] - parts.means
        variances = parts.stds.square()
        shares = (log_normal(offsets, variances) + parts.weights.log()).softmax(-1)
        return num_components(x) * (shares * offsets / variances).sum(-1)

    def lipschitz(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return num_components(x) / abs_square(self.channel(x).stds).amin(-1)

    def sample(
        self,
        shape: int | Sequence[int],
        *,
        dtype: torch.dtype | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw independent entries.

        Returns:
            A tensor of this ``shape``.
        """
        x = blank(shape, self.means, dtype)
        parts = self.channel(x)
        chosen = draw_components(parts.weights, x, generator)
        mean, std = (v.expand(*x.shape, -1).gather(-1, chosen)[..., 0] for v in (parts.means, parts.stds))
        return mean + std / num_components(x) ** 0.5 * standard_normal(x, generator)
