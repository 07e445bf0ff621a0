"""Total variation."""

import warnings

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import Value, event_sum, group_norm, like
from ..operators.differences import FiniteDifference, forward_difference
from .base import problem_ndim
from .composite import Composite, Part
from .huber import Huber
from .sparsity import GroupL1

_MAX_PLAUSIBLE_CHANNELS = 4


class TotalVariation(Composite):
    """Isotropic total variation, g(x) = Σ weight·‖∇x‖₂ over pixels: flat regions with sharp edges.

    A problem is ``(channels, *spatial)``, so a grey image is ``(1, height, width)``. The gradient is
    forward differences per channel, zero across the edge.

    Args:
        weight: Broadcasts against x.
        smoothing: If positive, gradients shorter than this cost quadratically (Huber), which makes the
            prior smooth, as ULA needs.
        num_spatial: How many trailing axes are spatial, if not all but the first.
        learnable: Whether the weight is a parameter.

    Example:
        >>> edge = torch.tensor([[[0.0, 1.0], [0.0, 1.0]]])
        >>> TotalVariation(weight=3.0).energy(edge)
        tensor(6.)
    """

    weight: Tensor

    def __init__(
        self,
        weight: Value = 1.0,
        smoothing: float = 0.0,
        num_spatial: int | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.register_value("weight", weight, "non-negative", learnable)
        self.smoothing = checks.positive("smoothing", smoothing) if smoothing else 0.0
        self.num_spatial = None if num_spatial is None else checks.count("num_spatial", num_spatial)
        self.degree = None if smoothing else 1

    def parts(self, shape: tuple[int, ...]) -> list[Part]:
        if self.num_spatial is None and len(shape) == 2 and shape[0] > _MAX_PLAUSIBLE_CHANNELS:
            warnings.warn(
                f"TotalVariation reads shape {shape} as (channels, length), and smooths each row by itself. "
                "Pass num_spatial=2 for an image, or num_spatial=1 to confirm.",
                stacklevel=2,
            )
        weight = self.weight.unsqueeze(-len(shape) - 1) if self.weight.ndim > len(shape) else self.weight
        norm = (
            Huber(weight / self.smoothing, self.smoothing, dim=0)
            if self.smoothing
            else GroupL1(weight, dim=0)
        )
        return [(norm, FiniteDifference(shape, self.num_spatial))]

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        """Evaluate g(x).

        Returns:
            One value for each problem: the shape of ``x`` without its last ``event_ndim`` axes, or a scalar by default.
        """
        ndim = problem_ndim(x, event_ndim)
        dims = range(-(self.num_spatial or max(ndim - 1, 1)), 0)
        lengths = group_norm(torch.stack([forward_difference(x, dim) for dim in dims]), (0,))[0]
        if self.smoothing:
            inside = lengths.clamp_max(self.smoothing)
            lengths = inside * (lengths - inside / 2) / self.smoothing
        return event_sum(like(self.weight, x) * lengths, ndim)
