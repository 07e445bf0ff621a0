"""Whether a graph has loops, which decides if message passing on it is exact. It runs on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor


def as_array(x: Tensor) -> np.ndarray:
    """The integers or truth values of ``x``, on the host."""
    try:
        return x.numpy(force=True)
    except RuntimeError:  # under torch.func, a tensor has no memory of its own
        return np.array(x.tolist(), np.int64).reshape(x.shape).astype(str(x.dtype).removeprefix("torch."))


def incidence(scopes: Sequence[np.ndarray], num_variables: int) -> Any:
    """A SciPy matrix ``(factors, variables)`` of ones, from each group's ``scopes``, ``(factors, arity)``."""
    from scipy.sparse import csr_array

    nothing = np.zeros(0, np.int64)
    variables = np.concatenate([nothing, *(own.ravel() for own in scopes)])
    arities = np.concatenate([nothing, *(np.full(len(own), own.shape[1]) for own in scopes)])
    starts = np.concatenate([[0], arities.cumsum()])
    return csr_array((np.ones(len(variables), np.int64), variables, starts), (len(arities), num_variables))


def is_forest(members: Any) -> bool:
    """Whether the factor graph of this :func:`incidence` has no loop."""
    from scipy.sparse import bmat
    from scipy.sparse.csgraph import connected_components

    num_nodes = sum(members.shape)
    if not members.nnz or members.nnz >= num_nodes:
        return not members.nnz
    num_components, _ = connected_components(bmat([[None, members], [members.T, None]]), directed=False)
    return members.nnz == num_nodes - num_components


def is_independent(members: Any) -> bool:
    """Whether no factor of this :func:`incidence` joins two variables."""
    return bool((members.sum(1) <= 1).all())


def sweeps_to_cross(members: Any, most: int) -> float:
    """After how many sweeps every message has heard from all of a forest; infinite with loops, or beyond ``most``."""
    factors, variables = members.nonzero()
    for sweeps in range(most + 1):
        # Each round plucks the leaves, which shortens the longest path by one factor.
        inner = (np.bincount(factors)[factors] > 1) & (np.bincount(variables)[variables] > 1)
        if not len(factors):
            return sweeps
        if inner.all():
            break
        factors = factors[inner]
        variables = variables[inner]
    return math.inf
