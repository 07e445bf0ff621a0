"""Tables of features with a column of labels."""

import collections
import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import checks
from ._numbers import as_number, decimal_evidence, is_number
from ._text import Unreadable, read_text, reading

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MAX_PREAMBLE = 100
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?"}


@dataclass(frozen=True)
class Table:
    """The rows of a data set.

    Attributes:
        features: ``(rows, columns)`` in float64; sparse from a LIBSVM file.
        labels: ``(rows,)`` in float64. Numbers are kept as they are, and words become indices into ``classes``.
        names: Of the columns of ``features``.
        classes: The labels in alphabetical order, if they are words.
    """

    features: Tensor
    labels: Tensor
    names: tuple[str, ...]
    classes: tuple[str, ...] = ()


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    path: str | os.PathLike[str],
    label: str,
    *,
    ignore: Sequence[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a CSV file whose header names the column ``label``. Every other named column must hold numbers.

    The header is the first row that has ``label``, in any case, so titles above it do no harm. Empty rows, rows that
    begin with ``#``, repeats of the header, and an unnamed first column that numbers the rows are skipped. The file may
    be compressed by gzip, bzip2 or xz.

    Args:
        path: The file.
        label: The name of the column of labels.
        ignore: Columns to leave out, such as identifiers.
        separator: By default a tab, a semicolon, a comma, a bar or spaces, whichever splits header and rows alike.
        decimal: ``"."`` or ``","``. By default the numbers decide; it is an error if all are like 1,234.
        encoding: By default UTF-8, UTF-16 or UTF-32, and otherwise Windows-1252.

    Returns:
        The ``features``, ``(rows, columns)``, and the ``labels``, ``(rows,)``, both in float64, with the columns'
        names.

    Raises:
        ValueError: In one line, which names the row and the column where there is one.
    """
    if not isinstance(label, str) or not label.strip():
        raise ValueError(f"label must be the name of a column, got {label!r}")
    if separator is not None and (
        not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'
    ):
        raise ValueError(f"separator must be one character, got {separator!r}")
    decimal = None if decimal is None else checks.one_of("decimal", decimal, (".", ","))
    with reading(path) as file:
        text = read_text(file, encoding)
        separator = separator or _find_separator(text, label)
        rows = _rows(text, separator)
        header = _find_header(rows, label)
        if header is None:
            raise Unreadable(_no_such_column(text, label))
        names = [_key(name) for name in header.cells]
        body = [row for row in rows if not _is_aside(row, names)]
        if not body:
            raise Unreadable(f"it has no rows below the header in line {header.line}")
        columns = _columns(header, body, separator)
        target, kept = _choose(header, columns, label, [ignore] if isinstance(ignore, str) else ignore)
        mark = decimal or _find_decimal([columns[index] for index in (*kept, target)], separator)
        features = [_numbers(columns[index], header.cells[index], body, mark) for index in kept]
        labels, classes = _labels(columns[target], header.cells[target], body, mark)
    return Table(torch.stack(features, 1), labels, tuple(header.cells[index] for index in kept), classes)


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#").split())


def _rows(text: str, separator: str) -> Iterator[_Row]:
    """Those that are not empty, with their cells trimmed."""
    source = io.StringIO(re.sub(r"(?m)^ +| +$", "", text.replace("\t", " ")) if separator == " " else text)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield _Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise Unreadable(f"line {line} opens a quote that is not closed ({error})") from None


def _width(row: _Row) -> int:
    return max(index + 1 for index, cell in enumerate(row.cells) if cell)


def _find_header(rows: Iterator[_Row], label: str) -> _Row | None:
    """Consumes ``rows`` up to the header."""
    candidates = (row for row in itertools.islice(rows, _MAX_PREAMBLE) if sum(map(bool, row.cells)) > 1)
    return next((row for row in candidates if _key(label) in map(_key, row.cells)), None)


def _find_separator(text: str, label: str) -> str:
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own notice
        return declared[1]
    scores = {}
    for separator in _SEPARATORS:
        try:
            rows = _rows(text[:1_000_000], separator)
            if (header := _find_header(rows, label)) is not None:
                sample = list(itertools.islice(rows, 20))
                scores[separator] = sum(_width(row) == _width(header) for row in sample), separator != " "
        except Unreadable:
            continue
    if not scores:
        raise Unreadable(_no_such_column(text, label))
    return max(scores, key=scores.__getitem__)


def _no_such_column(text: str, label: str) -> str:
    lines = [line for line in text[:100_000].split("\n")[:_MAX_PREAMBLE] if line.strip()]
    if not lines:
        return "it is empty"
    first = max(lines[:10], key=lambda line: len(re.findall(r"[^\W\d_]+[\"\d ]*(?:[,;\t|]|$)", line)))
    hint = "" if label.isascii() else " If the names are garbled, give the file's encoding."
    return (
        f"no header has the column {label!r} beside another; the likeliest header is {first[:200]!r}.{hint}"
    )


def _is_aside(row: _Row, names: list[str]) -> bool:
    """A comment, or the header again, as where files were joined."""
    first = row.cells[0]
    if first.startswith("#") and not any(map(is_number, row.cells[1:])):
        return True
    return not is_number(first) and [_key(cell) for cell in row.cells] == names


def _columns(header: _Row, body: list[_Row], separator: str) -> list[list[str]]:
    width = _width(header)
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            hint = "; decimal commas need quotes, or another separator" if separator == "," else ""
            raise Unreadable(
                f"line {row.line} has {_width(row)} cells, but the header in line {header.line} has {width}"
                + (hint if _width(row) > width else "; remove notes and totals, and fill in what is missing")
            )
    return [[row.cells[index] for row in body] for index in range(width)]


def _choose(
    header: _Row, columns: list[list[str]], label: str, ignore: Sequence[str]
) -> tuple[int, list[int]]:
    """The column of the labels, and those of the features."""
    keys = [_key(name) for name in header.cells[: len(columns)]]
    if unknown := [name for name in ignore if _key(str(name)) not in keys]:
        raise Unreadable(
            f"it has no column {unknown[0]!r} to ignore, only {', '.join(map(repr, header.cells))}"
        )
    matches = [index for index, key in enumerate(keys) if key == _key(label)]
    exact = [index for index in matches if header.cells[index] == label]
    if len(exact or matches) > 1:
        raise Unreadable(f"the header in line {header.line} has the column {label!r} more than once")
    (target,) = exact or matches
    left_out = {_key(str(name)) for name in ignore}
    kept = []
    for index, (key, cells) in enumerate(zip(keys, columns, strict=True)):
        if index == target or key in left_out or not (key or any(cells)):
            continue
        if key not in ("", "unnamed: 0"):
            kept.append(index)
        elif (
            any(keys[:index])
            or not all(map(str.isdigit, cells))
            or max(collections.Counter(cells).values()) > 1
        ):
            raise Unreadable(f"column {index + 1} has no name in line {header.line}; name it, or remove it")
    if not kept:
        raise Unreadable(f"it has no column of features beside {label!r}")
    return target, kept


def _find_decimal(columns: list[list[str]], separator: str) -> str:
    found = decimal_evidence(cell for cells in columns for cell in cells if "." in cell or "," in cell)
    if "." in found and "," in found:
        raise Unreadable(f"it has both decimal marks, as in {found['.']!r} and {found[',']!r}; use only one")
    if "." in found or "," in found or "?" not in found:
        return "," if "," in found else "."
    if separator == "," and "," not in found["?"]:  # where commas part the cells, 1.234 is a fraction
        return "."
    raise Unreadable(f"{found['?']!r} may be a fraction or a number of thousands; give decimal as '.' or ','")


def _numbers(cells: list[str], name: str, body: list[_Row], mark: str) -> Tensor:
    known = {cell: as_number(cell, mark) for cell in set(cells)}
    values = [known[cell] for cell in cells]
    if None in known.values():
        place = values.index(None)
        cell = cells[place]
        where = f"line {body[place].line}, column {name!r}"
        if cell.lower() in _MISSING:
            raise Unreadable(
                f"{where} has no value ({cell!r}); fill it in, remove the row, or ignore the column"
            )
        raise Unreadable(
            f"{where} holds {cell[:40]!r}, which is not a finite number; correct it, or ignore the column"
        )
    return torch.tensor(values, dtype=torch.float64)


def _labels(cells: list[str], name: str, body: list[_Row], mark: str) -> tuple[Tensor, tuple[str, ...]]:
    distinct = set(cells)
    if any(map(is_number, distinct)):
        return _numbers(cells, name, body, mark), ()
    for cell, row in zip(cells, body, strict=True):
        if cell.lower() in _MISSING:
            raise Unreadable(
                f"line {row.line}, column {name!r} has no label ({cell!r}); fill it in, or remove the row"
            )
    spellings = {_key(cell): cell for cell in sorted(distinct, reverse=True)}
    order = {key: index for index, key in enumerate(sorted(spellings))}
    indices = {cell: order[_key(cell)] for cell in distinct}
    return torch.tensor([indices[cell] for cell in cells], dtype=torch.float64), tuple(
        map(spellings.__getitem__, order)
    )
