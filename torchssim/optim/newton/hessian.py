"""The Hessian of a linear model on some of its columns."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

Array = np.ndarray

ENTRIES_IN_CACHE = 200_000  # a temporary of all entries would cost more to allocate than to compute
_DAMPING = 1e-13  # keeps the system regular where columns are dependent; the diagonal is 1
_DAMPING_FOR_UPDATES = 1e-9  # rank-one updates of an inverse lose as many digits as its condition number has
_ALWAYS_FORMED = 300
_CHEAPLY_FORMED = 1200
_MAX_FACTORED = 4000
_MAX_WOODBURY_ROWS = 1000
_WOODBURY_FLOOR = 1e-8
_ITERATIONS_BEFORE_FACTORING = 200
_MAX_ITERATIONS = 2000
_DENSE_SHARE = 0.1
# A ridge leaves most eigenvalues equal, and the full diagonal as a preconditioner would spread them. See Galli and Lin
# (2022), "A study on truncated Newton methods for linear classification".
_DIAGONAL_SHARE = 0.05


class Hessian:
    """H = Aᵀ·diag(curvature)·A + diag(ridge), for a dense or a column-compressed A.

    With few columns it is formed, and its systems are solved directly. Otherwise they take conjugate gradients.
    ``squares`` may give the :func:`squared_entries` of A.

    Attributes:
        units: For each column, 1 / √(its diagonal entry).
    """

    def __init__(self, columns: Any, curvature: Array, ridge: Array, squares: Any = None) -> None:
        num_rows, width = columns.shape
        if scipy.sparse.issparse(columns) and columns.nnz > _DENSE_SHARE * num_rows * width:
            columns = columns.toarray()
        self._columns = columns
        self._transposed = columns.T
        self._curvature = curvature
        self._ridge = ridge
        self._matrix = _gram(self._root(columns), ridge) if width <= _ALWAYS_FORMED else None
        if self._matrix is None:
            self.units = inverse_root(column_squares(columns, curvature, squares) + ridge)
        else:
            self.units = inverse_root(self._matrix.diagonal())

    @property
    def is_formed(self) -> bool:
        """Whether H is at hand as a matrix."""
        return self._matrix is not None

    @property
    def is_large_and_sparse(self) -> bool:
        """Whether A is sparse, and has too many columns for H to be formed."""
        return scipy.sparse.issparse(self._columns) and not self.is_formed

    @property
    def has_few_rows(self) -> bool:
        """Whether its systems are solved quickly through one of rows × rows."""
        return _has_few_rows(self._columns)

    def restricted(self, chosen: Array) -> "Hessian":
        """H[chosen, chosen]."""
        return Hessian(self._columns[:, chosen], self._curvature, self._ridge[chosen])

    def form_if_cheap(self) -> bool:
        """Form H if it is small enough to invert many times. Returns whether it is formed."""
        if self._matrix is None and len(self.units) <= _CHEAPLY_FORMED:
            self._matrix = _gram(self._root(self._columns), self._ridge)
        return self.is_formed

    def damped_inverse(self, free: Array) -> Array:
        """The inverse of H[free, free], a little damped. H must be formed."""
        assert self._matrix is not None
        units = self.units[free]
        scaled = _equilibrated(self._matrix.take(free, 0).take(free, 1), units, _DAMPING_FOR_UPDATES)
        root = np.linalg.inv(np.linalg.cholesky(scaled)) * units  # LU's inverse would not survive the updates
        return root.T @ root

    def times(self, vector: Array) -> Array:
        """H·vector."""
        if self._matrix is not None:
            return self._matrix @ vector
        return self._transposed @ (self._curvature * (self._columns @ vector)) + self._ridge * vector

    def quadratic_forms(self, vectors: Array) -> Array:
        """vᵀHv for each row v of ``vectors``."""
        if self._matrix is not None:
            return ((vectors @ self._matrix) * vectors).sum(-1)
        return column_squares(self._columns @ vectors.T, self._curvature) + np.square(vectors) @ self._ridge

    def solve(self, free: Array | slice, b: Array, tolerance: float) -> Array:
        """The solution of H[free, free]·d = b. An iteration stops at a relative residual of ``tolerance``."""
        units = self.units[free]
        if self._matrix is not None:
            return _solve_directly(self._matrix[free][:, free].copy(), units, b)
        if len(b) > _MAX_FACTORED:
            return self.iterate(free, b, tolerance, _MAX_ITERATIONS)[0]
        solution, converged = self.iterate(free, b, tolerance, _ITERATIONS_BEFORE_FACTORING)
        if converged:
            return solution
        return _solve_directly(_gram(self._root(self._columns[:, free]), self._ridge[free]), units, b)

    def iterate(
        self, free: Array | slice, b: Array, tolerance: float, max_iterations: int
    ) -> tuple[Array, bool]:
        """:meth:`solve` by conjugate gradients alone, and whether they met the ``tolerance``."""
        columns = self._columns if len(b) == len(self.units) else self._columns[:, free]
        transposed = columns.T
        ridge = self._ridge[free]
        diagonal = 1 / np.square(self.units[free])
        damped = ridge + _DAMPING * diagonal

        def times(vector: Array) -> Array:
            image = transposed @ (self._curvature * (columns @ vector))
            image += damped * vector
            return image

        if _has_few_rows(columns):
            precondition = _woodbury_inverse(self._root(columns), ridge, diagonal)
        else:
            precondition = functools.partial(np.multiply, 1 / (ridge + _DIAGONAL_SHARE * (diagonal - ridge)))
        return _conjugate_gradients(times, precondition, b, tolerance, max_iterations)

    def _root(self, columns: Any) -> Any:
        """diag(√curvature)·columns."""
        scales = np.sqrt(self._curvature)
        if scipy.sparse.issparse(columns):
            entries = columns.data * scales.take(columns.indices)
            return scipy.sparse.csc_array((entries, columns.indices, columns.indptr), columns.shape)
        return columns * scales[:, None]


def squared_entries(matrix: scipy.sparse.csc_array) -> scipy.sparse.csr_array:
    """The transpose of ``matrix``, with each entry squared."""
    return scipy.sparse.csr_array((np.square(matrix.data), matrix.indices, matrix.indptr), matrix.shape[::-1])


def column_squares(matrix: Any, weights: Array, squares: Any = None) -> Array:
    """Each column's sum of squares, with these ``weights`` on the rows; faster from its :func:`squared_entries`."""
    if squares is not None:
        return squares @ weights
    if not scipy.sparse.issparse(matrix):
        return weights @ np.square(matrix)
    starts = matrix.indptr
    edges = np.unique([0, *starts.searchsorted(np.arange(0, matrix.nnz, ENTRIES_IN_CACHE)), len(starts) - 1])
    sums = []
    for first, last in itertools.pairwise(edges):
        run = slice(starts[first], starts[last])
        parts = (np.square(matrix.data[run]), matrix.indices[run], starts[first : last + 1] - starts[first])
        sums.append(scipy.sparse.csr_array(parts, (last - first, len(weights))) @ weights)
    return np.concatenate(sums)


def inverse_root(diagonal: Array) -> Array:
    """1 / √diagonal. An empty column counts as a typical one."""
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.mean() or 1.0))


def _gram(root: Any, ridge: Array) -> Array:
    gram = root.T @ root
    gram = gram.toarray() if scipy.sparse.issparse(gram) else gram
    gram.flat[:: len(gram) + 1] += ridge
    return gram


def _equilibrated(matrix: Array, units: Array, damping: float) -> Array:
    """``matrix``, overwritten so that its diagonal is 1 + damping."""
    matrix *= units
    matrix *= units[:, None]
    matrix.flat[:: len(matrix) + 1] += damping
    return matrix


def _solve_directly(matrix: Array, units: Array, b: Array) -> Array:
    return units * np.linalg.solve(_equilibrated(matrix, units, _DAMPING), units * b)


def _has_few_rows(root: Any) -> bool:
    return not scipy.sparse.issparse(root) and len(root) <= min(_MAX_WOODBURY_ROWS, root.shape[1] // 3)


def _woodbury_inverse(root: Array, ridge: Array, diagonal: Array) -> Callable[[Array], Array]:
    """Nearly the inverse of the Hessian, through a matrix of rows × rows."""
    scales = np.maximum(ridge, _WOODBURY_FLOOR * diagonal) ** -0.5
    scaled = root * scales
    # With columns far from centred, the inverse itself would be too inexact for the result to be positive definite.
    factor = np.linalg.inv(np.linalg.cholesky(_gram(scaled.T, np.ones(len(root)))))
    return lambda v: scales * (scales * v - (factor @ (scaled @ (scales * v)) @ factor) @ scaled)


def _conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    tolerance: float,
    max_iterations: int,
) -> tuple[Array, bool]:
    """The solution, and whether its residual, in the preconditioner's norm, met the relative ``tolerance``."""
    solution = np.zeros_like(b)
    residual = b.copy()
    direction = precondition(b)
    size = residual @ direction
    goal = tolerance**2 * size
    for _ in range(max_iterations):
        if not size > goal:
            break
        image = times(direction)
        curvature = direction @ image
        if not curvature > 0:
            break
        solution += size / curvature * direction
        image *= size / curvature
        residual -= image
        preconditioned = precondition(residual)
        previous = size
        size = residual @ preconditioned
        direction *= size / previous
        direction += preconditioned
    return solution, bool(0 <= size <= goal)
