"""A stretch of the signals, as the driver hands it to a filter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.loops import Carry

Step = Callable[..., Carry]
"""``step(setup, carry, *inputs)`` gives a row of errors, whose last is the newest, and then the new carry."""
Memory = dict[str, Tensor]
"""What a filter carries from one sample to the next. The first axis of each tensor is the streams."""


@dataclass(frozen=True)
class Segment:
    """Some samples of every stream. The batch axes are flattened into one.

    Attributes:
        x: ``(streams, past + length)``: the input, after as many earlier samples as the filter asks for.
        d: ``(streams, order - 1 + length)``: the desired signal, likewise.
        values: The step size and its like, each ``(streams, length)``, or ``(streams, 1)`` if it is constant.
        length: How many samples are new.
        position: How many samples the streams had before these.
        setup: What the filter's ``_setup`` returned for this call.
        shared: Where a filter keeps what it makes at the call's first segment, such as a compiled loop.
    """

    x: Tensor
    d: Tensor
    values: dict[str, Tensor]
    length: int
    position: int
    setup: Any
    shared: dict[str, Any]

    def regressors(self, num_taps: int) -> Tensor:
        """``(order - 1 + length, streams, num_taps)``: the input under the taps, newest sample first."""
        return self.x.unfold(-1, num_taps, 1).transpose(0, 1).contiguous().flip(-1)

    def windows(self, num_taps: int, order: int) -> tuple[Tensor, Tensor]:
        """The last ``order`` regressors and desired samples at each time, as columns; the newest is last.

        They are ``(length, streams, num_taps, order)`` and ``(length, streams, 1, order)``.
        """
        desired = self.d.unfold(-1, order, 1).transpose(0, 1)
        return self.regressors(num_taps).unfold(0, order, 1), desired.unsqueeze(-2)

    def value(self, name: str) -> Tensor:
        """A value, laid out to broadcast against :meth:`windows`."""
        return self.values[name].mT[..., None, None]

    def per_sample(self, name: str) -> Tensor:
        """A value as ``(streams, length)``, even if it is constant."""
        return self.values[name].expand(-1, self.length)


def misfit(desired: Tensor, taps: Tensor, columns: Tensor) -> Tensor:
    """d − Xw as a row, for a row of taps and one time of :meth:`Segment.windows`."""
    return add_product(desired, taps, columns, -1)


def add_product(start: Tensor, row: Tensor, matrix: Tensor, sign: int = 1) -> Tensor:
    """start ± row @ matrix: one call when eager, and arithmetic that fuses when compiled."""
    if torch.compiler.is_compiling():
        return start + sign * (row.mT * matrix).sum(-2, keepdim=True)
    return torch.baddbmm(start, row, matrix, alpha=sign)
