"""Tables of results, for spreadsheets and programs alike."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchssim.io import atomic_write


def write_table(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    """As CSV. It has a byte-order mark only where a spreadsheet needs one to read the text."""
    cells = [[_as_text(value) for value in row] for row in rows]
    encoding = "utf-8" if all(str(cell).isascii() for row in cells for cell in row) else "utf-8-sig"
    with atomic_write(path) as partial, partial.open("w", newline="", encoding=encoding) as file:
        csv.writer(file).writerows(cells)


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula."""
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_formula else value
