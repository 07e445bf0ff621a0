"""Matrices and vectors as text: columns of numbers, which may have a header and names for their rows."""

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import tables
from ._numbers import is_number
from ._text import Unreadable, read_text
from .tables import _MISSING, _SEPARATORS, _find_decimal, _is_aside, _key, _numbers, _Row, _rows, _width

_NUM_SAMPLED = 200


class Columns(NamedTuple):
    """``values`` is ``(rows, columns)`` in float64. ``names`` is empty without a header."""

    values: np.ndarray
    names: tuple[str, ...]


def read_columns(
    file: Path, decimal: str | None = None, ignore: Sequence[str] = (), num_rows: int | None = None
) -> Columns:
    """Read such a file. Titles, comments, empty rows, and a first column that names or counts the rows are skipped.

    Args:
        file: It may be compressed, and in any common encoding.
        decimal: ``"."`` or ``","``; by default the numbers decide.
        ignore: The names of columns to leave out.
        num_rows: If the file should hold one column, its length.
    """
    text = re.sub(r"(?m)^%.*", "", read_text(file))
    separator = _find_separator(text, decimal)
    header, body = _split(list(_rows(text, separator)))
    if not body:
        raise Unreadable("it has no row of numbers")
    width = max(map(_width, body[:1] if header is None else (header, body[0])))
    if header is None and width == 1 and body[0].cells[0] == "0" and len(body) - 1 == num_rows:
        body = body[1:]  # pandas calls a column without a name 0
    for row in body:
        if _width(row) > width or len(row.cells) < width:
            first = header or body[0]
            raise Unreadable(f"line {row.line} has {_width(row)} cells, but line {first.line} has {width}")
    names = [] if header is None else [""] * (width - _width(header)) + header.cells[: _width(header)]
    columns = [[row.cells[index] for row in body] for index in range(width)]
    kept = _kept(columns, names, ignore)
    is_pair = separator == "," and header is None and width == 2 and num_rows is not None
    if is_pair and decimal is None and all(re.fullmatch(r"-?\d+,\d+", ",".join(row.cells)) for row in body):
        raise Unreadable("it may hold two columns, or one with decimal commas; give decimal as '.' or ','")
    # Programs that separate by spaces, or write a single column, do not group digits.
    usual = "," if separator == " " or width == 1 else separator
    mark = decimal or _find_decimal([columns[index] for index in kept], usual)
    values = [
        _numbers(columns[i], names[i] if names else str(i + 1), body, mark).numpy(force=True) for i in kept
    ]
    return Columns(np.stack(values, 1), tuple(names[index] for index in kept) if names else ())


def read_named_column(file: Path, name: str, decimal: str | None = None) -> np.ndarray | None:
    """The column ``name`` of a table whose other columns may hold anything; ``None`` without such a header."""
    text = read_text(file)
    try:
        separator = tables._find_separator(text, name)
    except Unreadable:
        return None
    rows = _rows(text, separator)
    if (header := tables._find_header(rows, name)) is None:
        return None
    keys = [_key(cell) for cell in header.cells]
    body = [row for row in rows if not _is_aside(row, keys)]
    columns = tables._columns(header, body, separator)
    cells = columns[header.cells.index(name) if name in header.cells else keys.index(_key(name))]
    return _numbers(cells, name, body, decimal or _find_decimal([cells], separator)).numpy(force=True)


def _find_separator(text: str, decimal: str | None) -> str:
    """The one that leaves most rows as numbers; then one that fits the header, or that splits them at all."""
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own notice
        return declared[1]
    scores = {}
    for separator in _SEPARATORS:
        try:
            rows = list(itertools.islice(_rows(text, separator), _NUM_SAMPLED))
        except Unreadable:
            continue
        header, body = _split([row for row in rows if not row.cells[0].startswith("#")])
        if not body or (separator == decimal == "," and '"' not in text):
            continue
        width = _width(body[0])
        fits = header is not None and header.line + 1 == body[0].line
        is_marked = separator != " "  # names and groups of digits may hold spaces too
        num_sound = sum(_is_sound(row, width) for row in body)
        scores[separator] = num_sound, fits and is_marked, width > 1 and is_marked, width
    return max(scores, key=scores.__getitem__, default=",")


def _is_sound(row: _Row, width: int) -> bool:
    cells = row.cells[width > 1 : width]
    return _width(row) <= width <= len(row.cells) and all(
        is_number(c) or c.lower() in _MISSING for c in cells
    )


def _is_data(row: _Row) -> bool:
    """Whether it is mostly numbers, after a name that it may begin with."""
    cells = row.cells[: _width(row)]
    if cells[0].startswith("#"):
        return False
    cells = [
        cell for cell in cells[len(cells) > 1 and not is_number(cells[0]) :] if cell.lower() not in _MISSING
    ]
    return 2 * sum(map(is_number, cells)) > len(cells) or sum(map(is_number, cells)) > 1


def _split(rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """The header, if the row above the numbers is one, and the rows from there on."""
    first = next((index for index, row in enumerate(rows) if _is_data(row)), len(rows))
    if first + 1 < len(rows) and _counts_columns(*rows[first : first + 2]):
        first += 1
    if first == len(rows):
        return None, []
    header = rows[first - 1] if first else None
    if header is not None:
        cells = [header.cells[0].lstrip("# "), *header.cells[1:]]
        header = _Row(header.line, cells[header.cells[0] == "#" and len(cells) > len(rows[first].cells) :])
    keys = [] if header is None else [_key(cell) for cell in header.cells]
    body = [row for row in rows[first:] if not (row.cells[0].startswith("#") or _is_aside(row, keys))]
    if header is not None:
        # R leaves out the cell above the rows' names.
        lacking = _width(body[0]) - _width(header) if any(header.cells) else math.inf
        has_gaps = lacking < 0 and len(body[0].cells) >= _width(header)
        if not (lacking == 0 or has_gaps or (lacking == 1 and _width(header) > 1)):
            header = None
    return header, body


def _counts_columns(row: _Row, below: _Row) -> bool:
    """Whether ``row`` is the header 0, 1, 2, ... that pandas gives to columns without names."""
    has_index = not row.cells[0]
    cells = row.cells[has_index:]
    if cells != [str(number) for number in range(len(cells))]:
        return False
    return has_index or (len(cells) > 1 and not any(cell.lstrip("-").isdigit() for cell in below.cells))


def _kept(columns: list[list[str]], names: list[str], ignore: Sequence[str]) -> list[int]:
    keys = [_key(name) for name in names]
    if unknown := [name for name in ignore if _key(name) not in keys]:
        raise Unreadable(f"it has no column {unknown[0]!r} to ignore")
    left_out = {index for index, key in enumerate(keys) if key in map(_key, ignore)}
    left_out |= set(
        itertools.takewhile(lambda index: not any(columns[index]), range(len(columns)))
    )  # a margin
    is_unnamed = bool(keys) and keys[0] in ("", "unnamed: 0")
    counts = is_unnamed and all(map(str.isdigit, columns[0])) and len(set(columns[0])) == len(columns[0])
    if len(columns) > 1 and (counts or ((is_unnamed or not keys) and not any(map(is_number, columns[0])))):
        left_out.add(0)
    if len(left_out) == len(columns):
        raise Unreadable("it has no column left")
    return [index for index in range(len(columns)) if index not in left_out]
