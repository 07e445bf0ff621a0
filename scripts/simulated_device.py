"""A second device for machines without a GPU. It computes on the CPU, and is as strict as CUDA.

After :func:`install`, ``"simulated"`` is a device like any other. Its tensors are plain ``torch.Tensor`` objects whose
memory happens to be the host's. Each kernel looks at that memory through CPU tensors, and runs the CPU's kernel.

The device refuses tensors of two devices in one operation, a generator of another device, ``.numpy()``, and products
of integer matrices. Inside :func:`without_float64` it also refuses float64, as Apple's MPS does. It rounds the inputs
of products and convolutions to TF32 where torch's settings allow that. It counts the kernels that it launches, and the
times that the host would wait for it. It tells nothing about speed, or about the order in which a card adds.
"""

import contextlib
import functools
import itertools
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils import backend_registration

NAME = "simulated"

counts: Counter[str] = Counter()
"""The ``"launches"`` and ``"waits"`` so far."""

aten = torch.ops.aten
_internals: Any = torch._C
_HostGenerator = torch.Generator
_HOST = torch.device("cpu")
_HOST_KERNEL = _internals.DispatchKeySet(_internals.DispatchKey.CPU)

_READ_VALUES = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "repeat_interleave"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh", "_linalg_svd", "linalg_eig"),
}
"""Their result, its shape or their error check depends on values, which the host must wait for."""
_LAUNCH_NOTHING = {"empty", "empty_strided", "resize_", "_local_scalar_dense"}
_TAKE_HOST_INDICES = {"index", "_index_put_impl_"}
_TAKE_HOST_SCALARS = {"fill_", "masked_fill_", "index_fill_", "where", "_index_put_impl_"}
_MATRIX_PRODUCTS = {"dot", "mv", "mm", "bmm", "addmv", "addmm", "baddbmm"}
# Torch would build these from other operations, which would be counted in their place or which only some devices have.
_WHOLE = (
    "_to_copy",
    "copy_",
    "convolution",
    "convolution_backward",
    "native_layer_norm",
    "native_group_norm",
)

_refused_dtypes: set[torch.dtype] = set()
# A kernel receives another Python object for the same generator, so the device's own are known by their address.
_generators: weakref.WeakValueDictionary[int, "Generator"] = weakref.WeakValueDictionary()


class NotSimulated(NotImplementedError):
    """A card could do this, but the simulation cannot."""


class Generator(torch.Generator):
    """A random stream of the device."""

    def __init__(self) -> None:
        _generators[self._cdata] = self  # type: ignore[attr-defined]

    @property
    def device(self) -> torch.device:  # type: ignore[override]
        return torch.device(NAME, 0)


class _GeneratorOfAnyDevice(type):
    """Stands in for ``torch.Generator``, which cannot make one for a device that is written in Python."""

    def __call__(cls, device: Any = "cpu") -> torch.Generator:
        return Generator() if torch.device(device).type == NAME else _HostGenerator(device)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, _HostGenerator)


class _DeviceModule(backend_registration._DummyBackendModule):
    """What ``torch.cuda`` is to CUDA."""

    def __init__(self) -> None:
        self.default_generators = (Generator(),)

    def manual_seed_all(self, seed: int) -> None:
        self.default_generators[0].manual_seed(seed)

    def get_rng_state(self, device: Any = None) -> Tensor:
        return self.default_generators[0].get_state()

    def set_rng_state(self, state: Tensor, device: Any = None) -> None:
        self.default_generators[0].set_state(state)

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]

    def device(self, device: Any) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()


_module = _DeviceModule()


@functools.cache
def install() -> tuple[torch.library.Library, ...]:
    """Add the device to this process, for good. The cache keeps the returned registrations alive."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _module)
    torch.autograd.set_multithreading_enabled(False)  # a thread for the device would need streams
    torch.Generator = _GeneratorOfAnyDevice("Generator", (), {})  # type: ignore[misc, assignment]
    _teach_storages()
    kernels = torch.library.Library("aten", "IMPL")
    for name in _internals._dispatch_get_all_op_names():
        namespace, _, qualified = name.partition("::")
        packet, _, overload = qualified.partition(".")
        if namespace == "aten" and (packet in _WHOLE or _has_own_host_kernel(name)):
            operation = getattr(getattr(aten, packet), overload or "default")
            kernels.impl(operation, _kernel(operation), "PrivateUse1")
    others = torch.library.Library("_", "IMPL")
    others.fallback(_refuse_sparse, "SparsePrivateUse1")
    others.fallback(_refuse_sparse, "SparseCsrPrivateUse1")
    others.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for product in (aten.linear.default, aten.matmul.default, aten.conv2d.default):
        kernels.impl(product, functools.partial(_autocast, product), "AutocastPrivateUse1")
    return kernels, others


@contextlib.contextmanager
def without_float64() -> Iterator[None]:
    """Meanwhile, making a float64 or complex128 tensor on the device raises the ``TypeError`` that MPS does."""
    _refused_dtypes.update((torch.float64, torch.complex128))
    try:
        yield
    finally:
        _refused_dtypes.clear()


def _has_own_host_kernel(name: str) -> bool:
    has_kernel = _internals._dispatch_has_kernel_for_dispatch_key
    return has_kernel(name, "CPU") and not has_kernel(name, "CompositeImplicitAutograd")


def _kernel(operation: OpOverload) -> Callable[..., Any]:
    name = operation.overloadpacket.__name__
    if operation.is_view or name in ("set_", "is_set_to"):  # they touch no values, so the CPU's code serves
        return functools.partial(operation.redispatch, _HOST_KERNEL)
    if name == "_efficientzerotensor":  # the host's has no memory
        return aten.zeros.default
    is_random = any(argument.name == "generator" for argument in operation._schema.arguments)

    takes_tensor = [str(argument.type) == "Tensor" for argument in operation._schema.arguments]

    def run(*arguments: Any, **options: Any) -> Any:
        tensors = _tensors_in([*arguments, *options.values()])
        _check(operation, name, tensors)
        needs_stream = is_random and not _has_own_generator([*arguments, *options.values()])
        _count(name, tensors, options)
        host_views = {id(tensor): _host_view(tensor) for tensor in tensors if not tensor.is_cpu}
        if _uses_tf32(name) and "out" not in options:
            host_views = {key: _rounded_to_tf32(view) for key, view in host_views.items()}
        device = options.get("device")
        host_options = {key: _replace(value, host_views) for key, value in options.items()}
        if device is not None and device.type == NAME:
            host_options["device"] = _HOST
        # Torch hands over a wrapped number as a plain one, which may need another overload.
        has_numbers = any(isinstance(value, Number) for value in itertools.compress(arguments, takes_tensor))
        overload = operation.overloadpacket if has_numbers else operation
        with _own_random_stream() if needs_stream else contextlib.nullcontext():
            result = overload(*_replace(arguments, host_views), **host_options)
        if device is not None and device.type != NAME:
            return result
        return _on_device(result, {id(host_views.get(id(tensor), tensor)): tensor for tensor in tensors})

    return run


def _check(operation: OpOverload, name: str, tensors: list[Tensor]) -> None:
    """Raise where CUDA would."""
    if any(tensor.layout != torch.strided for tensor in tensors) or "sparse" in name:
        _refuse_sparse()
    if name in _MATRIX_PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {tensors[0].dtype} on this device")
    takes_scalars = torch.Tag.pointwise in operation.tags or name in _TAKE_HOST_SCALARS
    for place, tensor in enumerate(tensors):
        if not tensor.is_cpu or name in ("copy_", "_to_copy"):
            continue
        is_output = place == 0 and name.endswith("_")
        is_index = place > 0 and name in _TAKE_HOST_INDICES and tensor.dtype in (torch.long, torch.bool)
        if not (is_index or (takes_scalars and tensor.ndim == 0 and not is_output)):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got {NAME} and cpu"
            )


def _refuse_sparse(*arguments: Any, **options: Any) -> None:
    raise NotSimulated("the simulated device has no sparse layouts")


def _autocast(product: OpOverload, *arguments: Any) -> Tensor:
    dtype = torch.get_autocast_dtype(NAME)
    rounded = {
        id(tensor): tensor.to(dtype) for tensor in _tensors_in(arguments) if tensor.dtype == torch.float32
    }
    with torch.autocast(NAME, enabled=False):
        return product(*_replace(arguments, rounded))


def _has_own_generator(values: list[Any]) -> bool:
    """Whether a kernel is given one of the device's generators. Another device's is refused."""
    generators: list[Any] = [value for value in values if isinstance(value, _HostGenerator)]
    if any(generator._cdata not in _generators for generator in generators):
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    return bool(generators)


def _uses_tf32(name: str) -> bool:
    backends: Any = torch.backends
    if name.startswith("convolution"):
        return backends.cudnn.conv.fp32_precision == "tf32"
    return name in ("mm", "bmm") and backends.cuda.matmul.fp32_precision == "tf32"


def _rounded_to_tf32(tensor: Tensor) -> Tensor:
    """Keep 11 significant bits of a float32 tensor."""
    if tensor.dtype != torch.float32:
        return tensor
    mantissa, exponent = tensor.frexp()
    return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)


def _count(name: str, tensors: list[Tensor], options: dict[str, Any]) -> None:
    downloads = (name == "copy_" and tensors[0].is_cpu) or options.get("device") == _HOST
    masks = name in _TAKE_HOST_INDICES and any(tensor.dtype == torch.bool for tensor in tensors[1:])
    counts["waits"] += downloads or masks or name in _READ_VALUES
    counts["launches"] += name not in _LAUNCH_NOTHING


@contextlib.contextmanager
def _own_random_stream() -> Iterator[None]:
    """Meanwhile, a CPU kernel that is given no generator draws from the device's."""
    host_state = torch.default_generator.get_state()
    torch.default_generator.set_state(_module.get_rng_state())
    try:
        yield
    finally:
        _module.set_rng_state(torch.default_generator.get_state())
        torch.default_generator.set_state(host_state)


def _tensors_in(values: Any) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors_in(value)
    return found


def _replace(value: Any, substitutes: dict[int, Tensor]) -> Any:
    if isinstance(value, list | tuple):
        return [_replace(entry, substitutes) for entry in value]
    return substitutes.get(id(value), value)


def _host_view(tensor: Tensor) -> Tensor:
    """A CPU tensor on the same memory."""
    view = torch.empty(0, dtype=tensor.dtype, device=_HOST)
    view.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())  # type: ignore[attr-defined]
    return _with_flags_of(tensor, view)


def _on_device(result: Any, arguments: dict[int, Tensor]) -> Any:
    """A CPU kernel's result as the device's. Where it wrote to one of its ``arguments``, that is returned."""
    if isinstance(result, list | tuple):
        return type(result)([_on_device(entry, arguments) for entry in result])
    if not isinstance(result, Tensor):
        return result
    tensor = arguments.get(id(result))
    if tensor is not None and (tensor.is_cpu or _is_view_of(result, tensor)):
        return tensor
    if result.dtype in _refused_dtypes:
        raise TypeError(
            f"Cannot convert a Tensor to float64 dtype as the {NAME} device doesn't support float64"
        )
    if tensor is None:
        tensor = _internals._acc.create_empty_tensor((0,), result.dtype)
    layout = result.storage_offset(), result.shape, result.stride()
    storage = _device_storage(result.untyped_storage())
    aten.set_.source_Storage_storage_offset.redispatch(_HOST_KERNEL, tensor, storage, *layout)
    return _with_flags_of(result, tensor)


def _is_view_of(host: Tensor, tensor: Tensor) -> bool:
    """It no longer is once a kernel has resized it."""
    return host.data_ptr() == tensor.data_ptr() and host.shape == tensor.shape


def _with_flags_of(source: Tensor, tensor: Tensor) -> Tensor:
    _internals._set_conj(tensor, source.is_conj())
    _internals._set_neg(tensor, source.is_neg())
    return tensor


def _device_storage(host: torch.UntypedStorage) -> torch.UntypedStorage:
    """The same bytes, labelled as the device's. The attribute ``host`` keeps them alive."""
    storage = _internals._construct_storage_from_data_pointer(
        host.data_ptr(), torch.device(NAME, 0), host.nbytes()
    )
    storage.host = host
    return storage


def _teach_storages() -> None:
    """``deepcopy`` and ``torch.load`` allocate storages without a kernel, which only a device in C++ can serve."""
    clone = torch.UntypedStorage.clone

    def clone_anywhere(storage: Any) -> Any:
        return _device_storage(clone(storage.host)) if storage.device.type == NAME else clone(storage)

    def load(host: Any, location: str) -> Any:
        return _device_storage(host) if location.startswith(NAME) else None

    torch.UntypedStorage.clone = clone_anywhere  # type: ignore[method-assign]
    torch.serialization.register_package(0, lambda storage: None, load)
