"""The formats of the UAI inference competitions: models, evidence and marginals."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base import checks
from ...io._tokens import MAX_ENTRIES, FilePath, Tokens, quote, write_lines
from ..discrete import FactorGraph, on_host
from ..logspace import external
from ..problem import DiscreteProblem

_MAX_AXES = 16
ROW_TOLERANCE = 0.015
"""How far from 1 a conditional distribution may sum, as 0.33, 0.33, 0.33 does, through rounding."""


def read_uai(path: FilePath, evidence: FilePath | None = None, max_entries: int = MAX_ENTRIES) -> FactorGraph:
    """Read a ``MARKOV`` or ``BAYES`` model, in float64. Factors of one shape become one group, in the file's order.

    The rows of a ``BAYES`` table must sum to 1. If they do so only with the tables' axes reversed, as pgmpy writes
    them, the file is read that way. It warns then, and also if they do in neither. pyAgrum reverses the parents
    alone; its files are known by their comments, and are read its way with a warning.

    Args:
        path: The model. Any of these files may be compressed.
        evidence: A file that holds a count and then pairs of a variable and its state, with or without a number of
            samples before it. Several samples make a batch.
        max_entries: The most numbers that the tables and the padded marginals may hold together.

    Returns:
        The graph, with the evidence observed.

    Raises:
        ValueError: A file is missing, truncated, inconsistent or too large. The message names the line.
    """
    tokens = Tokens(path, max_entries)
    if (kind := tokens.word("the kind of model")).upper() not in ("MARKOV", "BAYES"):
        tokens.fail(f"a UAI model starts with MARKOV or BAYES, not {quote(kind)}")
    count = tokens.integer("the number of variables", 1)
    tokens.reserve(count, f"{count} variables")
    states = tokens.integers(count, "the counts of states", 1)
    tokens.reserve(count * (max(states) - 1), f"variables of up to {max(states)} states")
    num_factors = tokens.integer("the number of factors")
    tokens.reserve(num_factors, f"{num_factors} factors")
    scopes = []
    for index in range(num_factors):
        arity = tokens.integer(f"the number of variables of factor {index}", 0, count)
        scopes.append(tokens.integers(arity, f"the variables of factor {index}", 0, count - 1))
        if len(set(scopes[-1])) < arity:
            tokens.fail(f"factor {index} names a variable twice")
        tokens.reserve(math.prod(states[v] for v in scopes[-1]) - 1, f"the table of factor {index}")
    spans = []
    for index, scope in enumerate(scopes):
        size = math.prod(states[v] for v in scope)
        tokens.integer(f"the size of the table of factor {index}", size, size)
        spans.append(range(tokens.skip(size, f"the table of factor {index}"), tokens.position))
    entries = tokens.logarithms(spans, "an entry of a table")
    tokens.finish("the last table")
    if kind.upper() == "BAYES" and _is_from_pyagrum(tokens, scopes):
        warnings.warn(
            f"{str(tokens.path)!r} names each table in a comment as pyAgrum does, which lets a table's first parent "
            "vary faster than its last, so the file is read that way. If that is wrong, remove the comments.",
            stacklevel=2,
        )
        scopes = [[*scope[-2::-1], *scope[-1:]] for scope in scopes]
    elif kind.upper() == "BAYES":
        scopes = _conditional_scopes(str(tokens.path), states, scopes, entries)
    graph = assemble(states, scopes, entries)
    return graph if evidence is None else graph.observe(_read_evidence(Tokens(evidence, max_entries), states))


def _is_from_pyagrum(tokens: Tokens, scopes: list[list[int]]) -> bool:
    """Whether the file has the marks of that writer, and a table for which the order of the parents matters."""
    marked = [line for line in tokens.commented_lines if re.match(r"\d+( \d+)+   # \S", line)]
    return len(marked) == len(scopes) and any(len(scope) > 2 for scope in scopes)


def _conditional_scopes(
    path: str, states: list[int], scopes: list[list[int]], entries: Tensor
) -> list[list[int]]:
    """The scopes in the order of the tables' axes, judged by which makes every table a distribution of its child."""
    sizes = [math.prod(states[v] for v in scope) for scope in scopes]
    tables = np.split(entries.exp().numpy(), np.cumsum(sizes)[:-1]) if scopes else []
    counts = [states[scope[-1]] if scope else 1 for scope in scopes]

    def misses(sums: np.ndarray) -> float:
        return float(abs(sums - 1).max())

    standard = [misses(table.reshape(-1, count).sum(1)) for table, count in zip(tables, counts, strict=True)]
    if max(standard, default=0) < 1e-6:
        return scopes
    reverse = max(
        misses(table.reshape(count, -1).sum(0)) for table, count in zip(tables, counts, strict=True)
    )
    worst = int(np.argmax(standard))
    sums = tables[worst].reshape(-1, counts[worst]).sum(1)
    fault = f"in {path!r}, a row of table {worst} sums to {sums[abs(sums - 1).argmax()]:.6g}, not to 1"
    if reverse <= min(ROW_TOLERANCE, standard[worst] / 10):
        warnings.warn(
            f"{fault}. All rows do with the first variable of each table varying fastest, as pgmpy writes them, so "
            "the file is read that way.",
            stacklevel=3,
        )
        return [scope[::-1] for scope in scopes]
    if standard[worst] > ROW_TOLERANCE:
        warnings.warn(
            f"{fault}, as a BAYES model's must. The tables are taken as they are, so Z is not the probability of the "
            "evidence. If that is meant, start the file with MARKOV.",
            stacklevel=3,
        )
    return scopes


def assemble(states: list[int], scopes: list[list[int]], entries: Tensor) -> FactorGraph:
    """The graph whose log-tables lie end to end in ``entries``, each with its last variable varying fastest."""
    graph = FactorGraph(states)
    start = 0
    groups: dict[tuple[tuple[int, ...], bool], list[list[int]]] = defaultdict(list)
    for scope in scopes:
        kept = scope if len(scope) <= _MAX_AXES else [v for v in scope if states[v] > 1]
        sizes = tuple(states[v] for v in kept)
        # A constant becomes a factor that treats all states of the first variable alike.
        groups[sizes or (states[0],), not kept].append([start, *(kept or [0])])
        start += math.prod(sizes)
    for (sizes, constant), rows in groups.items():
        listed = on_host("scopes", rows)
        offsets = torch.arange(math.prod(sizes), device="cpu") * (not constant)
        graph.add_factors(listed[:, 1:], entries[listed[:, :1] + offsets].unflatten(1, sizes))
    return graph.to(torch.get_default_device(), torch.float64)


def _read_evidence(tokens: Tokens, states: list[int]) -> Tensor:
    if not tokens.words:
        warnings.warn(
            f"{str(tokens.path)!r} is empty, and is taken as no evidence; write 0 for that", stacklevel=3
        )
        return torch.full((len(states),), -1, device="cpu")
    first = tokens.integer("the first count")
    lines = [length for length in tokens.line_lengths() if length]
    one_per_line = first > 1 and lines[0] == 1 and len(lines) > 1 and all(length % 2 for length in lines[1:])
    # One number on each line is the newer form too, if the count fits.
    plain = tokens.remaining == 2 * first and not (one_per_line and len(lines) == first + 1)
    if plain or not (
        first == 1 or (one_per_line and max(lines) > 1) or len(lines) == first + 1 == sum(lines)
    ):
        tokens.position = 0
        first = 1
    tokens.reserve(first * len(states), f"{first} samples")
    samples = []
    for _ in range(first):
        sample = [-1] * len(states)
        for _ in range(tokens.integer("the number of observed variables")):
            variable = tokens.integer("an observed variable", 0, len(states) - 1)
            state = tokens.integer(f"the state of variable {variable}", 0, states[variable] - 1)
            if sample[variable] not in (-1, state):
                tokens.fail(f"variable {variable} is observed in two states, {sample[variable]} and {state}")
            sample[variable] = state
        samples.append(sample)
    tokens.finish("the last observed variable")
    return on_host("evidence", samples if first > 1 else samples[0])


def write_uai(path: FilePath, graph: FactorGraph | DiscreteProblem) -> None:
    """Write a graph, or a problem without a batch, as a ``MARKOV`` model. Unaries and evidence become factors."""
    problem = graph() if isinstance(graph, FactorGraph) else graph
    if not isinstance(problem, DiscreteProblem):
        raise ValueError(f"graph must be a FactorGraph or a discrete problem, got {type(graph).__name__}")
    if problem.batch_shape:
        raise ValueError(
            f"a UAI file holds one model, but graph has the batch shape {tuple(problem.batch_shape)}"
        )
    states = problem.structure.num_states.tolist()
    factors = list(_factors(problem, states))
    lines = ["MARKOV", str(len(states)), " ".join(map(str, states)), str(len(factors))]
    lines += [" ".join(map(str, [len(scope), *scope])) for scope, _ in factors]
    for _, table in factors:
        lines += ["", str(len(table)), " ".join(map(_exponential, table))]
    write_lines(path, lines)


def _factors(problem: DiscreteProblem, states: list[int]) -> Iterator[tuple[list[int], list[float]]]:
    for group, values in zip(problem.groups, problem.values, strict=True):
        tables = external(group.tables(values)).numpy(force=True).reshape(-1, *group.sizes)
        for row, scope in enumerate(group.variables.tolist()):
            yield scope, tables[row % len(tables)][tuple(slice(states[v]) for v in scope)].ravel().tolist()
    for variable, unary in enumerate(external(problem.unaries).tolist()):
        if any(unary[: states[variable]]):
            yield [variable], unary[: states[variable]]


def _exponential(logarithm: float) -> str:
    return repr(math.exp(logarithm)) if abs(logarithm) < 690 or math.isinf(logarithm) else _beyond(logarithm)


def _beyond(logarithm: float) -> str:
    """An exponential that float64 cannot hold."""
    if abs(logarithm) > 1e6:
        raise ValueError(
            f"a log-potential of {logarithm:g} is too extreme for a UAI file; use −inf for a zero"
        )
    return f"{Decimal(logarithm).exp():.17e}"


def read_marginals(path: FilePath, max_entries: int = MAX_ENTRIES) -> Tensor:
    """Read a ``MAR`` file.

    Returns:
        The marginals, ``(variables, max states)`` in float64, with zeros as padding.
    """
    tokens = Tokens(path, max_entries)
    if (kind := tokens.word("the kind of result")).upper() != "MAR":
        tokens.fail(f"a file of marginals starts with MAR, not {quote(kind)}")
    count = tokens.integer("the number of variables", 1)
    if count == 1 and tokens.remaining and tokens.remaining != 1 + _peek(tokens):
        count = tokens.integer("the number of variables", 1)  # the older form starts with a number of samples
    spans = []
    for variable in range(count):
        size = tokens.integer(f"the count of states of variable {variable}", 1)
        spans.append(range(tokens.skip(size, f"the marginal of variable {variable}"), tokens.position))
    sizes = on_host("sizes", [len(span) for span in spans])
    tokens.reserve(count * int(sizes.max()), "the padded marginals")
    entries = tokens.logarithms(spans, "a probability").exp()
    tokens.finish("the last marginal")
    used = torch.arange(int(sizes.max()), device="cpu") < sizes[:, None]
    return entries.new_zeros(used.shape).masked_scatter(used, entries).to(torch.get_default_device())


def _peek(tokens: Tokens) -> int:
    value = tokens.integer("a count", 1)
    tokens.position -= 1
    return value


def write_marginals(path: FilePath, marginals: Any, num_states: Any) -> None:
    """Write ``marginals``, ``(variables, max states)``, as a ``MAR`` file. ``num_states`` is the graph's."""
    marginals = checks.as_floating("marginals", marginals)
    counts = on_host("num_states", num_states)
    if counts.ndim != 1 or marginals.shape != (len(counts), counts.max()):
        raise ValueError(
            f"marginals must have shape (variables, max states) as num_states has them, with no batch; got "
            f"{tuple(marginals.shape)}"
        )
    checks.finite("marginals", marginals)
    rows = zip(counts.tolist(), marginals.tolist(), strict=True)
    write_lines(
        path, ["MAR", " ".join([str(len(counts)), *(" ".join(map(repr, [n, *p[:n]])) for n, p in rows)])]
    )
