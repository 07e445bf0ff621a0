"""What differs between devices: whether they have float64, and which generators draw on them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    """Whether tensors on ``device`` can be float64. On Apple's MPS they cannot."""
    if device.type in ("cpu", "cuda", "meta", "mps"):
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def is_float64_refusal(error: BaseException) -> bool:
    """Whether ``error`` is that of a device without float64 that was asked for it."""
    return isinstance(error, TypeError) and "float64" in str(error) and "argument" not in str(error)


@contextlib.contextmanager
def explaining_float64(name: str) -> Iterator[None]:
    """Turn a device's refusal of float64 into an error that says who needed it, and what to do."""
    try:
        yield
    except TypeError as error:
        if not is_float64_refusal(error):
            raise
        raise ValueError(
            f"{name} needs float64 for this problem, and the device has none. Solve it on the CPU."
        ) from error


def wide_dtype(x: Tensor) -> torch.dtype:
    """The real dtype for sums that must keep their digits: float64, or float32 where the device of ``x`` lacks it."""
    return torch.float64 if has_float64(x.device) else torch.float32


def widen(x: Tensor) -> Tensor:
    """``x`` in the precision of :func:`wide_dtype`. A complex tensor stays complex."""
    if x.is_complex():
        return x.to(torch.complex128 if has_float64(x.device) else torch.complex64)
    return x.to(wide_dtype(x))


def in_float64_anywhere(x: Tensor) -> Tensor:
    """``x`` in double precision: on its own device if that has float64, otherwise on the CPU."""
    return widen(x if has_float64(x.device) else x.cpu())


def drawing_device(device: torch.device, generator: torch.Generator | None) -> torch.device:
    """Where ``generator`` draws numbers that are wanted on ``device``. A generator draws only on its own."""
    if generator is None or device.type in ("meta", generator.device.type):
        return device
    return generator.device


def draw(
    sampler: Callable[..., Tensor],
    *arguments: Any,
    device: torch.device,
    generator: torch.Generator | None,
    **options: Any,
) -> Tensor:
    """Call a factory such as ``torch.rand``, for a result on ``device``, with a generator of any device.

    A CPU generator therefore gives the same numbers whatever the device.
    """
    if generator is None:
        return sampler(*arguments, device=device, **options)
    source = drawing_device(device, generator)
    return sampler(*arguments, device=source, generator=generator, **options).to(device)


def draw_given(sampler: Callable[..., Tensor], values: Tensor, generator: torch.Generator | None) -> Tensor:
    """The same for a function of the distribution's ``values``, such as ``torch.poisson``."""
    source = drawing_device(values.device, generator)
    return sampler(values.to(source), generator=generator).to(values.device)


def generator_on(device: torch.device, generator: torch.Generator) -> torch.Generator:
    """``generator`` if it draws on ``device``; otherwise a new one there, seeded by a draw from it.

    This serves code that must draw on the device itself, such as ``Distribution.sample``.
    """
    if drawing_device(device, generator) == device:
        return generator
    seed = torch.randint(2**62, (), device=generator.device, generator=generator)
    return torch.Generator(device).manual_seed(int(seed))
