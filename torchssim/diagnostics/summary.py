"""One table of estimates and diagnostics."""

import itertools
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from .._base import checks
from ._series import check_samples
from .efficiency import ess, mcse
from .intervals import credible_interval
from .mixing import rhat

_MAX_ROWS = 20


class Summary(Mapping[str, Tensor]):
    """Columns of statistics with one row per scalar quantity. Print it, or index it by column.

    The columns are ``mean``, ``std``, ``lower``, ``upper``, ``mcse``, ``ess_bulk``, ``ess_tail`` and
    ``rhat``, each a vector in the order of :attr:`labels`.
    """

    def __init__(self, shapes: dict[str, torch.Size], columns: dict[str, Tensor]) -> None:
        self._shapes = shapes
        self._columns = columns

    def __getitem__(self, column: str) -> Tensor:
        return self._columns[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    @property
    def labels(self) -> list[str]:
        """The name of each row, such as ``theta[2]``."""
        return list(self._labels())

    def _labels(self) -> Iterator[str]:
        for name, shape in self._shapes.items():
            for index in itertools.product(*map(range, shape)):
                yield f"{name}[{','.join(map(str, index))}]" if index else name

    def __repr__(self) -> str:
        formats = {"ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f", "mcse": ".2g"}
        rows = [["", *self]]
        for row, label in enumerate(itertools.islice(self._labels(), _MAX_ROWS)):
            rows.append([label, *(format(self[name][row].item(), formats.get(name, ".4g")) for name in self)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        if (total := len(self["mean"])) > _MAX_ROWS:
            lines.append(
                f"... {total} rows in all: smallest ess_bulk {self['ess_bulk'].min():.0f}, "
                f"largest rhat {self['rhat'].max():.3f}"
            )
        return "\n".join(lines)


def summary(samples: Tensor | Mapping[str, Tensor], level: float = 0.9) -> Summary:
    """Tabulate estimates, an equal-tailed interval at ``level``, and diagnostics.

    A complex variable appears as its real and imaginary parts.

    Returns:
        A table with one row for every scalar in ``samples``.
    """
    variables: dict[str, Tensor] = {}
    for name, values in (samples if isinstance(samples, Mapping) else {"x": samples}).items():
        is_complex = isinstance(values, Tensor) and values.is_complex()
        variables |= (
            {f"{name}.real": values.real, f"{name}.imag": values.imag} if is_complex else {name: values}
        )
    tables = [_columns(values, level) for values in variables.values()]
    return Summary(
        {name: values.shape[2:] for name, values in variables.items()},
        {column: torch.cat([table[column].flatten() for table in tables]) for column in tables[0]},
    )


def _columns(samples: Tensor, level: float) -> dict[str, Tensor]:
    check_samples(samples)
    samples = checks.as_floating("samples", samples.detach())
    lower, upper = credible_interval(samples, level)
    return {
        "mean": samples.mean((0, 1)),
        "std": samples.std((0, 1)),
        "lower": lower,
        "upper": upper,
        "mcse": mcse(samples),
        "ess_bulk": ess(samples),
        "ess_tail": ess(samples, "tail"),
        "rhat": rhat(samples),
    }
