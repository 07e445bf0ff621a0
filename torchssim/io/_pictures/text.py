"""A matrix as text, as MATLAB, NumPy, ImageJ, pandas and spreadsheets save one."""

import collections
import csv
import re
from pathlib import Path

import numpy as np

from .._numbers import as_number, decimal_evidence, is_number
from .._text import Unreadable, read_text
from .base import Decoded, Layout, Request

_SEPARATORS = ("\t", ";", ",", "|", " ")
_BYTES_PER_PIXEL = 64
_COMMENT = re.compile(r'[ "]*(%|#(?!N/A|[A-Z/0]+[!?]))')  # a spreadsheet's error is no comment
_MISSING = ("", "nan", "na", "n/a", "#n/a")

Rows = list[tuple[int, list[str]]]


def read(file: Path, request: Request) -> Decoded | None:
    """``None`` if the file is not text with numbers. Comments, titles, and labels of rows and columns are skipped."""
    if file.stat().st_size > _BYTES_PER_PIXEL * request.max_pixels + 2**16:
        return None
    try:
        text = read_text(file, max_bytes=_BYTES_PER_PIXEL * request.max_pixels + 2**16)
    except Unreadable as error:
        if "workbook" in str(error):
            raise
        return None
    numbered = enumerate(text.split("\n"), 1)
    lines = [(number, line) for number, line in numbered if line.strip() and not _COMMENT.match(line)]
    separator = max(_SEPARATORS, key=lambda separator: _score(_rows(lines[-20:], separator)))
    rows = _without_labels(_rows(lines, separator))
    if not rows:
        return None
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise Unreadable(
                f"line {number} has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}"
            )
    layout = Layout((len(rows), len(rows[0][1])), "YX").checked(request)
    evidence = decimal_evidence(cell for _, cells in rows for cell in cells)
    has_commas = "," in evidence or ("." not in evidence and "," in evidence.get("?", ""))
    array = np.array(
        [[_value(cell, "," if has_commas else ".", number) for cell in cells] for number, cells in rows]
    )

    def write(path: Path, values: np.ndarray, factor: int) -> None:
        np.savetxt(path, layout.from_standard(values), "%.8g", separator)

    return Decoded(layout.to_standard(array), ".txt" if separator in " \t" else ".csv", write)


def _rows(lines: list[tuple[int, str]], separator: str) -> Rows:
    rows = []
    for number, line in lines:
        plain = re.sub(r"[\[\]]", "", line)
        cells = plain.split() if separator == " " else next(csv.reader([plain], delimiter=separator), [])
        cells = [cell.strip().strip('";') for cell in cells]
        if any(cells):
            rows.append((number, cells))
    return rows


def _score(rows: Rows) -> tuple[int, int]:
    """How many rows are whole numbers of the most common length, and whether that is more than one."""
    lengths = collections.Counter(
        len(cells)
        for _, cells in rows
        if all(is_number(cell) or cell.lower() in _MISSING for cell in cells[len(cells) > 1 :])
    )
    length, count = lengths.most_common(1)[0] if lengths else (0, 0)
    return count, length > 1


def _without_labels(rows: Rows) -> Rows:
    def is_text(cells: list[str]) -> bool:
        """A row of numbers with one spoiled cell is not."""
        numbers = sum(map(is_number, cells))
        words = sum(not is_number(cell) and cell.lower() not in _MISSING for cell in cells[1:])
        return not numbers or words >= numbers or (words > 0 and len(cells) != len(rows[-1][1]))

    while rows and is_text(rows[0][1]):
        rows = rows[1:]
    while rows and all(len(cells) > 1 and not cells[-1] for _, cells in rows):
        rows = [(number, cells[:-1]) for number, cells in rows]
    if len(rows) < 2:
        return rows
    first = rows[0][1]
    has_corner = not is_number(first[0]) and first[0].lower() != "nan" and _counts(first[1:])
    if has_corner or (len(first) > 2 and _counts(first) and not _counts(rows[1][1])):
        rows = rows[1:]
    column = [cells[0] for _, cells in rows]
    is_labelled = all(not is_number(cell) and cell.lower() != "nan" for cell in column)
    if len(first) > 1 and (has_corner or is_labelled or (len(rows) > 3 and _counts(column))):
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _counts(cells: list[str]) -> bool:
    """Whether they go 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(index + first) for index in range(len(cells))] for first in (0, 1))


def _value(cell: str, mark: str, line: int) -> float:
    value = np.nan if cell.lower() in _MISSING else as_number(cell, mark)
    if value is None:
        raise Unreadable(f"line {line} has {cell[:30]!r}, which is not a number")
    return value
