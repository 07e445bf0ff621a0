"""What engines need of ``torch.distributions`` beyond its own interface."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, Transform, VonMises, constraints
from torch.distributions.constraints import Constraint

from .bijections import bijection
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


def density_and_support(distribution: Distribution) -> tuple[Callable[[Tensor], Tensor], Constraint | None]:
    """The log-density, and the set over which it integrates to 1 if that is known."""
    if isinstance(distribution, VonMises):  # its declared support is every turn of the circle
        return distribution.log_prob, constraints.interval(-math.pi, math.pi)
    if isinstance(distribution, MixtureSameFamily) and not distribution.event_shape:
        support: Any = distribution.component_distribution.support
        if not support.is_discrete and list(tensors_of(support)):
            return _bounded_mixture(distribution)
    try:
        return distribution.log_prob, distribution.support
    except NotImplementedError:
        return distribution.log_prob, None


def _bounded_mixture(mixture: MixtureSameFamily) -> tuple[Callable[[Tensor], Tensor], Constraint]:
    """Torch takes the intersection of the components' supports, but the mixture lives on their union."""
    components = convert(mixture.component_distribution, lambda tensor: tensor)
    inside = typical(components)
    lower = getattr(components.support, "lower_bound", -math.inf) + torch.zeros_like(inside)
    upper = getattr(components.support, "upper_bound", math.inf) + torch.zeros_like(inside)

    def log_prob(x: Tensor) -> Tensor:
        covered = components.support.check(x[..., None])
        terms = components.log_prob(torch.where(covered, x[..., None], inside))
        return torch.where(covered, terms + mixture.mixture_distribution.logits, -math.inf).logsumexp(-1)

    return log_prob, constraints.interval(lower.amin(-1), upper.amax(-1))


def centre(constraint: Any, shape: torch.Size, example: Tensor) -> Tensor:
    """A point well inside ``constraint``, which takes no random numbers."""
    transform = bijection(constraint)
    return transform(example.new_zeros(transform.inverse_shape(shape))).detach()


def typical(distribution: Distribution) -> Tensor:
    """The mean where there is one, else the centre of the support."""
    shape = distribution.batch_shape + distribution.event_shape
    middle = centre(distribution.support, shape, next(tensors_of(distribution), torch.zeros(())))
    try:
        return torch.where(distribution.mean.isfinite(), distribution.mean.detach(), middle)
    except NotImplementedError:
        return middle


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
