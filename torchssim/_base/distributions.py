"""What engines need of ``torch.distributions`` beyond its own interface."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Transform,
)
from torch.distributions.constraints import Constraint

from .devices import generator_on

_HOLDERS = (Distribution, Transform, Constraint)


def tensors_of(holder: Any) -> Iterator[Tensor]:
    """The floating-point tensors inside a distribution, a transform or a constraint."""
    seen: set[int] = set()  # a transform and its inverse hold each other

    def search(value: Any) -> Iterator[Tensor]:
        if isinstance(value, Tensor) and value.is_floating_point():
            yield value
        elif isinstance(value, (*_HOLDERS, list)) and id(value) not in seen:
            seen.add(id(value))
            for part in value if isinstance(value, list) else vars(value).values():
                yield from search(part)

    return search(holder)


def convert(holder: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of a distribution with ``function`` applied to its tensors, as ``.to()`` does for a module.

    It does not validate its samples, which would read their values.
    """
    clones: dict[int, Any] = {}  # a transform and its inverse hold each other

    def converted(value: Any) -> Any:
        if isinstance(value, Tensor):
            return function(value) if value.is_floating_point() else value
        if isinstance(value, list):
            return [converted(part) for part in value]
        if not isinstance(value, _HOLDERS):
            return value
        if id(value) not in clones:
            clone = clones[id(value)] = copy.copy(value)
            vars(clone).update({name: converted(part) for name, part in vars(value).items()})
            if isinstance(clone, Distribution):
                clone._validate_args = False
        return clones[id(value)]

    return converted(holder)


def default_generator(device: torch.device) -> torch.Generator:
    """The generator that torch uses on ``device`` when given none."""
    if device.type in ("cpu", "meta"):
        return torch.default_generator
    return torch.get_device_module(device.type).default_generators[device.index or 0]


@contextlib.contextmanager
def drawing_from(generator: torch.Generator, device: torch.device | None = None) -> Iterator[None]:
    """Code that takes no generator, such as ``Distribution.sample``, draws from this one meanwhile.

    The global stream is left where it was. For code that draws on another ``device``, ``generator`` seeds
    a stream there.
    """
    if device is not None:
        generator = generator_on(device, generator)
    default = default_generator(generator.device)
    if generator is default:
        yield
        return
    before = default.get_state()
    default.set_state(generator.get_state())
    try:
        yield
    finally:
        generator.set_state(default.get_state())
        default.set_state(before)
