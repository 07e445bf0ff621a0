"""A user's matrix A and measurements y, as the keys of ``data`` name them."""

import torch
from omegaconf import DictConfig

from torchssim.io import Measurements, read_measurements

_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ",", None: None}


def load(data: DictConfig) -> Measurements:
    """Read ``data.path`` and ``data.observed``, and add a column of ones if ``data.intercept`` is set."""
    if data.path is None:
        raise ValueError("data.observed needs the matrix, as data.path")
    if data.decimal not in _MARKS:
        raise ValueError(f"data.decimal must be point or comma, got {data.decimal!r}")
    if not isinstance(data.intercept, bool):
        raise ValueError(f"data.intercept must be true or false, got {data.intercept!r}")
    ignore = [data.ignore] if isinstance(data.ignore, str | int) else data.ignore
    found = read_measurements(
        str(data.path),
        None if data.observed is None else str(data.observed),
        label=None if data.label is None else str(data.label),
        ignore=[str(name) for name in ignore],
        decimal=_MARKS[data.decimal],
        prefix="data.",
    )
    if not data.intercept:
        return found
    matrix_with_ones = torch.nn.functional.pad(found.matrix, (0, 1), value=1.0)
    return found._replace(matrix=matrix_with_ones, names=(*found.names, "intercept"))
