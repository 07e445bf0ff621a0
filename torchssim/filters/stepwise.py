"""Filters that go sample by sample, in Python or in one compiled loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .._base.loops import Carry, repeat
from .base import AdaptiveFilter
from .segment import Memory, Segment

Step = Callable[..., Carry]
"""``step(setup, carry, *inputs)`` gives a row of errors, whose last is the newest, and then the new carry."""

_SHORTEST, _LONGEST = 8, 256


class StepwiseFilter(AdaptiveFilter, ABC):
    """A filter whose update is not linear in the taps, or has no cheaper block form.

    What does not depend on the taps is computed for a whole segment at once, so the loop is left with few operations.
    The carry is the taps as a row, ``(streams, 1, num_taps)``, and then the entries of ``_start`` in their order.
    """

    @abstractmethod
    def _plan(self, segment: Segment) -> tuple[Step, tuple[Tensor, ...]]:
        """The step, and its inputs with time as their first axis. That of a constant has size 1."""

    def _carried(self, setup: Any) -> tuple[str, ...]:
        """The keys of ``_start``."""
        return ()

    def _segment_length(self, num_streams: int, elements: int) -> int:
        return min(max(elements // (self.num_taps * self.order), _SHORTEST), _LONGEST)

    def _advance(self, segment: Segment, memory: Memory) -> tuple[Tensor, Memory]:
        step, inputs = self._plan(segment)
        names = self._carried(segment.setup)
        carry = (memory["taps"].unsqueeze(1), *(memory[name] for name in names))
        if self._fuses(step, segment.setup, carry, inputs):
            errors, taps, *rest = self._fused(step, segment, carry, inputs)
        else:
            errors, taps, *rest = _unrolled(step, segment.setup, carry, inputs)
        return errors, {"taps": taps.squeeze(1)} | dict(zip(names, rest, strict=True))

    def _needs_autograd(self, tensors: Iterable[Tensor]) -> bool:
        return self._compiler.enabled or super()._needs_autograd(
            tensors
        )  # one compiled loop serves both modes

    def _fuses(self, step: Step, setup: Any, carry: Carry, inputs: tuple[Tensor, ...]) -> bool:
        """The compiled loop passes no gradient, and torch generates no code for complex numbers."""
        if not self._compiler.enabled or carry[0].is_complex() or carry[0].is_meta:
            return False
        # A trial step also finds the parameters that a user's prior keeps to itself.
        trial = step(setup, carry, *(values[0] for values in inputs)) if torch.is_grad_enabled() else ()
        return not any(result.requires_grad for result in trial)

    def _fused(self, step: Step, segment: Segment, carry: Carry, inputs: tuple[Tensor, ...]) -> Carry:
        """Inputs are padded to one length and layout, so that chunks of every size share the compiled code."""
        taps, length = carry[0], segment.length
        capacity = self._segment_size(taps)
        with torch.no_grad():
            padded = tuple(values.new_empty(capacity, *values.shape[1:]) for values in inputs)
            for buffer, values in zip(padded, inputs, strict=True):
                buffer[:length] = values
            carry = tuple(value.clone(memory_format=torch.contiguous_format) for value in carry)
            count = torch.full((), length, device=taps.device)
            errors, *rest = self._compiler(_looped, step, segment.setup, count, carry, padded, loops=True)
        return errors[:, :length], *rest


def _unrolled(step: Step, setup: Any, carry: Carry, inputs: tuple[Tensor, ...]) -> Carry:
    errors, length = [], len(inputs[0])
    for sample in zip(*(values.unbind() * (length // len(values)) for values in inputs), strict=True):
        result = step(setup, carry, *sample)
        errors.append(result[0])
        carry = result[1:]
    return torch.cat(errors, 1)[..., -1], *carry


def _looped(step: Step, setup: Any, count: Tensor, carry: Carry, inputs: tuple[Tensor, ...]) -> Carry:
    times = torch.arange(len(inputs[0]), device=count.device)

    def body(index: Tensor, errors: Tensor, *carry: Tensor) -> Carry:
        error, *new = step(setup, carry, *(values.index_select(0, index[None])[0] for values in inputs))
        laid_out = (value.reshape(-1).clone().view(value.shape) for value in new)
        return torch.where(times == index, error[..., -1], errors), *laid_out

    return repeat(count, body, (carry[0].new_zeros(len(carry[0]), len(times)), *carry))
