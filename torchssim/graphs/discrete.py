"""A factor graph on discrete variables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._base import checks
from .._base.tracing import listed
from .factors import Factors, Parities, Tables, check_logarithms
from .indices import as_scopes
from .layout import Structure
from .logspace import LOG_ZERO, internal
from .names import state_number, variable_number
from .problem import DiscreteProblem, common_batch, working_precision
from .wiring import Lattice

if TYPE_CHECKING:
    from .merged import MergedGraph


class FactorGraph(nn.Module):
    """p(x) ∝ a product of factors, each a table on a few discrete variables.

    Calling it gives the problem that an engine solves.

    Args:
        num_states: One count per variable.

    Attributes:
        groups: The factors, one module for each call that added some, with their ``variables``.

    Example:
        >>> import torch, torchssim as ts
        >>> graph = FactorGraph([2, 3])
        >>> _ = graph.add_factors([[0, 1]], torch.tensor([[1.0, 2.0, 1.0], [0.0, 3.0, 3.0]]).log())
        >>> ts.layers.BeliefPropagation()(graph()).marginals.round(decimals=3)
        tensor([[0.4000, 0.6000, 0.0000],
                [0.1000, 0.5000, 0.4000]])
    """

    _anchor: Tensor
    evidence: Tensor | None
    labels: list[Any] | None = None
    """What a file called the variables, if its format has labels."""
    state_labels: list[list[str]] | None = None
    """The names of the states of each variable, if they have any."""

    def __init__(self, num_states: Any) -> None:
        super().__init__()
        counts = on_host("num_states", num_states)
        if counts.ndim != 1 or not len(counts) or not is_integer(counts):
            raise ValueError(
                f"num_states must hold one integer per variable, such as [2] * 10; got {counts.dtype} of shape "
                f"{tuple(counts.shape)}"
            )
        checks.require("num_states", counts, counts > 0, "positive")
        self.num_states = counts.long().clone()
        self.num_variables = len(counts)
        self.max_states = listed(counts.max())
        self.groups = nn.ModuleList()
        self.register_buffer("evidence", None, persistent=False)
        self.register_buffer("_anchor", torch.zeros(()), persistent=False)
        self._structure: Structure | None = None

    def add_factors(self, variables: Any, log_potentials: Any, learnable: bool = False) -> Self:
        """Add one factor for each row of ``variables``, ``(F, k)``.

        ``log_potentials`` is ``(*batch, F or 1, s1, ..., sk)``, or one table ``(s1, ..., sk)``, with −inf for a
        zero. Where the variables of a column differ in their counts, its axis has the largest, and the surplus
        entries of the others are ignored.

        Returns:
            This graph.
        """
        return self._add_tables(self._scopes(variables), log_potentials, learnable)

    def add_parity_checks(self, variables: Any, parity: Any = 0) -> Self:
        """Require the bits in each row of ``variables``, ``(F, k)``, to sum to ``parity``, ``(*batch, F)``, modulo 2.

        A check costs as much as its k bits: it is never made a table.

        Returns:
            This graph.
        """
        scopes = self._scopes(variables)
        checks.require("variables", scopes, self.num_states[scopes] == 2, "of two states")
        return self._add(Parities(scopes, checks.as_tensor("parity", parity)))

    def observe(self, evidence: Any) -> Self:
        """Fix variables in every problem of this graph, in place of any fixed so far. See :meth:`forward`.

        Returns:
            This graph.
        """
        self.evidence = None if evidence is None else self._as_evidence(evidence).to(self._anchor.device)
        return self

    def merge(self, clusters: Sequence[Sequence[int]]) -> "MergedGraph":
        """Make each list of variables in ``clusters`` one variable. That removes the loops among them.

        Returns:
            A graph of the same distribution.
        """
        from .merged import MergedGraph

        return MergedGraph(self, clusters)

    def forward(self, unaries: Any = None, evidence: Any = None) -> DiscreteProblem:
        """Pose an inference problem, in the precision and on the device of ``unaries`` if given, else of the tables.

        Args:
            unaries: More log-potentials, ``(*batch, variables, max states)``. Padding is ignored.
            evidence: Observed states: ``{variable: state}``, by numbers or by the names in ``labels`` and
                ``state_labels``; a list of those, for a batch; or integers ``(*batch, variables)`` that are −1 where
                a variable is free. The partition function then sums over the rest.

        Returns:
            The problem, for a discrete layer. Its marginals are ``(*batch, variables, max states)``.
        """
        if self._structure is None:
            self._structure = Structure(self.num_states, self.max_states, list(self.groups))  # type: ignore[arg-type]
        groups = self._structure.groups
        values = [group.values() for group in groups]
        for group, value in zip(groups, values, strict=True):
            if value.requires_grad:
                check_logarithms(f"the learned values of {type(group).__name__}", value.detach())
        has_unaries = unaries is not None
        if not has_unaries:
            unaries = self._example(groups).new_zeros(self.num_variables, self.max_states)
        unaries = working_precision("unaries", unaries)
        checks.ends_with("unaries", unaries, (self.num_variables, self.max_states))
        states = torch.arange(self.max_states, device=unaries.device)
        unaries = torch.where(states < self.num_states.to(unaries.device)[:, None], unaries, LOG_ZERO)
        if has_unaries:
            check_logarithms("unaries", unaries)
            unaries = internal(unaries)
        given = (self.evidence, None if evidence is None else self._as_evidence(evidence))
        for observed in (each.to(unaries.device)[..., None] for each in given if each is not None):
            common_batch("evidence and unaries", [observed, unaries])
            unaries = torch.where((observed < 0) | (observed == states), unaries, LOG_ZERO)
        return DiscreteProblem(self._structure, values, unaries)

    def by_name(self, result: Tensor) -> dict[Any, Any]:
        """A result by the names of variables and states, or by their numbers where they have none.

        Returns:
            For marginals, ``{variable: {state: probability}}``. For states, such as a mode or samples,
            ``{variable: state}``. Leading axes become nested lists.
        """
        is_marginals = result.is_floating_point()
        checks.ends_with("result", result, (self.num_variables, self.max_states)[: 1 + is_marginals])
        variables = self.labels or range(self.num_variables)
        states: Any = self.state_labels or [range(count) for count in self.num_states.tolist()]
        if is_marginals:
            rows = result.movedim((-2, -1), (0, 1)).tolist()
            return {
                v: dict(zip(own, row, strict=False))
                for v, own, row in zip(variables, states, rows, strict=True)
            }
        columns = result.movedim(-1, 0).tolist()
        return {v: _named(column, own) for v, own, column in zip(variables, states, columns, strict=True)}

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached structure, which may have been made under a transform of ``torch.func``."""
        return super().__getstate__() | {"_structure": None}

    def extra_repr(self) -> str:
        return f"num_variables={self.num_variables}, max_states={self.max_states}"

    def _example(self, groups: Sequence[Factors]) -> Tensor:
        """A tensor of the highest precision among the tables. Plain numbers have no say."""
        best = None
        for value in (value for group in groups for value in group.named_values().values() if value.ndim):
            if value.dtype == torch.float64:
                return value
            best = value if best is None or value.element_size() > best.element_size() else best
        return self._anchor if best is None else best

    def _scopes(self, variables: Any) -> Tensor:
        return as_scopes(on_host("variables", variables), self.num_variables).clone()

    def _add_tables(
        self, scopes: Tensor, log_potentials: Any, learnable: bool, lattice: Lattice | None = None
    ) -> Self:
        tables = checks.as_floating("log_potentials", log_potentials)
        if not len(scopes):
            return self
        wanted = tuple(listed(self.num_states[scopes].amax(0)))
        sizes = tables.shape[-len(wanted) :]
        if len(sizes) != len(wanted) or any(
            size not in (count, self.max_states) for size, count in zip(sizes, wanted, strict=True)
        ):
            raise ValueError(
                f"log_potentials must have shape (*batch, {len(scopes)} or 1, {', '.join(map(str, wanted))}) for "
                f"these variables, got {tuple(tables.shape)}"
            )
        return self._add(Tables(scopes, tables, learnable, lattice))

    def _add(self, group: Factors) -> Self:
        if len(group.variables):
            self.groups.append(group)
            self._structure = None
        return self

    def _as_evidence(self, evidence: Any) -> Tensor:
        if isinstance(evidence, Mapping):
            evidence = on_host("evidence", self._listed([evidence])[0])
        elif (
            isinstance(evidence, Sequence) and evidence and all(isinstance(own, Mapping) for own in evidence)
        ):
            evidence = on_host("evidence", self._listed(evidence))
        evidence = checks.as_tensor("evidence", evidence)
        if not is_integer(evidence):
            raise ValueError(f"evidence must hold integers, got {evidence.dtype}")
        checks.ends_with("evidence", evidence, (self.num_variables,))
        evidence = evidence.long()
        valid = (evidence >= -1) & (evidence < self.num_states.to(evidence.device))
        checks.require("evidence", evidence, valid, "a state of its variable, or −1")
        return evidence

    def _listed(self, cases: Sequence[Mapping[Any, Any]]) -> np.ndarray:
        """The states ``(cases, variables)``. Each pair of names is looked up once."""
        listed = np.full((len(cases), self.num_variables), -1)
        known: dict[tuple[Any, str], tuple[int, int]] = {}
        for row, evidence in zip(listed, cases, strict=True):
            for pair in evidence.items():
                if not isinstance(pair[1], str):
                    column, number = self._numbers(*pair)
                else:
                    column, number = known.get(pair) or known.setdefault(pair, self._numbers(*pair))
                row[column] = number
        return listed

    def _numbers(self, variable: Any, state: Any) -> tuple[int, int]:
        number = variable_number(variable, self.labels, self.num_variables)
        return number, state_number(state, self.state_labels[number] if self.state_labels else None, variable)


def _named(states: Any, names: Sequence[Any]) -> Any:
    """Nested lists of states by their ``names``; ``None`` for −1."""
    if isinstance(states, list):
        return [_named(state, names) for state in states]
    return names[states] if states >= 0 else None


def on_host(name: str, value: Any) -> Tensor:
    """``value``, which describes structure, as a tensor on the CPU."""
    tensor = value
    if not isinstance(value, Tensor):
        with torch.device("cpu"):
            tensor = checks.as_tensor(name, value)
    if tensor.is_meta:
        raise ValueError(f"{name} must have values, but is on the meta device; keep it on the CPU")
    return tensor.cpu()


def is_integer(x: Tensor) -> bool:
    """Whether the type of ``x`` can number states."""
    return not (x.is_floating_point() or x.is_complex() or x.dtype == torch.bool)
