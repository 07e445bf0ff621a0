"""Coordinate descent on the subproblem of a Newton step, for a large sparse matrix.

Such a matrix, like that of the words in texts, has many columns with a few entries each. They make the Hessian nearly
singular, which stalls gradient steps and conjugate gradients but not exact steps on single entries.

Reference: Yuan, Ho and Lin (2012), "An improved GLMNET for L1-regularized logistic regression".
"""

import warnings

import numpy as np
import scipy.sparse

from .hessian import Array

_LEAST_CURVATURE_SHARE = 1e-12
_LEAST_WEIGHT_SHARE = 1e-12


class LassoForm:
    """The quadratic model plus a weighted ℓ1 norm, as ½‖Bu − b‖² + ‖u‖₁ for scikit-learn's compiled sweeps.

    u is x times the ℓ1 weights, B is diag(√curvature)·A over those weights, and a ridge adds a row for each column.

    Args:
        columns: A, with compressed columns.
        curvature: The second derivative of each row's energy, ``(rows,)``.
        slopes: Its first derivative, ``(rows,)``.
        start: The x at which those were taken, ``(columns,)``.
        l1: The ℓ1 weights, ``(columns,)``. A zero counts as a negligible weight.
        ridge: The ridge's curvature, ``(columns,)``.
        information: That curvature times the ridge's centre.
    """

    def __init__(
        self,
        columns: scipy.sparse.csc_array,
        curvature: Array,
        slopes: Array,
        start: Array,
        l1: Array,
        ridge: Array,
        information: Array,
    ) -> None:
        self._weights = np.maximum(l1, _LEAST_WEIGHT_SHARE * l1.max())
        root = np.sqrt(np.maximum(curvature, _LEAST_CURVATURE_SHARE * curvature.max()))
        entries = columns.data * root.take(columns.indices)
        entries /= self._weights.repeat(np.diff(columns.indptr))
        matrix = scipy.sparse.csc_array((entries, columns.indices, columns.indptr), columns.shape)
        self._target = matrix @ (start * self._weights) - slopes / root
        if ridge.any():
            root = np.sqrt(ridge)
            diagonal = scipy.sparse.csc_array(scipy.sparse.diags(root / self._weights))
            matrix = scipy.sparse.vstack([matrix, diagonal], format="csc")
            self._target = np.concatenate([self._target, information / np.where(root > 0, root, 1)])
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        self._matrix = matrix
        self._random = np.random.RandomState(0)

    def sweep(self, x: Array, num_sweeps: int) -> Array:
        """``x`` after that many steps for each entry, on average.

        The entries are drawn at random. In a fixed order, columns of one sign, such as counts, need many more sweeps.
        """
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import lasso_path

        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            _, path, _ = lasso_path(
                self._matrix,
                self._target,
                alphas=[1 / len(self._target)],
                coef_init=x * self._weights,
                precompute=False,
                copy_X=False,
                check_input=False,
                max_iter=num_sweeps,
                tol=0.0,
                selection="random",
                random_state=self._random,
            )
        return path[:, 0] / self._weights
