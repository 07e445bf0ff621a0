"""No prior."""

import torch
from torch import Tensor

from .._base.tensors import like
from .base import ClosedForm


class Flat(ClosedForm):
    """g(x) = 0, which a ``Model`` holds when it is given no prior. The mode is the maximum-likelihood estimate."""

    def _summands(self, x: Tensor, ndim: int) -> Tensor:
        return 0 * x.real

    def _prox(self, x: Tensor, step: Tensor, ndim: int) -> Tensor:
        return x.clone()

    def grad(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return torch.zeros_like(x)

    def lipschitz(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return like(0.0, x)
