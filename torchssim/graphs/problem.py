"""A discrete graph with its unaries and evidence: what an engine is called with."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import like
from . import loops
from .factors import Factors
from .layout import Layout, Structure
from .logspace import external, is_zero


class DiscreteProblem:
    """What calling a graph gives.

    Attributes:
        values: The tensors of each group of factors, in the precision of ``unaries``.
        unaries: ``(*batch, variables, max states)``, with zeros for padding and for what evidence rules out.
        present: Which variables each problem has, ``(*batch, variables)``; ``None`` for all.
    """

    needs: ClassVar[dict[str, str]] = {"graph": "it is a factor graph"}

    def __init__(
        self, structure: Structure, values: Sequence[Tensor], unaries: Tensor, present: Tensor | None = None
    ) -> None:
        self.structure = structure
        self.unaries = unaries
        self.present = present
        kind = unaries.dtype, unaries.device
        self.values = [v if (v.dtype, v.device) == kind else like(v, unaries) for v in values]
        self.batch_shape = common_batch("the unaries and the factors", [unaries, *self.values])

    @property
    def groups(self) -> list[Factors]:
        """The graph's factors."""
        return self.structure.groups

    def layout(self) -> Layout:
        """The problem, ready for computing."""
        return Layout(self.structure, self.values, self.unaries.expand(*self.batch_shape, -1, -1))

    def log_prob(self, states: Any) -> Tensor:
        """The sum of all log-potentials at ``states``, ``(..., *batch, variables)``: log p + log Z."""
        layout = self.layout()
        return external(layout.score(self.as_states("states", states)[..., None, :]))

    def as_states(self, name: str, states: Any) -> Tensor:
        """``states``, checked, with 0 for the variables that are absent."""
        states = checks.as_tensor(name, states).to(self.unaries.device)
        counts = self.structure.num_states.to(states.device)
        checks.ends_with(name, states, (len(counts),))
        common_batch(f"{name} and the problem", [states[..., None], self.unaries, *self.values])
        if self.present is not None:
            states = torch.where(self.present, states, 0)
        valid = (states.long() == states) & (states >= 0) & (states < counts)
        checks.require(name, states, valid, "a state of each variable")
        return states.long()

    def select(self, index: Any) -> "DiscreteProblem":
        """Some problems of the batch, by an index or a mask of its axes."""

        def take(x: Tensor) -> Tensor:
            return x.expand(*self.batch_shape, -1, -1)[index]

        values = [value if value.ndim == 2 else take(value) for value in self.values]
        return DiscreteProblem(self.structure, values, take(self.unaries))

    def observations(self) -> tuple[Tensor, Tensor]:
        """Which variables are free, and the states of the others; both broadcast to ``(*batch, variables)``.

        A variable is observed if evidence, or the zeros of factors on it alone, leave it a single state.
        """
        zeros = is_zero(self.unaries).int()
        for group, values in zip(self.groups, self.values, strict=True):
            if len(group.sizes) == 1:
                own = is_zero(group.tables(values)).int()
                own = torch.nn.functional.pad(own, (0, zeros.shape[-1] - own.shape[-1]))
                batch = torch.broadcast_shapes(zeros.shape[:-2], own.shape[:-2])
                variables = group.variables[:, 0].to(zeros.device)
                zeros = zeros.expand(*batch, -1, -1).index_add(
                    -2, variables, own.expand(*batch, len(variables), -1)
                )
        return (zeros == 0).sum(-1) > 1, zeros.clamp_max(1).argmin(-1)

    def is_forest(self) -> Tensor:
        """Per problem, whether the factors form no loop among the free variables."""
        return self._holds(loops.is_forest)

    def is_independent(self) -> Tensor:
        """Per problem, whether no factor joins two free variables."""
        return self._holds(loops.is_independent)

    def _holds(self, test: Callable[[Any], bool]) -> Tensor:
        is_free = self.observations()[0]
        if not checks.readable(is_free) or not is_free.numel():
            return is_free.new_zeros(self.batch_shape)
        members = loops.incidence(
            [loops.as_array(group.variables) for group in self.groups], is_free.shape[-1]
        )
        rows = [row.tobytes() for row in loops.as_array(is_free.reshape(-1, is_free.shape[-1]))]
        answers = {row: test(members[:, np.frombuffer(row, bool)]) for row in set(rows)}
        return (
            is_free.new_tensor([answers[row] for row in rows])
            .view(is_free.shape[:-1])
            .expand(self.batch_shape)
        )


def objection(problem: Any) -> str | None:
    """Why an engine for discrete graphs cannot solve ``problem``."""
    return None if isinstance(problem, DiscreteProblem) else "it needs a discrete graph"


def conditioned(problem: Any) -> Any:
    """``problem``, if it is what calling a graph gives."""
    if "graph" not in getattr(problem, "needs", ()):
        raise ValueError(
            f"the problem is a {type(problem).__name__} and must be a graph that has been called, as graph() or "
            "graph(unaries). A Model's posterior goes to the other engines, such as samplers.NUTS or layers.VAMP."
        )
    return problem


def working_precision(name: str, value: Any) -> Tensor:
    """``value`` as a real tensor of at least single precision, as a network under autocast gives less."""
    tensor = checks.as_floating(name, value)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got a complex value")
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def common_batch(names: str, tensors: Sequence[Tensor]) -> torch.Size:
    """The shape to which all axes but the last two broadcast."""
    shapes = list(dict.fromkeys(tuple(tensor.shape[:-2]) for tensor in tensors))
    if len(shapes) == 1:
        return torch.Size(shapes[0])
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes of {names} must broadcast, got {' and '.join(map(str, shapes))}"
        ) from None
