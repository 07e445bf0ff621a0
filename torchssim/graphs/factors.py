"""Groups of discrete factors, as a graph stores them."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.parameters import Parametrized
from .._base.tensors import like
from .blocks import MAX_TABLE, Block, ParityBlock, PottsBlock, TableBlock, strides
from .wiring import Lattice, Wiring


class Factors(Parametrized, ABC):
    """Factors of one kind, each on a row of ``variables``.

    The structure stays on the host, where schedules are worked out, and is no part of the ``state_dict``.
    """

    is_finite = False
    """Whether the log-potentials are finite by construction, so that no factor has a zero."""

    def __init__(self, variables: Tensor, sizes: tuple[int, ...], lattice: Lattice | None = None) -> None:
        super().__init__()
        self.variables = variables
        self.sizes = sizes
        self.lattice = lattice

    @abstractmethod
    def values(self) -> Tensor:
        """The numbers that set the factors, ``(*batch, factors or 1, any)``."""

    @abstractmethod
    def tables(self, values: Tensor) -> Tensor:
        """The log-potentials that ``values`` stand for, ``(*batch, factors or 1, configurations)``."""

    def block(self, values: Tensor) -> Block:
        """The factors, ready for an engine."""
        return TableBlock(self._wiring(values), self.sizes, self.tables(values).mT, self.is_finite)

    def has_short_form(self) -> bool:
        """Whether :meth:`block` is cheaper than the tables."""
        return False

    def _wiring(self, values: Tensor) -> Wiring:
        return Wiring(self.variables.T, values.device, self.lattice)

    def _check_count(self, name: str, value: Tensor, axis: int) -> None:
        count = len(self.variables)
        if value.ndim >= -axis and value.shape[axis] not in (1, count):
            raise ValueError(
                f"{name} must hold values for 1 or {count} factors along axis {axis}, got shape {tuple(value.shape)}"
            )

    def extra_repr(self) -> str:
        return f"{len(self.variables)} × {self.sizes}"


class Tables(Factors):
    """Factors given entry by entry."""

    log_potentials: Tensor

    def __init__(
        self, variables: Tensor, log_potentials: Tensor, learnable: bool, lattice: Lattice | None = None
    ) -> None:
        arity = variables.shape[1]
        super().__init__(variables, tuple(log_potentials.shape[-arity:]), lattice)
        self._check_count("log_potentials", log_potentials, -arity - 1)
        self.register_value("log_potentials", log_potentials, "extended", learnable)
        check_logarithms("log_potentials", log_potentials)

    def values(self) -> Tensor:
        flat = self.log_potentials.flatten(-len(self.sizes))
        return flat[None] if flat.ndim == 1 else flat

    def tables(self, values: Tensor) -> Tensor:
        return values


class Spins(Factors):
    """log f = ``weight`` times the product of the spins, where state 0 is −1 and state 1 is +1."""

    weight: Tensor
    is_finite = True

    def __init__(
        self, name: str, variables: Tensor, weight: Any, learnable: bool, lattice: Lattice | None = None
    ) -> None:
        super().__init__(variables, (2,) * variables.shape[1], lattice)
        self._check_count(name, as_real(name, weight), -1)
        self.register_value("weight", weight, "any", learnable)

    def values(self) -> Tensor:
        return torch.atleast_1d(self.weight)[..., None]

    def tables(self, values: Tensor) -> Tensor:
        return values * (1 - 2 * ((_count_ones(self.sizes, values) + len(self.sizes)) % 2))


class Agreements(Factors):
    """log f = ``coupling`` where two variables agree, and 0 elsewhere."""

    coupling: Tensor
    is_finite = True

    def __init__(
        self, variables: Tensor, num_states: int, coupling: Any, learnable: bool, lattice: Lattice | None
    ) -> None:
        super().__init__(variables, (num_states, num_states), lattice)
        self._check_count("coupling", as_real("coupling", coupling), -1)
        self.register_value("coupling", coupling, "any", learnable)

    def values(self) -> Tensor:
        return torch.atleast_1d(self.coupling)[..., None]

    def tables(self, values: Tensor) -> Tensor:
        return values * torch.eye(self.sizes[0], dtype=values.dtype, device=values.device).flatten()

    def has_short_form(self) -> bool:
        return self.sizes[0] > 2

    def block(self, values: Tensor) -> Block:
        if self.has_short_form():
            return PottsBlock(self._wiring(values), self.sizes, values.mT)
        return super().block(values)


class Parities(Factors):
    """f = 1 where the bits sum to ``parity``, modulo 2, and 0 elsewhere."""

    parity: Tensor

    def __init__(self, variables: Tensor, parity: Tensor) -> None:
        super().__init__(variables, (2,) * variables.shape[1])
        self._check_count("parity", parity, -1)
        checks.require("parity", parity, (parity == 0) | (parity == 1), "0 or 1")
        self.register_buffer("parity", parity.long())

    def values(self) -> Tensor:
        return torch.atleast_1d(self.parity)[..., None]

    def tables(self, values: Tensor) -> Tensor:
        if math.prod(self.sizes) > MAX_TABLE:
            raise ValueError(f"a parity check on {len(self.sizes)} bits is too large to be made a table")
        return like(torch.where(_count_ones(self.sizes, values) % 2 == values, 0.0, -math.inf), values)

    def has_short_form(self) -> bool:
        return len(self.sizes) > 1

    def block(self, values: Tensor) -> Block:
        return ParityBlock(self._wiring(values), self.sizes, values.mT)


def as_real(name: str, value: Any) -> Tensor:
    """``value`` as a finite, real tensor."""
    tensor = checks.as_floating(name, value)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got a complex value")
    checks.finite(name, tensor)
    return tensor


def check_logarithms(name: str, x: Tensor) -> None:
    """Raise unless ``x`` holds logarithms of weights."""
    if x.is_complex():
        raise ValueError(f"{name} must be real, got a complex value")
    checks.require(name, x, x < math.inf, "finite, or −inf for a zero")


def _count_ones(sizes: tuple[int, ...], example: Tensor) -> Tensor:
    """The number of bits that are set in each configuration."""
    numbers = torch.arange(math.prod(sizes), device=example.device)
    return sum((numbers // stride % 2 for stride in strides(sizes)), torch.zeros_like(numbers))
