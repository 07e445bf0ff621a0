"""Filters that go sample by sample, in Python or in one compiled loop."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._base.loops import Carry, repeat
from .._native import Unsupported
from .base import AdaptiveFilter
from .native import native_steps
from .segment import Memory, Segment, Step

_SHORTEST = 8
_LONGEST = 256
_LONGEST_COMPILED = 1024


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
        longest = _LONGEST_COMPILED if self._compiler.enabled else _LONGEST
        return min(max(elements // (self.num_taps * self.order), _SHORTEST), longest)

    def _advance(self, segment: Segment, memory: Memory) -> tuple[Tensor, Memory]:
        step, inputs = self._plan(segment)
        names = self._carried(segment.setup)
        carry = (memory["taps"].unsqueeze(1), *(memory[name] for name in names))
        if self._fuses(step, segment.setup, carry, inputs):
            with torch.no_grad():
                result = self._native(step, segment, carry, inputs) or self._fused(
                    step, segment, carry, inputs
                )
        else:
            result = _unrolled(step, segment.setup, carry, inputs)
        errors, taps, *rest = result
        return errors, {"taps": taps.squeeze(1)} | dict(zip(names, rest, strict=True))

    def _needs_autograd(self, tensors: Iterable[Tensor]) -> bool:
        # One compiled loop serves both modes.
        return self._compiler.enabled or super()._needs_autograd(tensors)

    def _fuses(self, step: Step, setup: Any, carry: Carry, inputs: tuple[Tensor, ...]) -> bool:
        """The compiled loop passes no gradient, and torch generates no code for complex numbers."""
        if not self._compiler.enabled:
            return False
        if carry[0].is_complex() or carry[0].is_meta:
            self._compiler.bypass = "the signals are complex, or have no values"
            return False
        # A trial step also finds the parameters that a user's prior keeps to itself.
        trial = step(setup, carry, *(values[0] for values in inputs)) if torch.is_grad_enabled() else ()
        is_tracked = any(result.requires_grad for result in trial)
        self._compiler.bypass = "a gradient is needed" if is_tracked else None
        return not is_tracked

    def _native(self, step: Step, segment: Segment, carry: Carry, inputs: tuple[Tensor, ...]) -> Carry | None:
        """The result of a loop in C, if there is one."""
        shared = segment.shared
        if "obstacle" in shared:
            return None
        capacity = self._segment_size(carry[0])
        try:
            shared["loop"] = native_steps(step, segment.setup, carry, inputs, capacity, shared.get("loop"))
        except Unsupported as error:
            self._compiler.obstacle = shared["obstacle"] = str(error)
            return None
        self._compiler.obstacle = None
        return shared["loop"](carry, inputs, segment.length)

    def _fused(self, step: Step, segment: Segment, carry: Carry, inputs: tuple[Tensor, ...]) -> Carry:
        """By Inductor. Inputs are padded to one length and layout, so that all segments share the compiled code."""
        taps = carry[0]
        length = segment.length
        capacity = self._segment_size(taps)
        padded = tuple(values.new_empty(capacity, *values.shape[1:]) for values in inputs)
        for buffer, values in zip(padded, inputs, strict=True):
            buffer[:length] = values
        carry = tuple(value.clone(memory_format=torch.contiguous_format) for value in carry)
        count = torch.full((), length, device=taps.device)
        errors, *rest = self._compiler(_looped, step, segment.setup, count, carry, padded, loops=True)
        return errors[:, :length], *rest


def _unrolled(step: Step, setup: Any, carry: Carry, inputs: tuple[Tensor, ...]) -> Carry:
    errors = []
    length = len(inputs[0])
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
