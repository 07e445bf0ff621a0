"""libDAI's format for factor graphs."""

import math

import torch

from ...io._tokens import MAX_ENTRIES, FilePath, Tokens
from ..discrete import FactorGraph, on_host
from .uai import assemble


def read_fg(path: FilePath, max_entries: int = MAX_ENTRIES) -> FactorGraph:
    """Read a libDAI ``.fg`` file, in float64, under the same rules as :func:`read_uai`.

    Variables are numbered in the order of their labels, which the graph keeps as the list ``labels``. The file's
    first variable varies fastest, so each factor's ``variables`` are in reverse.

    Returns:
        The graph.
    """
    tokens = Tokens(path, max_entries)
    num_factors = tokens.integer("the number of factors", 1)
    tokens.reserve(num_factors, f"{num_factors} factors")
    states: dict[int, int] = {}
    scopes = []
    spans = []
    places = []
    total = 0
    for index in range(num_factors):
        arity = tokens.integer(f"the number of variables of factor {index}")
        labels = tokens.integers(arity, f"the variables of factor {index}")
        if len(set(labels)) < arity:
            tokens.fail(f"factor {index} names a variable twice")
        for label in labels:
            count = tokens.integer(f"the count of states of variable {label}", 1)
            if states.setdefault(label, count) != count:
                tokens.fail(
                    f"variable {label} has {count} states here, and {states[label]} in an earlier factor"
                )
        size = math.prod(states[label] for label in labels)
        tokens.reserve(size - 1, f"the table of factor {index}")
        num_listed = tokens.integer(f"the number of entries of factor {index}", 0, size)
        first = tokens.position
        seen = set()
        for _ in range(num_listed):
            if (place := tokens.integer(f"an index into the table of factor {index}", 0, size - 1)) in seen:
                tokens.fail(f"factor {index} lists entry {place} twice")
            tokens.skip(1, f"the table of factor {index}")
            seen.add(place)
            places.append(total + place)
        spans.append(range(first + 1, tokens.position, 2))
        scopes.append(labels[::-1])
        total += size
    if not states:
        tokens.fail("the file has no variable")
    tokens.reserve(len(states) * max(states.values()), f"variables of up to {max(states.values())} states")
    listed = tokens.logarithms(spans, "an entry of a table")
    tokens.finish("the last factor")
    entries = torch.full((total,), -math.inf, dtype=listed.dtype, device="cpu")
    entries[on_host("places", places).long()] = listed
    number = {label: index for index, label in enumerate(sorted(states))}
    graph = assemble([states[label] for label in number], [[number[v] for v in s] for s in scopes], entries)
    graph.labels = list(number)
    return graph
