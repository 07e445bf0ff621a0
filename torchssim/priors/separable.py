"""Priors with independent entries, which message passing can use."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base import checks
from .._base.devices import draw, wide_dtype
from .._base.tensors import Value
from ..moments.base import Channel, Moments
from .base import Prior


class Separable(Prior, ABC):
    """A prior whose entries are independent."""

    @abstractmethod
    def channel(self, x: Tensor) -> Channel:
        """Collect the prior's current values for message passing.

        Returns:
            The prior's formulas, in the precision and on the device of ``x``.
        """

    def moments(self, mean: Tensor, variance: Value) -> Moments:
        """Combine the prior with the message N(mean, variance), entry by entry.

        Returns:
            The posterior ``mean``, ``var`` and ``log_evidence``, each with the shape to which the arguments and the
            prior's values broadcast.
        """
        return self.channel(mean).checked_moments(mean, variance)


def blank(shape: int | Sequence[int], value: Tensor, dtype: torch.dtype | None) -> Tensor:
    """What a draw looks like: of this shape, on the device of the prior's ``value``, and complex if that is."""
    real = torch.empty(checks.as_shape("shape", shape), dtype=dtype, device=value.device)
    return real.to(torch.promote_types(real.dtype, torch.complex64)) if value.is_complex() else real


def draw_components(weights: Tensor, example: Tensor, generator: torch.Generator | None) -> Tensor:
    """For each entry of ``example``, an index into the last axis of ``weights``, with that axis kept."""
    uniform = draw(
        torch.rand, example.shape, dtype=wide_dtype(example), device=example.device, generator=generator
    )
    return (weights.detach().cumsum(-1)[..., :-1] < uniform[..., None]).sum(-1, keepdim=True)
