"""The Bayesian Interchange Format, as bnlearn, pgmpy, pyAgrum and JavaBayes write it."""

import math
import re
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, NoReturn

import numpy as np
import torch

from ..._base import checks
from ...io._text import Unreadable, read_text, reading
from ...io._tokens import MAX_ENTRIES, FilePath, as_path, max_bytes, quote
from ..discrete import FactorGraph
from .uai import ROW_TOLERANCE, assemble

_QUOTED = r'"[^"\n]*"'
_IGNORED = re.compile(
    rf"({_QUOTED})|//[^\n]*|/\*.*?(?:\*/|\Z)|^[ \t]*[#%][^\n]*|(?<=[{{;])\s*property\b(?:{_QUOTED}|[^;\n])*;?",
    re.DOTALL | re.MULTILINE,
)
_BLOCK = re.compile(
    rf'(network|variable|probability)\b((?:{_QUOTED}|[^{{}}"])*+)\{{((?:{_QUOTED}|[^{{}}"]|\{{[^{{}}]*+\}})*+)\}}[\s;]*',
    re.IGNORECASE,
)
_TYPE = re.compile(r"\s*type\s+discrete\s*\[\s*(\d{1,18})\s*\]\s*\{(.*)\}[\s;]*", re.DOTALL | re.IGNORECASE)
_STATEMENT = re.compile(rf"(?:{_QUOTED}|[^;\s])(?:{_QUOTED}|[^;])*+")
_ROW = re.compile(r"(?:\((.*)\)|(table|default)\b)(.*)", re.DOTALL | re.IGNORECASE)


class _Text(NamedTuple):
    """A part of the file, and the line on which it begins."""

    text: str
    line: int

    def part(self, match: re.Match[str], group: int) -> "_Text":
        return _Text(match[group], self.line + self.text.count("\n", match.start(), match.start(group)))

    def fail(self, reason: str) -> NoReturn:
        raise Unreadable(f"line {self.line}: {reason}")


def read_bif(path: FilePath, max_entries: int = MAX_ENTRIES) -> FactorGraph:
    """Read a Bayesian network, in float64. Its partition function is the probability of the evidence.

    The graph has the variables' names as ``labels`` and those of their states as ``state_labels``, both in the file's
    order, and takes evidence by them. Each factor's last variable is the child. Rows that miss a sum of 1 by rounding
    are scaled to it.

    Args:
        path: The file, which may be compressed.
        max_entries: The most numbers that the tables and the padded marginals may hold together.

    Returns:
        The graph, with one factor for each variable.

    Raises:
        ValueError: The file is missing, truncated, inconsistent or too large. The message names the line.
    """
    checks.count("max_entries", max_entries)
    with reading(as_path(path)) as file:
        blocks = list(_blocks(read_text(file, max_bytes=max_bytes(max_entries))))
        states = _variables(blocks)
        room = max_entries - len(states) * max(map(len, states.values()))
        families: dict[str, list[str]] = {}
        tables = []
        for _, head, body in (block for block in blocks if block[0] == "probability"):
            child, *parents = _family(head, states)
            if child in families:
                head.fail(f"{quote(child)} has a second table")
            room -= math.prod(len(states[name]) for name in (child, *parents))
            if room < 0:
                head.fail(
                    f"this table would bring the file to more than max_entries={max_entries} entries; raise that "
                    "limit if the file is right"
                )
            families[child] = parents
            tables.append(_table(body, child, parents, states).ravel())
        _check_network(families, states)
    numbers = {name: number for number, name in enumerate(states)}
    scopes = [[numbers[name] for name in (*parents, child)] for child, parents in families.items()]
    graph = assemble(
        [len(own) for own in states.values()], scopes, torch.from_numpy(np.concatenate(tables)).log()
    )
    graph.labels = list(states)
    graph.state_labels = [list(own) for own in states.values()]
    return graph


def _blocks(text: str) -> Iterator[tuple[str, _Text, _Text]]:
    """Each block's keyword, head and body. Comments and properties leave only their line ends."""
    for _ in range(2):  # a comment may stand between a property and the statement before it
        text = _IGNORED.sub(lambda match: match[1] or "\n" * match[0].count("\n") or " ", text)
    position = len(text) - len(text.lstrip())
    line = 1 + text.count("\n", 0, position)
    while position < len(text):
        here = _Text(text, line)
        if not (match := _BLOCK.match(text, position)):
            word = text[position : position + 100].split()[0]
            if re.match("network|variable|probability", word, re.IGNORECASE):
                here.fail("this block is not closed; the file may be cut short")
            hint = "; this is XML, so export the network as plain BIF" if word.startswith("<") else ""
            here.fail(f"a BIF block starts with network, variable or probability, not {quote(word)}{hint}")
        yield match[1].lower(), here.part(match, 2), here.part(match, 3)
        line += match[0].count("\n")
        position = match.end()


def _names(text: str) -> list[str]:
    """Commas separate names, which may then hold spaces. Without any, spaces do."""
    bare = r'[^,"\s](?:[^,"]*[^,"\s])?' if "," in re.sub(_QUOTED, "", text) else r'[^"\s]+'
    return [" ".join(name.strip('"').split()) for name in re.findall(f"{_QUOTED}|{bare}", text)]


def _known_names(text: str, count: int) -> list[str]:
    """The same where ``count`` are expected, so that a single one may hold spaces too."""
    return _names(f"{text}," if count == 1 else text)


def _variables(blocks: list[tuple[str, _Text, _Text]]) -> dict[str, dict[str, int]]:
    """By each variable's name, the numbers of its states by their names."""
    states: dict[str, dict[str, int]] = {}
    for _, head, body in (block for block in blocks if block[0] == "variable"):
        if len(names := _known_names(head.text, 1)) != 1:
            head.fail(f"a variable needs one name, got {quote(head.text.strip())}")
        (name,) = names
        if name in states:
            head.fail(f"variable {quote(name)} is declared twice")
        if not (match := _TYPE.fullmatch(body.text)):
            head.fail(f"variable {quote(name)} must be declared as: type discrete [ 2 ] {{ yes, no }};")
        listed = _known_names(match[2], int(match[1]))
        states[name] = {state: number for number, state in enumerate(listed)}
        if not 0 < len(listed) == len(states[name]) == int(match[1]):
            head.fail(
                f"variable {quote(name)} announces {match[1]} states, and lists {len(states[name])} distinct"
            )
    if not states:
        raise Unreadable("it declares no variable")
    return states


def _family(head: _Text, states: dict[str, dict[str, int]]) -> list[str]:
    """The child, and then its parents."""
    inside = head.text.strip().removeprefix("(").removesuffix(")")
    names = [
        name
        for side in inside.split("|")
        for name in ([side.strip()] if side.strip() in states else _names(side))
    ]
    for name in names or [""]:
        if name not in states:
            head.fail(f"a table is on {quote(name)}, which is not declared as a variable")
    if len(set(names)) < len(names):
        head.fail(f"the table of {quote(names[0])} names a variable twice")
    return names


def _table(body: _Text, child: str, parents: list[str], states: dict[str, dict[str, int]]) -> np.ndarray:
    """The probabilities, ``(states of the parents, states of the child)``."""
    count = len(states[child])
    shape = [len(states[parent]) for parent in parents]
    table = np.full((math.prod(shape), count), np.nan)
    default = None
    line = body.line
    position = 0
    for statement in _STATEMENT.finditer(body.text):
        line += body.text.count("\n", position, statement.start())
        position = statement.start()
        here = _Text(statement[0], line)
        if not (match := _ROW.fullmatch(here.text)):
            here.fail(
                f"a row starts with table, default or the parents' states in brackets, not {quote(here.text)}"
            )
        keyword = (match[2] or "").lower()
        if keyword == "default":
            default = _rows(here, match[3], child, count, 1)
            continue
        rows = slice(None) if keyword else _row_number(here, match[1], parents, states)
        if not np.isnan(table[rows]).all():
            here.fail(f"the table of {quote(child)} has this row twice")
        table[rows] = _rows(here, match[3], child, count, len(table) if keyword else 1)
    missing = np.isnan(table[:, 0])
    if default is not None:
        table[missing] = default
    elif missing.any():
        numbers = np.unravel_index(missing.argmax(), shape) if parents else ()
        names = ", ".join(
            list(states[parent])[number] for parent, number in zip(parents, numbers, strict=True)
        )
        body.fail(
            f"the table of {quote(child)} lacks " + (f"the row ({names})" if parents else "its numbers")
        )
    return table


def _row_number(here: _Text, text: str, parents: list[str], states: dict[str, dict[str, int]]) -> int:
    names = _known_names(text, len(parents))
    if len(names) != len(parents):
        here.fail(f"a row must name one state for each of {len(parents)} parents, got {len(names)}")
    number = 0
    for parent, name in zip(parents, names, strict=True):
        if name not in states[parent]:
            here.fail(f"{quote(name)} is not a state of {quote(parent)}")
        number = number * len(states[parent]) + states[parent][name]
    return number


def _rows(here: _Text, text: str, child: str, count: int, num_rows: int) -> np.ndarray:
    """The distributions ``(num_rows, count)`` in a list of numbers, in which the child varies slowest."""
    words = text.replace(",", " ").split()
    if len(words) != count * num_rows:
        here.fail(f"the table of {quote(child)} needs {count * num_rows} numbers here, got {len(words)}")
    rows = np.array([_probability(here, word) for word in words]).reshape(count, num_rows).T
    sums = rows.sum(1, keepdims=True)
    worst = sums.flat[abs(sums - 1).argmax()]
    if abs(worst - 1) > ROW_TOLERANCE:
        hint = "; after `table`, the child's state must vary slowest" if num_rows > 1 else ""
        here.fail(f"the probabilities of {quote(child)} sum to {worst:.6g}, not to 1{hint}")
    return rows / sums


def _probability(here: _Text, word: str) -> float:
    try:
        value = math.nan if "_" in word else float(word)  # Python would read 1_0 as ten
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        here.fail(f"a probability must be a number from 0 to 1, got {quote(word)}")
    return value


def _check_network(families: dict[str, list[str]], states: dict[str, dict[str, int]]) -> None:
    for name in states:
        if name not in families:
            raise Unreadable(f"variable {quote(name)} has no table; the file may be cut short")
    try:
        TopologicalSorter(families).prepare()
    except CycleError as error:
        raise Unreadable(
            f"{quote(error.args[1][0])} is its own ancestor, which no Bayesian network allows"
        ) from None
