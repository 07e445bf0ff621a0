"""Supports that ``torch.distributions.constraints`` lacks, for a sampler's ``constraints=``.

``ordered`` holds vectors that rise strictly along their last axis, such as the cut points of an ordinal regression or
the means of a mixture. ``positive_ordered`` holds those that also start above zero.

Example:
    >>> import torch, torchssim as ts
    >>> init = torch.tensor([-1.0, 1.0]).expand(32, 2)
    >>> draws = ts.samplers.MALA(300, 100)(lambda x: -x.square().sum(-1) / 2, init, constraints=ordered)
    >>> draws.mean.round()
    tensor([-1.,  1.])
"""

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, transform_to
from torch.distributions.constraints import Constraint, real_vector

__all__ = ["ordered", "positive_ordered"]


class _Ordered(Constraint):
    event_dim = 1

    def __init__(self, positive: bool) -> None:
        self.positive = positive

    def check(self, value: Tensor) -> Tensor:
        rising = (value.diff() > 0).all(-1)
        return rising & (value[..., 0] > 0) if self.positive else rising

    def __repr__(self) -> str:
        return "PositiveOrdered()" if self.positive else "Ordered()"


class _ToOrdered(Transform):
    """The gaps between neighbours are exponentials. So is the first entry, if it must be positive."""

    domain = real_vector
    bijective = True

    def __init__(self, constraint: _Ordered) -> None:
        super().__init__()
        self.codomain = constraint
        self._num_free = 0 if constraint.positive else 1

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., : self._num_free], x[..., self._num_free :].exp()], -1).cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        gaps = y.diff(prepend=torch.zeros_like(y[..., :1]))
        return torch.cat([gaps[..., : self._num_free], gaps[..., self._num_free :].log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., self._num_free :].sum(-1)


biject_to.register(_Ordered, _ToOrdered)
transform_to.register(_Ordered, _ToOrdered)

ordered: Constraint = _Ordered(positive=False)
"""Vectors that rise strictly along their last axis."""

positive_ordered: Constraint = _Ordered(positive=True)
"""Vectors that rise strictly along their last axis, and start above zero."""
