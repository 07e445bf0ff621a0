"""Looks for a state that no zero of a table rules out, by backtracking with arc consistency. It runs on the host."""

import heapq
from collections.abc import Iterable

import numpy as np
from torch import Tensor

from ...graphs.factors import Parities
from ...graphs.logspace import is_zero
from ...graphs.problem import DiscreteProblem

_MAX_DEAD_ENDS = 500
_MAX_PARITY_BITS = (
    4  # propagation learns nothing from a long check until its last bit, so the search would be blind
)


def possible_state(problem: DiscreteProblem, preferences: Tensor) -> Tensor | None:
    """A state ``(variables,)`` of a problem without a batch, or ``None`` if none was found.

    The variable with the fewest states left goes first, and tries them by falling ``preferences``,
    ``(variables, max states)``.
    """
    if any(isinstance(group, Parities) and len(group.sizes) > _MAX_PARITY_BITS for group in problem.groups):
        return None
    found = _Search(problem, preferences.numpy(force=True)).run()
    return None if found is None else preferences.new_tensor(found).long()


class _Search:
    def __init__(self, problem: DiscreteProblem, preferences: np.ndarray) -> None:
        self.preferences = preferences
        self.domains = ~is_zero(problem.unaries).numpy(force=True)
        self.constraints: list[tuple[list[int], np.ndarray]] = []
        """Each factor that has a zero: its variables, and the states that it allows, ``(arity, count)``."""
        self.around: list[list[int]] = [[] for _ in self.domains]
        for group, values in zip(problem.groups, problem.values, strict=True):
            allowed = ~is_zero(group.tables(values)).unflatten(-1, group.sizes).numpy(force=True)
            listed = [None if table.all() else np.argwhere(table).T for table in allowed]
            for row, variables in enumerate(group.variables.tolist()):
                if (states := listed[row % len(listed)]) is not None:
                    for variable in variables:
                        self.around[variable].append(len(self.constraints))
                    self.constraints.append((variables, states))
        self.trail: list[tuple[int, np.ndarray]] = []
        """The domains as they were before each change."""
        self.queue = [self._priority(variable) for variable in range(len(self.domains))]
        heapq.heapify(self.queue)

    def run(self) -> np.ndarray | None:
        choices: list[tuple[int, int, int]] = []
        consistent = self._propagate(range(len(self.constraints))) and bool(self.domains.any(-1).all())
        dead_ends = 0
        while consistent or (choices and dead_ends < _MAX_DEAD_ENDS):
            if consistent:
                if (variable := self._next_variable()) is None:
                    return self.domains.argmax(-1)
                left = np.flatnonzero(self.domains[variable])
                state = int(left[self.preferences[variable, left].argmax()])
                choices.append((variable, state, len(self.trail)))
                self._narrow(variable, np.arange(self.domains.shape[1]) == state)
            else:
                dead_ends += 1
                variable, state, length = choices.pop()
                self._undo(length)
                self._narrow(variable, self.domains[variable] & (np.arange(self.domains.shape[1]) != state))
            consistent = self._propagate(self.around[variable])
        return None

    def _priority(self, variable: int) -> tuple[int, int, int]:
        return int(self.domains[variable].sum()), -len(self.around[variable]), variable

    def _next_variable(self) -> int | None:
        while self.queue:
            entry = heapq.heappop(self.queue)
            if entry[0] > 1 and entry == self._priority(entry[-1]):
                return entry[-1]
        return None

    def _narrow(self, variable: int, domain: np.ndarray) -> None:
        self.trail.append((variable, self.domains[variable].copy()))
        self.domains[variable] = domain
        heapq.heappush(self.queue, self._priority(variable))

    def _undo(self, length: int) -> None:
        while len(self.trail) > length:
            variable, domain = self.trail.pop()
            self.domains[variable] = domain
            heapq.heappush(self.queue, self._priority(variable))

    def _propagate(self, constraints: Iterable[int]) -> bool:
        """Drop the states that some factor no longer allows. False if a factor allows none."""
        pending = set(constraints)
        while pending:
            variables, states = self.constraints[pending.pop()]
            states = states[:, self.domains[np.array(variables)[:, None], states].all(0)]
            if not states.size:
                return False
            for variable, own in zip(variables, states, strict=True):
                supported = np.bincount(own, minlength=self.domains.shape[1]) > 0
                if (supported != self.domains[variable]).any():
                    self._narrow(variable, supported)
                    pending.update(self.around[variable])
        return True
