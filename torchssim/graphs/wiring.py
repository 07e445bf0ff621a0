"""How values travel between variables and the factors that join them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Lattice(NamedTuple):
    """The pairs of neighbours along some ``axes`` of a grid, axis by axis, each in row-major order."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    def ends(self, x: Tensor, slot: int) -> Iterator[Tensor]:
        """Views of ``x``, ``(..., variables)``, at the first or the second variable of the pairs of each axis."""
        x = x.view(*x.shape[:-1], *self.shape)
        for axis in self.axes:
            yield x.narrow(axis - len(self.shape), slot, self.shape[axis] - 1)

    def gather(self, x: Tensor, slot: int) -> Tensor:
        """The same values in one tensor, ``(..., pairs)``."""
        parts = [part.flatten(-len(self.shape)) for part in self.ends(x, slot)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def pairs(self) -> Tensor:
        """The variables, ``(pairs, 2)``, on the host."""
        numbers = torch.arange(math.prod(self.shape), device="cpu")
        return torch.stack([self.gather(numbers, slot) for slot in range(2)], -1)


class Wiring:
    """The variables of some factors, ``(arity, factors)``. On a lattice, slices take the place of indices."""

    def __init__(self, scopes: Tensor, device: torch.device, lattice: Lattice | None = None) -> None:
        self.scopes = scopes
        self.lattice = lattice
        self.variables = scopes.contiguous().to(device) if lattice is None else scopes
        self.count = scopes.shape[1]

    def gather(self, x: Tensor, slot: int, size: int) -> Tensor:
        """The first ``size`` rows of ``x``, ``(..., states, variables)``, at each factor's variable in this slot."""
        x = first_states(x, size)
        if self.lattice is not None:
            return self.lattice.gather(x, slot)
        return x.gather(-1, self.variables[slot].expand(*x.shape[:-1], -1))

    def add_to(self, total: Tensor, messages: Sequence[Tensor]) -> None:
        """Add each slot's messages to its variables, in place."""
        for slot, message in enumerate(messages):
            rows = first_states(total, message.shape[-2])
            if self.lattice is None:
                rows.scatter_add_(-1, self.variables[slot].expand(message.shape), message)
                continue
            first = 0
            for part in self.lattice.ends(rows, slot):
                count = math.prod(part.shape[-len(self.lattice.shape) :])
                part += message.narrow(-1, first, count).reshape(part.shape)
                first += count


def first_states(x: Tensor, size: int) -> Tensor:
    """The first rows of ``x``, ``(..., states, any)``. A needless slice would cost a copy in the backward pass."""
    return x if x.shape[-2] <= size else x.narrow(-2, 0, size)
