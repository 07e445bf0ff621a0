"""What a sampling method gives the driver."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .._base.tensors import standard_normal
from .coordinates import Variables
from .target import Target

State = dict[str, Tensor]
"""``position``, and whatever is computed from it. It is rebuilt when a run resumes."""
Tuning = dict[str, Tensor]
"""What warm-up learns. It is saved with a run."""
Info = dict[str, Tensor]
"""Statistics of one transition, each ``(chains, *batch)``."""
Trouble = tuple[Tensor, str]
"""The problems whose result is in doubt, and what to tell the user."""


class Kernel(ABC):
    """One method, set up for one target."""

    cost = 1
    """About how many gradients a transition takes."""
    compiles_itself = False
    """Whether the transition runs eagerly and compiles its own parts."""
    statistics: tuple[str, ...] = ()
    """The keys of a transition's :data:`Info`."""

    def __init__(self, target: Target) -> None:
        self.target = target

    @abstractmethod
    def transition(self, state: State, tuning: Tuning, noise: tuple[Tensor, ...]) -> tuple[State, Info]:
        """One step of every chain: a pure function of tensors, which is what gets compiled."""

    @abstractmethod
    def step_size(self, tuning: Tuning) -> Tensor:
        """The step in use, broadcastable against one chain's position."""

    def state_at(self, x: Tensor) -> State:
        """The state of chains that stand at ``x``."""
        return {"position": x}

    def noise(self, x: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """The random numbers of one transition. They are drawn outside it, as a generator does not compile."""
        return (standard_normal(x, generator),)

    def first_tuning(self, state: State) -> Tuning:
        """The tuning before warm-up."""
        return {}

    def adapt(self, tuning: Tuning, state: State, info: Info) -> Tuning:
        """The tuning after one more transition of warm-up. It may pool chains, but never problems."""
        return tuning

    def settle(self, tuning: Tuning) -> Tuning:
        """The tuning to sample with. Settling twice changes nothing."""
        return tuning

    def troubles(self, means: Variables, variances: Variables, stats: Info) -> list[Trouble]:
        """The method's own reasons to distrust a run with these results."""
        return []
