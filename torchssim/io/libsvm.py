"""Sparse data sets in the format of LIBSVM."""

import io
import os
import re

import torch

from .._base import checks
from ._text import Unreadable, read_text, reading
from .tables import Table


def read_libsvm(path: str | os.PathLike[str], num_features: int | None = None) -> Table:
    """Read lines of the form ``label index:value index:value ...``, with scikit-learn's parser.

    ``features`` is a sparse tensor, which ``operators.Matrix`` takes as it is. Indices count from 1, unless one is 0.
    The file may be compressed by gzip, bzip2 or xz.

    Args:
        path: The file.
        num_features: The number of columns; by default, up to the highest index in use.

    Returns:
        Sparse ``features``, ``(rows, columns)``, and ``labels``, ``(rows,)``, both in float64.

    Raises:
        ValueError: In one line, which names the file's line where there is one.
    """
    import numpy as np
    from sklearn.datasets import load_svmlight_file

    wanted = None if num_features is None else checks.count("num_features", num_features)
    with reading(path) as file:
        text = read_text(file).replace("\u00a0", " ").replace("\u2212", "-")
        try:
            matrix, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
        except (ValueError, OverflowError) as error:
            raise Unreadable(_first_fault(text) or str(error)) from None
        if not matrix.nnz:
            raise Unreadable("it holds no features")
        if not (np.isfinite(matrix.data).all() and np.isfinite(labels).all()):
            raise Unreadable(_first_fault(text) or "it holds a number that is not finite")
        first = min(int(matrix.indices.min()), 1)
        width = matrix.shape[1] - first
        if wanted is not None and wanted < width:
            raise Unreadable(f"it has {width} features, but num_features is {wanted}")
    listed = matrix.tocoo()
    width = wanted or width
    indices = torch.as_tensor(np.stack([listed.row, listed.col - first]), dtype=torch.long)
    features = torch.sparse_coo_tensor(
        indices, torch.as_tensor(listed.data), (len(labels), width), is_coalesced=True, check_invariants=True
    )
    return Table(features, torch.as_tensor(labels), tuple(map(str, range(first, first + width))))


def _first_fault(text: str) -> str | None:
    number = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
    for count, line in enumerate(text.split("\n"), 1):
        words = line.partition("#")[0].split()
        last = -1
        if words and not re.fullmatch(number, words[0]):
            return f"line {count} begins with {words[0][:40]!r}, not with one number as its label; is it a CSV table?"
        for word in (word for word in words[1:] if not word.startswith("qid:")):
            if not (match := re.fullmatch(rf"(\d{{1,9}}):{number}", word)):
                return f"line {count} has {word[:40]!r}, which is not index:value with a decimal point"
            if int(match[1]) <= last:
                return f"line {count} has index {match[1]} after {last}, but indices must rise"
            last = int(match[1])
    return None
