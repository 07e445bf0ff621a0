"""What a sampling method gives the driver."""

import math

import torch
from torch import Tensor

from ..._base.compilation import Compiler
from ..._base.moved import former_names
from ..._base.tensors import choose, like, spread, standard_normal
from .coordinates import Variables
from .score import dependence
from .target import Target

State = dict[str, Tensor]
"""``position``, and whatever is computed from it. It is rebuilt when a run resumes."""
Tuning = dict[str, Tensor]
"""What warm-up learns. It is saved with a run."""
Info = dict[str, Tensor]
"""Statistics of one transition, each ``(chains, *batch)``."""
Noise = tuple[Tensor, ...]
Finding = tuple[Tensor, str]
"""The problems ``(*batch)`` or the chains ``(chains, *batch)`` in doubt, and what to tell the user."""


class Kernel:
    """One sampling method, set up for one target. A :class:`Sampler` makes it, and does all the rest.

    A method defines :meth:`transition`, and as it needs them :meth:`state_at`, :meth:`noise`, :meth:`first_tuning` and
    :meth:`adapt`. One that cannot be a pure function of tensors defines :meth:`move` instead, and is not compiled.

    These pass around dicts of tensors. The *state* has the ``position`` ``(chains, *batch, *event)``, and whatever is
    computed from it. The *tuning* is what warm-up learns. The *info* has a transition's statistics, each
    ``(chains, *batch)``.

    Args:
        target: The density to sample.
    """

    cost = 1
    """About how many gradients a transition takes."""
    compiles_itself = False
    """Whether the transition runs eagerly and passes its own parts to ``compiler``."""
    has_loop = False
    """Whether the transition holds a loop that is compiled with it."""
    statistics: tuple[str, ...] = ()
    """The keys of a transition's ``Info`` that are reported."""
    max_divergences = 0.02
    """The largest share of transitions with the statistic ``divergence`` at which a run has converged."""
    score_obstacle: str | None = None
    """Why the target's log-density does not give the score gradient."""

    recorded: tuple[str, ...] = ("position", "log_prob")
    """The keys of a ``State`` that are read after each draw, if it has them."""
    may_rest = False
    """Whether a right run may keep all its estimands constant, as one does on a graph that evidence determines."""

    compiler = Compiler()
    warmup = 0
    """How many transitions of warm-up to plan for. The driver sets this and the compiler."""

    def __init__(self, target: Target) -> None:
        self.target = target

    def state_at(self, x: Tensor) -> State:
        """Place the chains at ``x``, of shape ``(chains, *batch, *event)``.

        Returns:
            Their state, in which ``position`` is ``x``.
        """
        return {"position": x}

    def noise(self, x: Tensor, generator: torch.Generator) -> Noise:
        """Draw the random numbers of one transition. That is done outside it, as a generator does not compile.

        Returns:
            The ``noise`` of :meth:`transition`.
        """
        return (standard_normal(x, generator),)

    def controls(self, tuning: Tuning) -> Tuning:
        """Extract what a transition reads of the tuning, in one layout for both phases, so that it compiles once.

        Returns:
            The ``controls`` of :meth:`transition`.
        """
        return tuning

    def transition(self, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
        """Move every chain one step. It is a pure function of tensors, and is what gets compiled.

        Returns:
            The new state, with the same keys and shapes, and statistics ``(chains, *batch)`` by name.
        """
        raise NotImplementedError(f"{type(self).__name__} must define transition or move")

    def move(self, state: State, tuning: Tuning, generator: torch.Generator) -> tuple[State, Info]:
        """Make one transition, with fresh noise.

        Returns:
            What :meth:`transition` returns.
        """
        arguments = self, state, self.controls(tuning), self.noise(state["position"], generator)
        return (
            _transition(*arguments)
            if self.compiles_itself
            else self.compiler(_transition, *arguments, loops=self.has_loop)
        )

    def per_entry(self, values: Tensor) -> Tensor:
        """Lay out ``values``, ``(*batch)`` or ``(chains, *batch)``, to broadcast against a position.

        Returns:
            The values, with an axis of size 1 for each axis of the event.
        """
        return spread(values, self.target.ndim)

    @staticmethod
    def choose(accepted: Tensor, proposal: State, state: State) -> State:
        """Accept the ``proposal`` where the mask ``accepted``, ``(chains, *batch)``, holds.

        Returns:
            A state with the proposal's values in those chains, and those of ``state`` in the others.
        """
        return {key: choose(accepted, proposal[key], value) for key, value in state.items()}

    def learn(
        self, state: State, tuning: Tuning, generator: torch.Generator, index: int
    ) -> tuple[State, Tuning, Info]:
        """Make the transition of warm-up with this ``index``, and adapt to it.

        Returns:
            The new state, the new tuning, and the transition's statistics.
        """
        state, info = self.move(state, tuning, generator)
        with torch.no_grad():
            return state, self.adapt(tuning, state, info, index), info

    def first_tuning(self, state: State) -> Tuning:
        """Choose the tuning with which warm-up starts.

        Returns:
            Tensors by name.
        """
        return {}

    def adapt(self, tuning: Tuning, state: State, info: Info, index: int) -> Tuning:
        """Update the tuning after one more transition of warm-up. It may pool chains, but never problems.

        Returns:
            The new tuning, with the same keys and shapes.
        """
        return tuning

    def settle(self, tuning: Tuning) -> Tuning:
        """End the warm-up. Settling twice changes nothing.

        Returns:
            The tuning to sample with.
        """
        return tuning

    def step_size(self, tuning: Tuning) -> Tensor:
        """Read the step in use from the ``tuning``.

        Returns:
            A tensor that broadcasts against one chain's position; NaN for a method without a step.
        """
        return like(math.nan, self.target.start)

    def anchor(self, state: State) -> Tensor:
        """Find out whether the draws depend on anything that is being differentiated.

        Returns:
            A tensor that requires a gradient if anything that shapes the draws does.
        """
        return dependence(self.target)

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        """Give the method's own reasons to doubt a run with these results.

        Returns:
            A list of findings: each is a mask of the problems that it concerns, ``(*batch)``, and a message.
        """
        return []

    def slowdowns(self, stats: Info) -> list[Finding]:
        """Say what slowed the chains without biasing them. It is reported only for a run that has not mixed.

        Returns:
            A list of findings: each is a mask of the problems that it concerns, ``(*batch)``, and a message.
        """
        return []

    def is_discrete(self, name: str) -> bool:
        """Classify the estimand ``name`` for the convergence check.

        Returns:
            Whether its entries may rightly keep one value throughout a run.
        """
        return name in self.target.discrete

    def is_picture(self, name: str) -> bool:
        """Classify the variable ``name`` for the convergence check.

        Returns:
            Whether it is judged as a whole, rather than by the error of its worst entry.
        """
        return False

    def estimands(self, draws: Variables, states: list[State]) -> Variables:
        """Choose what is averaged and judged: by default, the draws of these ``states``.

        Returns:
            Tensors ``(draws, chains, ...)`` by name.
        """
        return draws


def _transition(kernel: Kernel, state: State, controls: Tuning, noise: Noise) -> tuple[State, Info]:
    state, info = kernel.transition(state, controls, noise)
    return {key: value.contiguous() for key, value in state.items()}, info


def contiguous_copies(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Distinct, contiguous copies: laid out as a transition's results are, so one compiled step serves all."""
    return {key: value.clone(memory_format=torch.contiguous_format) for key, value in tensors.items()}


__getattr__ = former_names(__name__)
