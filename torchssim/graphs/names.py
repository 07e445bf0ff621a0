"""Finds variables and states by their names."""

import difflib
from collections.abc import Sequence
from typing import Any

from .._base import checks

_MAX_LISTED = 12


def variable_number(variable: Any, labels: Sequence[Any] | None, count: int) -> int:
    """The number of a variable of evidence, which is given by that or by its name."""
    if isinstance(variable, str) and labels is not None:
        names = labels if isinstance(labels[0], str) else [str(label) for label in labels]
        return _position(variable, names, "evidence names the variable", "the graph")
    number = checks.count("a variable of evidence", variable, minimum=0)
    if number >= count:
        raise ValueError(f"evidence names variable {variable}, but the last is {count - 1}")
    return number


def state_number(state: Any, labels: Sequence[str] | None, variable: Any) -> int:
    """The number of a state of ``variable``, given by number or by name."""
    if labels is None:
        return checks.count("a state of evidence", state, minimum=0)
    if isinstance(state, str | bool):
        return _position(str(state), labels, "evidence names the state", repr(variable))
    number = checks.count("a state of evidence", state, minimum=0)
    if str(number) in labels and labels.index(str(number)) != number:
        raise ValueError(
            f"evidence gives {variable!r} the state {number}, which is both a position and the name of another; "
            "give the name, as text"
        )
    return number


def _position(name: str, names: Sequence[str], what: str, owner: str) -> int:
    if name in names:
        return names.index(name)
    folded = {other.casefold(): other for other in names}
    similar = [folded[match] for match in difflib.get_close_matches(name.casefold(), folded)]
    if len(names) <= _MAX_LISTED:
        hint = f"; it has {', '.join(map(repr, names))}"
    else:
        hint = f"; did you mean {' or '.join(map(repr, similar))}?" if similar else ""
    raise ValueError(f"{what} {name!r}, which {owner} does not have{hint}")
