"""Steps on parameters that FSDP has spread over several ranks, as ``DTensor``."""

import contextlib
import sys
from collections.abc import Collection, Iterable, Iterator, MutableMapping
from typing import Any

from torch import Tensor


def is_sharded(value: Any) -> bool:
    """Whether it is a ``DTensor``. That class is slow to import, and a program that has one has imported it."""
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


def refuse_sharded(name: str, params: Iterable[Tensor], reason: str) -> None:
    """Raise if the optimizer ``name`` has been given a sharded parameter."""
    if any(map(is_sharded, params)):
        raise ValueError(
            f"{name} cannot take sharded parameters, such as FSDP's: {reason}. "
            "ProxSGD, ProxAdam, ProxAdagrad and RDA can."
        )


def plain_form(tensor: Any, param: Any, whole: bool) -> Tensor:
    """A sharded ``tensor`` gathered ``whole``, or else the part that goes with this rank's shard of ``param``."""
    if whole:
        return tensor.full_tensor()
    return tensor.redistribute(param.device_mesh, param.placements).to_local()


@contextlib.contextmanager
def unsharded(
    param: Tensor, state: MutableMapping[Tensor, dict[str, Any]], slots: Collection[str], whole: bool
) -> Iterator[Tensor]:
    """The :func:`plain_form` of ``param``, to step on, with an entry of ``state`` in the same form.

    Afterwards ``param`` has the result, and the ``slots`` of its state are sharded as it is.
    """
    own = state[param]
    part = plain_form(param.detach(), param, whole)
    state[part] = {
        name: plain_form(value, param, whole) if is_sharded(value) else value for name, value in own.items()
    }
    try:
        yield part
    finally:
        entries = state.pop(part)
    param.copy_(_sharded_like(part, param, whole))
    for name, value in entries.items():
        own[name] = _sharded_like(value, param, whole) if name in slots else value


def _sharded_like(plain: Tensor, param: Any, whole: bool) -> Tensor:
    """The inverse of :func:`plain_form`. It needs no communication."""
    from torch.distributed.tensor import DTensor, Replicate

    mesh = param.device_mesh
    if whole:
        return DTensor.from_local(plain, mesh, [Replicate()] * mesh.ndim).redistribute(mesh, param.placements)
    return DTensor.from_local(plain, mesh, param.placements, shape=param.shape, stride=param.stride())
