"""Evidence by names, from a file or a line of text."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

from ...io._text import Unreadable, read_text, reading
from ...io.tables import _MISSING, _SEPARATORS, _rows
from ..discrete import FactorGraph

_PAIR = re.compile(r"""\s*("[^"]*"|'[^']*'|[^=:]+?)\s*[=:]\s*(\S.*?)\s*""")
_ITEM = re.compile(r"""(?:"[^"\n]*"|[^,;\n])+""")
_WORDS = {True: ("true", "yes", "on"), False: ("false", "no", "off")}


def read_evidence(source: str | os.PathLike[str] | Mapping[Any, Any], graph: FactorGraph) -> dict[Any, Any]:
    """Read the observed states of one case. A state's name matches in upper or lower case.

    Args:
        source: Text such as ``"rain=yes, wind=low"``, a mapping, or a file. The file may hold such pairs, JSON, a
            table of variables and their states, or a table with the variables as its header and one row.
        graph: The model whose variables and states are named. If it has no names, they are numbers from 0.

    Returns:
        ``{variable: state}``, for ``graph(evidence=...)`` or ``graph.observe``.
    """
    if isinstance(source, Mapping):
        pairs = list(source.items())
    elif (
        isinstance(source, os.PathLike)
        or os.path.exists(os.path.expanduser(source))
        or not _has_pairs(source)
    ):
        with reading(source) as file:
            pairs = _from_file(read_text(file), set(map(str, graph.labels or range(graph.num_variables))))
    else:
        try:
            pairs = _from_pairs(source)
        except Unreadable as error:
            raise ValueError(f"the evidence is no file, and {error}") from None
    states: dict[Any, Any] = {}
    for name, state in pairs:
        variable = str(name) if graph.labels else _number(name)
        state = _state(graph, variable, state)
        if states.setdefault(variable, state) != state:
            raise ValueError(f"the evidence gives {name!r} two states, {states[variable]!r} and {state!r}")
    return states


def _has_pairs(text: str) -> bool:
    return bool(re.search("[=:]", os.path.splitdrive(text)[1]))


def _from_file(text: str, variables: set[str]) -> list[tuple[Any, Any]]:
    """JSON, pairs, a table of variables and their states, or one with the variables as its header."""
    if text.lstrip().startswith("{"):
        try:
            return [pair for pair in json.loads(text, object_pairs_hook=list) if pair[1] is not None]
        except json.JSONDecodeError:
            return _from_pairs(text)
    text = re.sub(r"(?m)^\s*#.*", "", text)
    for separator in _SEPARATORS:
        rows = [row.cells for row in _rows(text, separator)]
        if len(rows) > 1 and any(rows[0]) and set(rows[0]) <= {*variables, ""} and len(rows[0]) > 1:
            if len(rows) > 2:
                raise Unreadable(f"it holds {len(rows) - 1} cases; evidence by names must be a single one")
            pairs = zip(rows[0], rows[1], strict=False)
            return [(name, state) for name, state in pairs if name and state.lower() not in _MISSING]
        for number, row in enumerate(rows):
            if {"variable", "state"} <= set(names := [cell.lower() for cell in row]):
                records = (dict(zip(names, cells, strict=False)) for cells in rows[number + 1 :])
                return [(own.get("variable"), own["state"]) for own in records if own.get("state")]
        if all(len(row) > 1 and not any(row[2:]) and not re.search("[=:]", row[0]) for row in rows):
            return [(row[0], row[1]) for row in rows if row[1]]
    if len(lines := text.split()) == 2 and lines[0] in variables:
        return [(lines[0], lines[1])]
    return _from_pairs(text)


def _from_pairs(text: str) -> list[tuple[Any, Any]]:
    pairs = []
    for item in filter(str.strip, _ITEM.findall(text.strip().removeprefix("{").removesuffix("}"))):
        if not (match := _PAIR.fullmatch(item)):
            raise Unreadable(f"{item.strip()[:40]!r} is not of the form variable=state")
        pairs.append((match[1].strip("\"'"), match[2].strip("\"'")))
    return pairs


def _number(word: Any) -> int:
    if not str(word).isdecimal():
        raise ValueError(f"this model has no names, so its evidence must be numbers from 0, got {word!r}")
    return int(word)


def _state(graph: FactorGraph, variable: Any, state: Any) -> Any:
    """YAML and spreadsheets turn words such as yes and TRUE into truth values, whose spelling is then lost."""
    if graph.labels is None or graph.state_labels is None:
        return _number(state)
    names = graph.state_labels[graph.labels.index(variable)] if variable in graph.labels else []
    words = _WORDS[state] if isinstance(state, bool) else (str(state).lower(),)
    alike = [name for name in names if name.lower() in words]
    return alike[0] if len(alike) == 1 else str(state)
