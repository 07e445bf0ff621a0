"""The loop of one sampling run."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._base.compilation import Compiler
from .._base.progress import Progress, Reporter
from .._base.tensors import event_mean
from ..diagnostics.moments import Sums
from .coordinates import Variables, map_position
from .kernel import Info, Kernel, State, Tuning
from .record import Record

# A chunk is the unit of progress and of checkpointing. It takes up to this many gradients, and fewer for
# large problems, since it holds on to its draws.
_CHUNK_COST = 25
_CHUNK_ENTRIES = 2**22


class Chains(NamedTuple):
    """What changes as the chains move."""

    state: State
    tuning: Tuning
    sums: dict[str, Sums]
    totals: Info


def advance(
    kernel: Kernel, compiler: Compiler, chains: Chains, generator: torch.Generator
) -> tuple[Chains, Info]:
    """One transition, with the running sums brought up to date."""
    noise = kernel.noise(chains.state["position"], generator)
    return (
        _advance(kernel, chains, noise)
        if kernel.compiles_itself
        else compiler(_advance, kernel, chains, noise)
    )


def _advance(kernel: Kernel, chains: Chains, noise: tuple[Tensor, ...]) -> tuple[Chains, Info]:
    state, info = kernel.transition(chains.state, chains.tuning, noise)
    state = {key: value.contiguous() for key, value in state.items()}
    variables = kernel.target.coordinates.constrain(state["position"])
    sums = {name: value.add(variables[name]) for name, value in chains.sums.items()}
    return Chains(
        state, chains.tuning, sums, {key: total + info[key] for key, total in chains.totals.items()}
    ), info


def standing(kernel: Kernel, state: State, tuning: Tuning) -> Chains:
    """Chains with empty sums. Their tensors are distinct and contiguous, so one compiled step serves all."""
    x = state["position"]
    return Chains(
        {key: value.clone(memory_format=torch.contiguous_format) for key, value in state.items()},
        {key: value.clone(memory_format=torch.contiguous_format) for key, value in tuning.items()},
        _empty_sums(kernel, x),
        {key: x.real.new_zeros(kernel.target.lead_shape) for key in kernel.statistics},
    )


def _empty_sums(kernel: Kernel, x: Tensor) -> dict[str, Sums]:
    return {name: Sums.around(value) for name, value in kernel.target.coordinates.constrain(x).items()}


class Run:
    """Moves chains through warm-up and sampling. With gradients on, each chunk is checkpointed."""

    def __init__(
        self, kernel: Kernel, compiler: Compiler, generator: torch.Generator, reporter: Reporter, total: int
    ) -> None:
        self.kernel, self.compiler, self.generator, self.reporter = kernel, compiler, generator, reporter
        self._done, self._total = 0, total
        cost = min(_CHUNK_COST, _CHUNK_ENTRIES // kernel.target.start.numel())
        self._length = max(1, cost // kernel.cost)

    def warm_up(self, chains: Chains, num_steps: int) -> Chains:
        """The chains after adaptation, with settled tuning and empty sums."""
        for first in range(0, num_steps, self._length):
            steps = range(first, min(first + self._length, num_steps))
            chains, _ = self._chunk(chains, steps, None)
            self._report("warmup", chains, steps)
        return standing(self.kernel, chains.state, self.kernel.settle(chains.tuning))

    def sample(self, chains: Chains, num_steps: int, record: Record) -> Chains:
        """The chains after ``num_steps`` draws, which go to ``record``."""
        for first in range(0, num_steps, self._length):
            steps = range(first, min(first + self._length, num_steps))
            chains, kept = self._chunk(chains, steps, record)
            for index, variables in kept.items():
                record.keep(index, variables)
            if record.absorb(chains.sums, len(steps), is_last=steps.stop == num_steps):
                chains = chains._replace(sums=_empty_sums(self.kernel, chains.state["position"]))
            self._report("sampling", chains, steps)
        return chains

    def _chunk(
        self, chains: Chains, steps: range, record: Record | None
    ) -> tuple[Chains, dict[int, Variables]]:
        if not torch.is_grad_enabled():
            return self._steps(chains, steps, record, self.generator)
        # The backward pass replays the chunk's noise from this state, so that no noise is stored.
        before, replay = self.generator.get_state(), torch.Generator(self.generator.device)
        result = checkpoint(
            lambda: self._steps(chains, steps, record, replay.set_state(before)), use_reentrant=False
        )
        self.generator.set_state(replay.get_state())
        return result

    def _steps(
        self, chains: Chains, steps: range, record: Record | None, generator: torch.Generator
    ) -> tuple[Chains, dict[int, Variables]]:
        kept = {}
        for index in steps:
            chains, info = advance(self.kernel, self.compiler, chains, generator)
            if record is None:
                with torch.no_grad():
                    chains = chains._replace(tuning=self.kernel.adapt(chains.tuning, chains.state, info))
            elif record.wants(index):
                kept[index] = self.kernel.target.coordinates.constrain(chains.state["position"])
        return chains, kept

    @torch.no_grad()
    def _report(self, phase: str, chains: Chains, steps: range) -> None:
        self._done += len(steps)
        self.reporter.advance(self._done)
        if not self.reporter.has_callbacks:
            return
        target, x = self.kernel.target, chains.state["position"]
        metrics = {key: total / steps.stop for key, total in chains.totals.items()}
        metrics["step_size"] = event_mean(self.kernel.step_size(chains.tuning), target.ndim)
        if target.has_density:
            metrics["log_prob"] = (
                chains.state["log_prob"] if "log_prob" in chains.state else target.log_prob(x)
            )
        position = map_position(Tensor.detach, target.position(x))
        self.reporter.notify(Progress(phase, self._done, self._total, position, metrics))
