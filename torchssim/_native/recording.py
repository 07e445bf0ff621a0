"""Records the operations of one step, those of its backward passes included, while torch carries them out.

A tensor is *varying* if it depends on the loop's memory. Only operations on varying tensors are recorded. What torch
computes from the others is the same in every step, and is kept as data. Views need no record, because each operand
is noted with its strides.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode

from .decompositions import decomposition_of
from .ir import Buffer, Unsupported, View
from .lowering import ADVANCED_INDEXING, Call, is_primitive
from .pointwise import C_TYPES

MAX_ENTRIES = 2**20
"""Beyond this size of a tensor, the cost of a call from Python no longer counts, and Inductor's threads do."""
_MAX_CALLS = 200_000
_FILLS = {"empty", "zeros", "ones", "full"}
_UNSEEN_READS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}


class Trace(NamedTuple):
    """A step without its data. The first buffers are the memory, and the last call says whether to go on."""

    buffers: tuple[Buffer, ...]
    calls: tuple[Call, ...]


class Recording(NamedTuple):
    """A step with its data.

    Attributes:
        constants: The values of the constant buffers, by number.
        sources: The tensors from outside that the step read, each with its version at the time.
    """

    trace: Trace
    constants: dict[int, Tensor]
    sources: list[tuple[Tensor, int]]


def record(step: Callable[[], Tensor], memory: Sequence[Tensor]) -> Recording:
    """Run ``step``, which changes the contiguous tensors ``memory`` in place, and returns whether to repeat it."""
    recorder = _Recorder(memory)
    with _ReadWatch(recorder), recorder:
        goes_on = step()
    if recorder.failure is not None:  # the step has caught it
        raise recorder.failure
    recorder.note("repeat", goes_on)
    trace = Trace(tuple(recorder.buffers), tuple(recorder.calls))
    return Recording(trace, recorder.constants, list(recorder.sources.values()))


def is_recording() -> bool:
    return isinstance(_get_current_dispatch_mode(), _Recorder)


def only_if(condition: Tensor, action: Callable[[], None]) -> None:
    """Call ``action`` if the scalar ``condition`` holds. Its only results must be what it writes to the memory.

    A recording calls it in any case.
    """
    recorder = _get_current_dispatch_mode()
    if isinstance(recorder, _Recorder):
        recorder.note("skip", condition)
        action()
        recorder.note("join")
    elif condition:
        action()


class _Operator(NamedTuple):
    """What the recorder needs to know of an operator. ``name`` is that of its form that is not in place."""

    name: str
    mutates: bool
    is_view: bool
    is_fill: bool
    is_random: bool
    is_composite: bool


@functools.cache
def _describe(function: Any) -> _Operator:
    name = function.overloadpacket.__name__
    is_view = function.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in function.tags
    mutates = function._schema.is_mutable and not is_view
    name = name.removesuffix("_")
    is_fill = name.removeprefix("new_").removesuffix("_like").removesuffix("_strided") in _FILLS
    is_random = torch.Tag.nondeterministic_seeded in function.tags
    is_composite = function.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)
    return _Operator(name, mutates, is_view, is_fill, is_random, is_composite)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _tensors(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


class _Recorder(TorchDispatchMode):
    def __init__(self, memory: Sequence[Tensor]) -> None:
        super().__init__()
        self.buffers: list[Buffer] = []
        self.calls: list[Call] = []
        self.constants: dict[int, Tensor] = {}
        self.sources: dict[int, tuple[Tensor, int]] = {}
        self.failure: Unsupported | None = None
        # All of these are keyed by storage. `_made` keeps the storages alive, so that no key is used twice.
        self._varying: dict[int, int] = {}
        self._made: dict[int, Tensor] = {}
        self._uniform: set[int] = set()
        self._captured: dict[int, dict[Any, View]] = {}
        self._decomposing: set[Any] = set()
        for tensor in memory:
            self._add_varying(tensor, "memory")

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise torch imports Dynamo, which takes longer than all else here."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._dispatch(func, args, kwargs or {})
        except Unsupported as error:
            self.failure = error
            raise

    def is_varying(self, tensor: Tensor) -> bool:
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return tensor.layout == torch.strided and _storage(tensor) in self._varying

    def note(self, control: str, *condition: Tensor) -> None:
        """Record a statement that steers the step."""
        with torch._C._DisableTorchDispatch():
            self.calls.append(Call(control, None, self._frozen(condition), (), ()))

    def _dispatch(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        operator = _describe(function)
        # Autograd takes these apart, but it does not see what a decomposition calls.
        if operator.is_composite:
            with self:
                return function.decompose(*args, **kwargs)
        if operator.is_view:
            if operator.name == "lift_fresh":  # the result of torch.tensor
                self._made[_storage(args[0])] = args[0].detach()
            self._watch(args[0])
            return function(*args, **kwargs)
        if operator.is_random:
            raise Unsupported("it draws random numbers")
        tensors = list(_tensors([*args, *kwargs.values()]))
        for tensor in tensors:
            self._watch(tensor)
        if operator.is_fill or not any(map(self.is_varying, tensors)):
            return self._fold(function, operator, args, kwargs)
        if operator.name == "_local_scalar_dense":
            return self._guard(args[0])
        if kwargs.get("out") is not None or len(self.calls) > _MAX_CALLS:
            raise Unsupported("it uses out=" if "out" in kwargs else "it has too many operations")
        if operator.name in ADVANCED_INDEXING:
            args = args[0], self._without_masks(args[1]), *args[2:]
        if not is_primitive(operator.name, args, kwargs):
            return self._decompose(function, operator, args, kwargs)

        if operator.mutates and not self.is_varying(args[0]):
            self._make_varying(args[0])
        frozen_args = self._frozen(args)
        frozen_kwargs = self._frozen(tuple(kwargs.items()))
        result = function(*args, **kwargs)
        results = list(_tensors([result]))
        if not operator.mutates:
            for tensor in results:
                self._add_varying(tensor, "temporary")
        self.calls.append(Call(operator.name, function, frozen_args, frozen_kwargs, self._frozen(results)))
        return result

    def _fold(self, function: Any, operator: _Operator, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operation whose result is the same in every step."""
        result = function(*args, **kwargs)
        for tensor in _tensors([result]):
            if tensor.layout != torch.strided:
                continue
            storage = _storage(tensor)
            if operator.mutates:
                self._require_own(storage)
                self._captured.pop(storage, None)
                self._uniform.discard(storage)
            else:
                self._made[storage] = tensor.detach()
                if operator.is_fill:
                    self._uniform.add(storage)
        return result

    def _without_masks(self, indices: Sequence[Tensor | None]) -> list[Tensor | None]:
        """The same indices, with the positions that each constant mask selects in its place."""
        result: list[Tensor | None] = []
        for index in indices:
            if index is None or index.dtype != torch.bool or self.is_varying(index):
                result.append(index)
            else:
                with self:
                    result += index.nonzero().unbind(1)
        return result

    def _guard(self, condition: Tensor) -> bool:
        """Python branches on a value. The compiled step holds only while that value stays the same."""
        if condition.dtype != torch.bool:
            raise Unsupported("it reads a tensor's value into Python")
        holds = bool(condition)
        self.calls.append(Call("guard", None, self._frozen((condition, holds)), (), ()))
        return holds

    def _decompose(self, function: Any, operator: _Operator, args: Any, kwargs: dict[str, Any]) -> Any:
        decomposition = decomposition_of(function, operator.name)
        if decomposition is None or function in self._decomposing:
            raise Unsupported(f"it uses {operator.name}, which has no native form")
        self._decomposing.add(function)
        try:
            with self:
                result = decomposition(*args, **kwargs)
                if operator.mutates:
                    return args[0].copy_(result)
                given = {_storage(tensor) for tensor in _tensors(args)}
                if isinstance(result, Tensor):
                    return _as_new(result, given)
                return result and tuple(part if part is None else _as_new(part, given) for part in result)
        finally:
            self._decomposing.remove(function)

    def _watch(self, tensor: Tensor) -> None:
        if tensor.layout == torch.strided and not tensor.is_inference():
            storage = _storage(tensor)
            if storage not in self._made and storage not in self.sources:
                self.sources[storage] = tensor, tensor._version

    def _require_own(self, storage: int) -> None:
        if storage not in self._made:
            raise Unsupported("it changes a tensor that outlives the call")

    def _make_varying(self, tensor: Tensor) -> None:
        """A constant is about to be written to, as in ``h = torch.zeros(n); h[0] = x``."""
        self._require_own(_storage(tensor))
        whole = self._made[_storage(tensor)]
        before = self._view(whole)
        self._add_varying(whole, "temporary")
        self.calls.append(Call("clone", torch.ops.aten.clone.default, (before,), (), (self._view(whole),)))

    def _add_varying(self, tensor: Tensor, kind: Any) -> None:
        _check(tensor, is_limited=kind != "memory")
        storage = _storage(tensor)
        self._made[storage] = tensor
        self._varying[storage] = len(self.buffers)
        self.buffers.append(Buffer(kind, tensor.dtype, tuple(tensor.shape), tensor.stride()))

    def _frozen(self, values: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(
            self._view(value)
            if isinstance(value, Tensor)
            else self._frozen(value)
            if isinstance(value, list | tuple)
            else value
            for value in values
        )

    def _view(self, tensor: Tensor) -> View:
        number = self._varying.get(_storage(tensor)) if tensor.layout == torch.strided else None
        if number is None:
            return self._constant(tensor)
        if tensor.dtype != self.buffers[number].dtype:
            raise Unsupported(f"it views a tensor as {tensor.dtype}")
        return View(number, tensor.dtype, int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride())

    def _constant(self, tensor: Tensor) -> View:
        """A copy of the values as they are now, without those that only repeat others."""
        _check(tensor, is_limited=True)
        storage = _storage(tensor)
        shape = tuple(tensor.shape)
        known = self._captured.setdefault(storage, {})
        key = tensor.storage_offset(), shape, tensor.stride()
        if key not in known:
            is_uniform = storage in self._uniform
            sizes = [
                min(n, 1) if is_uniform or not stride else n for n, stride in zip(shape, key[2], strict=True)
            ]
            values = tensor.detach().as_strided(sizes, key[2]).clone(memory_format=torch.contiguous_format)
            strides = tuple(stride * (n > 1) for n, stride in zip(sizes, values.stride(), strict=True))
            known[key] = View(len(self.buffers), tensor.dtype, 0, shape, strides)
            self.constants[len(self.buffers)] = values
            self.buffers.append(Buffer("constant", tensor.dtype, tuple(sizes), values.stride()))
        return known[key]


def _as_new(result: Tensor, given: set[int]) -> Tensor:
    """As an operator's result must be: dense, and no view of an argument."""
    is_new = result.is_contiguous() and not result.storage_offset() and _storage(result) not in given
    return result if is_new else result.clone(memory_format=torch.contiguous_format)


def _check(tensor: Tensor, is_limited: bool) -> None:
    if tensor.layout != torch.strided or not tensor.is_cpu:
        raise Unsupported("it uses a tensor that is sparse, or not on the CPU")
    if tensor.dtype not in C_TYPES:
        raise Unsupported(f"it computes in {tensor.dtype}")
    if is_limited and tensor.numel() > MAX_ENTRIES:
        raise Unsupported("its tensors are large")


class _ReadWatch(TorchFunctionMode):
    """Catches the ways of reading a tensor that pass the dispatcher by."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _UNSEEN_READS and self._recorder.is_varying(args[0]):
            self._recorder.failure = Unsupported("it reads a tensor's values into Python")
            raise self._recorder.failure
        return func(*args, **(kwargs or {}))
