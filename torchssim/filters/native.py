"""The steps of a filter that goes sample by sample, as one loop in C."""

import functools
import threading
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.loops import Carry
from .._native import Loop, Memo, Unsupported, agrees, assign, content
from .segment import Step

_CHECKED_SAMPLES = 3
_LOOPS = Memo["NativeSteps"](8)


class _Memory(NamedTuple):
    """What the loop holds.

    Attributes:
        carry: The taps, and what else the filter carries.
        inputs: Each has a row for every sample of a segment.
        errors: ``(samples, streams)``, for the streams of this copy.
        time, length: The next sample of the segment, and how many it has; each ``(1,)``.
    """

    carry: Carry
    inputs: tuple[Tensor, ...]
    errors: Tensor
    time: Tensor
    length: Tensor


def native_steps(
    step: Step,
    setup: Any,
    carry: Carry,
    inputs: tuple[Tensor, ...],
    capacity: int,
    last: "NativeSteps | None",
) -> "NativeSteps":
    """The loop for this step. ``last`` is that of the call's last segment.

    Loops are kept by the content of their setup, so that a stream of short chunks pays for one recording. A setup
    that holds a user's own prior may compute something else in each call, and is recorded anew.
    """
    make = functools.partial(NativeSteps, step, setup, carry, inputs, capacity)
    if (key := content(setup)) is None:
        return last if last is not None and last.serves(inputs) else make()
    kinds = tuple((x.shape, x.dtype, x.device) for x in (*carry, *(values[0] for values in inputs)))
    steps = _LOOPS.get((threading.get_ident(), step, key, kinds, capacity), make)
    steps.setup = setup  # the one that was recorded may have been changed since
    return steps


class NativeSteps:
    """The loop over the samples of a segment.

    Each stream has a copy of the loop, whose taps thus stay in the cache. Only a prior makes all streams share one,
    since it may have a value for each.

    Args:
        step, setup: The filter's update.
        carry, inputs: Those of the first segment, on which the loop is recorded and checked.
        capacity: The most samples in a segment.

    Raises:
        Unsupported: With the reason why there is no such loop.
    """

    def __init__(
        self, step: Step, setup: Any, carry: Carry, inputs: tuple[Tensor, ...], capacity: int
    ) -> None:
        taps = carry[0]
        if not taps.is_cpu:
            raise Unsupported("the signals are not on the CPU")
        self._step = step
        self.setup = setup
        self._shapes = [values.shape[1:] for values in inputs]
        time = taps.new_zeros(1, dtype=torch.int64)
        self._width = 1 if isinstance(setup, int | None) else len(taps)
        rows = (values[:1, : self._width] for values in inputs)
        example = _Memory(
            carry=tuple(value[: self._width] for value in carry),
            inputs=tuple(row.expand(capacity, *row.shape[1:]) for row in rows),
            errors=taps.new_zeros(capacity, self._width),
            time=time,
            length=time,
        )
        self._loop = Loop(self._advance, example, len(taps) // self._width)
        self._loop.verify(lambda: self._is_faithful(carry, inputs))

    def serves(self, inputs: tuple[Tensor, ...]) -> bool:
        """Whether the loop still computes the step, and takes these inputs."""
        return not self._loop.is_stale and self._shapes == [values.shape[1:] for values in inputs]

    def __call__(self, carry: Carry, inputs: tuple[Tensor, ...], length: int) -> Carry:
        """The errors ``(streams, length)``, and then the new carry."""
        memory = self._loop.memory
        for place, value in zip(memory.carry, carry, strict=True):
            place.copy_(value.unflatten(0, place.shape[:2]))
        for table, values in zip(memory.inputs, inputs, strict=True):
            table[:, :length] = values[:length].unflatten(1, (-1, table.shape[2])).transpose(0, 1)
        memory.time.zero_()
        memory.length.fill_(length)
        self._loop.run()
        results = memory.errors[:, :length].mT, *memory.carry
        return tuple(result.clone(memory_format=torch.contiguous_format).flatten(0, 1) for result in results)

    def _advance(self, memory: _Memory) -> Tensor:
        sample = (table.index_select(0, memory.time)[0] for table in memory.inputs)
        error, *carry = self._step(self.setup, memory.carry, *sample)
        memory.errors.index_copy_(0, memory.time, error[..., -1].T)
        assign(memory.carry, tuple(carry))
        return memory.time.add_(1) < memory.length

    def _is_faithful(self, carry: Carry, inputs: tuple[Tensor, ...]) -> bool:
        """On the segment's last samples, since the first of a signal meet only zeros."""
        last = tuple(values[-_CHECKED_SAMPLES:] for values in inputs)
        length = len(last[0])

        def eager(first_input: Tensor) -> Carry:
            now = carry
            for time in range(length):
                sample = (values[time % len(values)] for values in (first_input, *last[1:]))
                now = self._step(self.setup, now, *sample)[1:]
            return now

        return agrees(self(carry, last, length)[1:], eager, last[0])
