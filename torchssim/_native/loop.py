"""A loop of torch code that runs in one native call."""

import ctypes
import functools
import hashlib
import itertools
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._base.tensors import choose
from . import toolchain
from .codegen import Status, generate
from .ir import Unsupported
from .layout import Layout, Place
from .lowering import Lowering
from .memo import Memo
from .passes import optimized
from .recording import Recording, Trace, record

T = TypeVar("T")

# Python sees Ctrl-C only between calls, so each is to take about this long.
_SECONDS_PER_CALL = 0.1
_FIRST_STEPS_PER_CALL = 32
_REMEMBERED_PROGRAMS = 32
_RECORDINGS = Memo[Recording](4)


@dataclass
class _Program:
    """A compiled trace.

    Attributes:
        run: The interpreter that `codegen` has written, and ``instructions`` what it reads.
        places: Where each buffer lies.
        numbers: The arena of the constants, ``(1, bytes)``, with only the Python numbers filled in.
        arena_size: The bytes that each copy of the loop needs.
        is_verified: Whether it has passed :meth:`Loop.verify`.
    """

    run: Callable[..., None]
    instructions: Tensor
    places: dict[int, Place]
    numbers: Tensor
    arena_size: int
    is_verified: bool = False


@functools.lru_cache(_REMEMBERED_PROGRAMS)
def _compiled(trace: Trace, lanes: int) -> _Program:
    lowering = Lowering(*trace)
    layout = Layout(optimized(lowering.statements, lowering.buffers), lowering.buffers, lanes)
    code = generate(layout)
    run = toolchain.load(code).run
    run.argtypes = [*3 * [ctypes.c_void_p], ctypes.c_int64, ctypes.c_void_p, *3 * [ctypes.c_int64]]
    run.restype = None
    numbers = _arenas(1, layout.sizes["shared"])
    _fill(numbers, layout.places, lowering.numbers)
    return _Program(
        run, torch.tensor(code.program, device="cpu"), layout.places, numbers, layout.sizes["own"]
    )


class Likeness(NamedTuple):
    """Tells that a step is one that was recorded before, at less cost than recording it again.

    Attributes:
        key: Stands for the part of the step that is the library's own.
        probe: A function of the memory that runs the rest, such as a user's density. It changes nothing.
    """

    key: Hashable
    probe: Callable[[Any], Any]


def _recorded(step: Callable[[Any], Tensor], memory: Any, likeness: Likeness | None) -> Recording:
    tensors = list(_leaves(memory))
    if likeness is None:
        return record(lambda: step(memory), tensors)

    def probe() -> Tensor:
        likeness.probe(memory)
        return torch.zeros((), dtype=torch.bool, device="cpu")

    trace, constants, sources = record(probe, tensors)
    digest = hashlib.sha256(b"".join(value.numpy().tobytes() for value in constants.values())).digest()
    key = likeness.key, trace, digest
    known = _RECORDINGS.get(key, lambda: record(lambda: step(memory), tensors)._replace(sources=[]))
    return known._replace(sources=sources)


class Loop(Generic[T]):
    """``while step(memory): pass``, in C, for several independent copies of the memory.

    Where Python branches on a tensor, the compiled step follows the branch that was recorded. If the tensor later
    says otherwise, the step is abandoned and is run again by torch. So a step must be safe to repeat from its start
    at every such branch.

    Args:
        step: Changes tensors of the memory in place, and returns whether to go on.
        example: A memory on which to record the step: tensors, nested in tuples and dicts.
        copies: How many memories there are. They run on as many threads as torch uses.
        lanes: The size of the axis that most tensors share, if there is one to vectorise along.
        likeness: How to recognise the step, so that it is recorded only once.

    Attributes:
        memory: Like ``example``, with a first axis of copies, and with int32 for bool. Write the inputs here, and
            read the results.

    Raises:
        Unsupported: With the reason why the step cannot be compiled.
    """

    def __init__(
        self,
        step: Callable[[T], Tensor],
        example: T,
        copies: int = 1,
        lanes: int = 1,
        likeness: Likeness | None = None,
    ) -> None:
        self._step = step
        self._example = _mapped(lambda x: x.detach().clone(memory_format=torch.contiguous_format), example)
        try:
            trace, constants, self._sources = _recorded(step, self._example, likeness)
        except Unsupported:
            raise
        except Exception as error:  # if the fault is the step's own, it comes up again when torch runs it
            raise Unsupported(f"recording it raised {type(error).__name__}: {error}") from error
        self._program = _compiled(trace, lanes)
        self._shared = self._program.numbers.clone()
        _fill(self._shared, self._program.places, constants)
        self._arenas = _arenas(copies, self._program.arena_size)
        views = (self._program.places[number].of(self._arenas) for number in itertools.count())
        self.memory = _mapped(lambda _: next(views), example)
        self._steps_per_call = _FIRST_STEPS_PER_CALL

    @property
    def is_stale(self) -> bool:
        """Whether a tensor that the step reads, such as a parameter, has been changed in place since."""
        return any(tensor._version != version for tensor, version in self._sources)

    def verify(self, is_faithful: Callable[[], bool]) -> None:
        """Raise unless the check passes. That is asked once in a process for the same step, whatever its data."""
        if not self._program.is_verified and not is_faithful():
            raise Unsupported("the native loop and torch gave different results")
        self._program.is_verified = True

    def run(self) -> None:
        """Step each copy at least once, and until it is done."""
        status = torch.full((len(self._arenas),), Status.RUNNING, dtype=torch.int32, device="cpu")
        while True:
            began = time.perf_counter()
            self._call(status)
            seconds = time.perf_counter() - began
            outcomes = status.tolist()
            if not any(outcomes):
                return
            if Status.GUARD_FAILED not in outcomes:
                growth = min(_SECONDS_PER_CALL / max(seconds, 1e-9), 100)
                self._steps_per_call = max(1, int(self._steps_per_call * growth))
            for copy, outcome in enumerate(outcomes):
                if outcome == Status.GUARD_FAILED:
                    status[copy] = Status.RUNNING if self._step_eagerly(copy) else Status.FINISHED

    def _call(self, status: Tensor) -> None:
        program = self._program
        addresses = [tensor.data_ptr() for tensor in (program.instructions, self._shared, self._arenas)]
        run = functools.partial(program.run, *addresses, program.arena_size, status.data_ptr())
        num_threads = min(torch.get_num_threads(), len(status))
        if num_threads == 1:
            run(0, len(status), self._steps_per_call)
            return
        bounds = [len(status) * thread // num_threads for thread in range(num_threads + 1)]
        with ThreadPoolExecutor(num_threads - 1) as pool:
            for thread in range(1, num_threads):
                pool.submit(run, bounds[thread], bounds[thread + 1], self._steps_per_call)
            run(0, bounds[1], self._steps_per_call)

    def _step_eagerly(self, copy: int) -> bool:
        pairs = list(zip(_leaves(self._example), _leaves(self.memory), strict=True))
        for eager, native in pairs:
            eager.copy_(native[copy])
        goes_on = bool(self._step(self._example))
        for eager, native in pairs:
            native[copy] = eager
        return goes_on


def select(condition: Tensor, new: T, old: T) -> T:
    """``new`` where ``condition`` holds along the first axes, and ``old`` elsewhere, for nested tensors."""
    return _mapped(
        lambda before, after: before if after is before else choose(condition, after, before), old, new
    )


def assign(memory: T, values: T) -> None:
    """Write nested ``values`` to the memory in place, as if all at once."""
    pairs: list[tuple[Tensor, Tensor]] = []
    _mapped(lambda old, new: None if new is old else pairs.append((old, new.clone())), memory, values)
    for old, new in pairs:
        old.copy_(new)


def _mapped(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """``function`` of corresponding tensors, in the structure of ``first``."""
    if isinstance(first, dict):
        return {
            key: _mapped(function, value, *(other[key] for other in others)) for key, value in first.items()
        }
    if isinstance(first, tuple):
        parts = [_mapped(function, *values) for values in zip(first, *others, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    return function(first, *others)


def _leaves(nested: Any) -> Iterator[Tensor]:
    if isinstance(nested, Tensor):
        yield nested
    else:
        for part in nested.values() if isinstance(nested, dict) else nested:
            yield from _leaves(part)


def _arenas(copies: int, size: int) -> Tensor:
    return torch.zeros(copies, size, dtype=torch.uint8, device="cpu")


def _fill(arena: Tensor, places: dict[int, Place], values: dict[int, Tensor]) -> None:
    for number, value in values.items():
        if number in places:
            places[number].of(arena).copy_(value)
