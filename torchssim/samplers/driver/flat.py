"""Methods that are written as a flat state machine, so that a whole chunk of transitions is a single loop.

Reference: Dance, Glaser, Orbanz and Adams (2025), `"Efficiently vectorized MCMC on modern accelerators"
<https://arxiv.org/abs/2503.17405>`_.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .kernel import Info, Kernel, Noise, State, Tuning


class FlatKernel(Kernel):
    """A transition is :meth:`begin`, then :meth:`advance` until it :meth:`is_finished`, then :meth:`end`.

    These pass on the *work* in progress: a tuple of tensors that have the chains on their first axis. They are pure,
    and treat each chain by itself, so one chain may end a transition while another is in the middle of its own. By
    default there is nothing to advance, and the end is the whole of :meth:`transition`.

    Warm-up has two parts. :meth:`tune` is pure too, and follows each transition inside the loop. :meth:`refit` runs
    between loops, and may do anything.
    """

    is_flat = True
    """Whether the parts make up the transition. A subclass that moves in some other way unsets this."""
    pools_chains = True
    """Whether :meth:`tune` has anything to learn, for which chains must wait for each other."""
    tuning_per_chain: tuple[str, ...] = ()
    """The keys of :meth:`tunable` that have an axis of chains."""

    def noise_rows(self, x: Tensor, generator: torch.Generator, count: int) -> Noise:
        """The :meth:`noise` of ``count`` transitions in turn on the CPU, each part ``(count, chains, ...)``."""
        raise NotImplementedError

    def settings(self) -> Hashable:
        """All that shapes the step, besides the kernel's class, its target and its tuning."""
        return tuple(item for item in vars(self).items() if isinstance(item[1], int | float | str | None))

    def begin(self, state: State, controls: Tuning, noise: Noise) -> Any:
        """The work of a new transition."""
        return noise

    def advance(self, work: Any, controls: Tuning) -> Any:
        """The work after one more gradient. What :meth:`end` makes of finished work must not change."""
        return work

    def is_finished(self, work: Any) -> Tensor:
        """Whether each chain is ready for :meth:`end`, ``(chains, *batch)`` or ``(chains,)``."""
        return work[0].new_ones(len(work[0]), dtype=torch.bool)

    def end(self, state: State, controls: Tuning, work: Any) -> tuple[State, Info]:
        """The result of the transition from ``state``."""
        return self.transition(state, controls, work)

    def tunable(self, tuning: Tuning) -> Tuning:
        """What :meth:`controls` and :meth:`tune` read, with the same keys and shapes throughout a run."""
        return tuning

    def tune(self, tuning: Tuning, info: Info, index: int | Tensor) -> Tuning:
        """The tuning after the transition of warm-up with this index."""
        return tuning

    def pauses(self) -> tuple[int, ...]:
        """The numbers of transitions after which :meth:`refit` must run, because it changes the controls."""
        return ()

    def refit(self, tuning: Tuning, state: State, history: dict[str, Tensor], index: int) -> Tuning:
        """The tuning after some transitions of warm-up, the last of which has this index and led to ``state``.

        ``history`` has the state after each, and the :attr:`tuning_per_chain` before each, as
        ``(transitions, chains, ...)``.
        """
        return tuning

    def adapt(self, tuning: Tuning, state: State, info: Info, index: int) -> Tuning:
        row = state | {key: tuning[key] for key in self.tuning_per_chain if key in tuning}
        history = {key: value[None] for key, value in row.items()}
        return self.refit(self.tune(tuning, info, index), state, history, index)


def at_most(value: int | Tensor, limit: int) -> int | Tensor:
    """The lesser of the two, for a value that is computed from the index of a transition."""
    return value.clamp_max(limit) if isinstance(value, Tensor) else min(value, limit)
