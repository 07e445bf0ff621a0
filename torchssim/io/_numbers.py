"""Numbers in the cells of a table, with either decimal mark and with digits in groups."""

import math
import re
from collections.abc import Iterable

_SPACES = "' \u00a0\u2009\u202f\u2019"
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-"} | {0xFF01 + offset: 0x21 + offset for offset in range(94)}
)
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+|[1-9][0-9]?(?:[{other}][0-9]{{2}})+"
        rf"[{other}][0-9]{{3}})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_FLOAT = {mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in (".,", ",.")}
_TRUTHS = {"true": 1.0, "false": 0.0}


def as_number(cell: str, mark: str) -> float | None:
    """The finite value of ``cell`` if ``mark`` is the decimal mark; ``None`` if it then has none."""
    cell = cell if cell.isascii() else cell.translate(_PLAIN)
    if not _PATTERNS[mark].fullmatch(cell):
        return _TRUTHS.get(cell.lower())
    value = float(cell.translate(_TO_FLOAT[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """With either mark."""
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def decimal_evidence(cells: Iterable[str]) -> dict[str, str]:
    """The first cell that only ``"."`` can read, that only ``","`` can, and that they read differently (``"?"``)."""
    found: dict[str, str] = {}
    for cell in cells:
        if ("." in found and "," not in cell) or ("," in found and "." not in cell):
            continue
        point = as_number(cell, ".")
        comma = as_number(cell, ",")
        if point != comma:
            found.setdefault("." if comma is None else "," if point is None else "?", cell)
    return found
