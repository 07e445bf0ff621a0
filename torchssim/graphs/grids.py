"""Graphs on a grid of any number of axes. Variables are numbered in row-major order, and edges do not wrap."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .discrete import FactorGraph
from .factors import Agreements, Spins, as_real
from .wiring import Lattice


def grid(shape: int | Sequence[int], log_potentials: Any, learnable: bool = False) -> FactorGraph:
    """Build a grid with a table on each pair of neighbours, indexed by the earlier variable and then the later.

    Args:
        shape: Of the grid.
        log_potentials: One table ``(states, states)``, or ``(*batch, pairs or 1, states, states)`` with the pairs of
            the first axis first. A tuple holds one tensor per axis, laid out as that axis's pairs are: for a grid
            (H, W), ``(*batch, H − 1, W, states, states)`` and ``(*batch, H, W − 1, states, states)``, or shared.
        learnable: Whether the tables are parameters.

    Returns:
        The graph, whose variables are numbered in row-major order.

    Example:
        >>> labels = torch.arange(4.0)
        >>> grid((8, 8), -(labels[:, None] - labels).abs().clamp_max(2)).num_variables
        64
    """
    shape = checks.as_shape("shape", shape)
    parts = list(_by_axis("log_potentials", shape, log_potentials, 2))
    first = checks.as_floating("log_potentials", parts[0][1])
    if first.ndim < 2:
        raise ValueError(f"log_potentials must end in (states, states), got shape {tuple(first.shape)}")
    graph = _empty(shape, first.shape[-1])
    for lattice, tables in parts:
        graph._add_tables(lattice.pairs(), tables, learnable, lattice)
    return graph


def ising(
    shape: int | Sequence[int], coupling: Any, field: Any = None, learnable: bool = False
) -> FactorGraph:
    """Build the Ising model p(s) ∝ exp(Σ coupling·sᵢsⱼ + Σ field·sᵢ). State 0 is the spin −1, and state 1 is +1.

    Args:
        shape: Of the grid.
        coupling: A number, ``(*batch, pairs or 1)``, or a tuple with one value per axis, as for :func:`grid`.
        field: A number, ``(*batch, *shape)``, or ``(*batch, variables or 1)``.
        learnable: Whether both are parameters.

    Returns:
        The graph, whose variables are numbered in row-major order.
    """
    shape = checks.as_shape("shape", shape)
    graph = _empty(shape, 2)
    for lattice, weight in _by_axis("coupling", shape, coupling, 0):
        graph._add(Spins("coupling", lattice.pairs(), weight, learnable, lattice))
    if field is not None:
        sites = torch.arange(graph.num_variables, device="cpu")[:, None]
        if as_real("field", field).shape[-len(shape) :] == shape:
            field = _flattened("field", field, shape, 0)
        graph._add(Spins("field", sites, field, learnable))
    return graph


def potts(shape: int | Sequence[int], num_states: int, coupling: Any, learnable: bool = False) -> FactorGraph:
    """Build the Potts model p(x) ∝ exp(Σ coupling·[xᵢ = xⱼ]). A message costs as much as the states, not their square.

    Args:
        shape: Of the grid.
        num_states: Of every variable.
        coupling: A number, ``(*batch, pairs or 1)``, or a tuple with one value per axis, as for :func:`grid`.
        learnable: Whether the coupling is a parameter.

    Returns:
        The graph, whose variables are numbered in row-major order.
    """
    shape = checks.as_shape("shape", shape)
    graph = _empty(shape, checks.count("num_states", num_states))
    for lattice, weight in _by_axis("coupling", shape, coupling, 0):
        graph._add(Agreements(lattice.pairs(), num_states, weight, learnable, lattice))
    return graph


def _empty(shape: tuple[int, ...], num_states: int) -> FactorGraph:
    return FactorGraph(torch.full((math.prod(shape),), num_states, device="cpu"))


def _by_axis(name: str, shape: tuple[int, ...], value: Any, table_ndim: int) -> Iterator[tuple[Lattice, Any]]:
    """The sets of pairs, each with its value."""
    if not isinstance(value, tuple):
        yield Lattice(shape, tuple(range(len(shape)))), value
        return
    if len(value) != len(shape):
        raise ValueError(f"{name} must hold one value for each of {len(shape)} axes, got {len(value)}")
    for axis, part in enumerate(value):
        pairs = tuple(size - (other == axis) for other, size in enumerate(shape))
        yield Lattice(shape, (axis,)), _flattened(name, part, pairs, table_ndim)


def _flattened(name: str, value: Any, shape: tuple[int, ...], table_ndim: int) -> Any:
    """``value``, with one axis in place of those of ``shape``."""
    tensor: Tensor = checks.as_floating(name, value)
    end = tensor.ndim - table_ndim
    if end <= 0:
        return value
    if tensor.shape[max(end - len(shape), 0) : end] != shape:
        raise ValueError(f"{name} must be laid out as {shape} or be shared, got shape {tuple(tensor.shape)}")
    if isinstance(value, torch.nn.Parameter) and len(shape) > 1:
        raise ValueError(f"{name} must be flat to be an nn.Parameter; pass a tensor and learnable=True")
    return tensor.flatten(end - len(shape), end - 1)
