"""NumPy's BLAS and torch each have a pool of threads, which spin while idle and so hold each other up."""

import contextlib
import functools
from typing import Any

from ...operators import Matrix

_FEW_ENTRIES = 2_000_000


def blas_threads_for(operator: Matrix) -> contextlib.AbstractContextManager[Any]:
    """A context with one BLAS thread if the matrix is small. A change of pools costs more than such a product."""
    return _blas().limit(limits=1) if operator.matrix.numel() < _FEW_ENTRIES else contextlib.nullcontext()


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
