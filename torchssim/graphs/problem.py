"""A discrete graph with its unaries and evidence: what an engine is called with."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import like
from .factors import Factors
from .layout import Layout, Structure
from .logspace import external


class DiscreteProblem:
    """What calling a graph gives.

    Attributes:
        values: Those of each group of factors, in the precision of ``unaries``.
        unaries: ``(*batch, variables, max states)``, with zeros for padding and for what evidence rules out.
        present: Which variables each problem has, ``(*batch, variables)``; ``None`` for all.
    """

    needs: ClassVar[dict[str, str]] = {"graph": "it is a factor graph"}

    def __init__(
        self, structure: Structure, values: Sequence[Tensor], unaries: Tensor, present: Tensor | None = None
    ) -> None:
        self.structure, self.unaries, self.present = structure, unaries, present
        self.values = [like(value, unaries) for value in values]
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
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise ValueError(
            f"the batch shapes of {names} must broadcast, got {' and '.join(map(str, shapes))}"
        ) from None
