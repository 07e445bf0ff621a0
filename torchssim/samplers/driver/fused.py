"""Chunks of transitions as one native loop.

Each pass of the loop advances every chain by one gradient. A chain that has finished its transition writes its draw
and begins the next, whatever the others are doing. Only warm-up holds the chains together, since they share what it
learns. The noise of a transition is drawn beforehand, so the draws do not depend on when a chain gets to it.
"""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._native import Likeness, Loop, Unsupported, agrees, assign, only_if, select
from .flat import FlatKernel
from .kernel import Info, Kernel, Noise, State, Tuning

# Chains run in blocks of this many, which fill a vector register. A single block is tuned inside the loop. Several
# run on threads of their own, and are tuned between transitions.
_BLOCK = 16
_MAX_BLOCK_ENTRIES = 2**16
_MAX_ENTRIES = 2**22


class Block(NamedTuple):
    """The memory of the loop, for one block of chains.

    Attributes:
        state: After each chain's last transition.
        work: The kernel's transition in progress.
        tuning: What the transitions read, and what warm-up changes.
        is_idle: Whether each chain has yet to begin its next transition.
        num_done: How many transitions of the chunk each chain has made.
        length: How many there are to be.
        first: The index in warm-up of the chunk's first transition, or −1 if the loop is not to tune.
        noise: That of each transition, ``(transitions, chains, ...)``.
        rows: What each transition gave, likewise. One more row takes the writes of chains that are not done.
    """

    state: State
    work: Any
    tuning: Tuning
    is_idle: Tensor
    num_done: Tensor
    length: Tensor
    first: Tensor
    noise: Noise
    rows: dict[str, Tensor]


def fuse(kernel: Kernel, state: State, tuning: Tuning, capacity: int, learns: bool) -> "FusedChains | None":
    """The native loop of this kernel, if it has one. The kernel's compiler is told why not."""
    x = state["position"]
    try:
        if not (isinstance(kernel, FlatKernel) and kernel.is_flat):
            raise Unsupported("this method has no native form")
        if not x.is_cpu:
            raise Unsupported("the chains are not on the CPU")
        if x[:_BLOCK].numel() > _MAX_BLOCK_ENTRIES or x.numel() > _MAX_ENTRIES:
            raise Unsupported("its tensors are large")
        fused = FusedChains(kernel, state, tuning, capacity, learns)
    except Unsupported as error:
        kernel.compiler.obstacle = str(error)
        return None
    kernel.compiler.obstacle = None
    return fused


class FusedChains:
    """The native loop of one run. It serves warm-up and sampling alike.

    Args:
        kernel: The method.
        state, tuning: Examples, on which the loop is recorded.
        capacity: The most transitions in a chunk.
        learns: Whether the run has a warm-up.
    """

    def __init__(self, kernel: FlatKernel, state: State, tuning: Tuning, capacity: int, learns: bool) -> None:
        self.kernel = kernel
        self._num_chains = len(state["position"])
        self._width = min(self._num_chains, _BLOCK)
        self._num_blocks = math.ceil(self._num_chains / self._width)
        self._tunes = learns and kernel.pools_chains
        self._tunes_inside = self._tunes and self._num_blocks == 1
        self._history_keys = [*state, *kernel.tuning_per_chain] if learns else ["position", "log_prob"]
        self._block_kernel = copy.copy(kernel)
        self._block_kernel.target = kernel.target.recordable(self._width)
        try:
            example = self._example(state, tuning, capacity)
        except Exception as error:  # such as a density that takes only the whole number of chains
            raise Unsupported(
                f"a trial on {self._width} chains raised {type(error).__name__}: {error}"
            ) from error
        key: tuple[Any, ...] = type(kernel), kernel.settings(), learns, self._tunes_inside
        likeness = Likeness(key, lambda block: self._block_kernel.state_at(block.state["position"]))
        self._loop = Loop(self._step, example, self._num_blocks, self._width, likeness)

    @property
    def is_stale(self) -> bool:
        """Whether something that the target reads has been changed since the loop was recorded."""
        return self._loop.is_stale

    def is_faithful(self, state: State) -> bool:
        """Whether torch computes the same state at the place to which the loop has moved the chains."""
        keys = [key for key in state if key != "position"]

        def eager(x: Tensor) -> list[Tensor]:
            expected = self.kernel.state_at(x)
            return [expected[key] for key in keys]

        return agrees([state[key] for key in keys], eager, state["position"])

    def learn(
        self, state: State, tuning: Tuning, generator: torch.Generator, steps: range
    ) -> tuple[State, Tuning, Info]:
        """The state and the tuning after these transitions of warm-up, and their statistics."""
        kernel = self.kernel
        if self._tunes and not self._tunes_inside:
            return self._learn_between_transitions(state, tuning, generator, steps)
        state = self._run(state, tuning, generator, len(steps), first=steps.start)
        if self._tunes:
            tuning = tuning | {key: _dense(self._loop.memory.tuning[key][0]) for key in self._tuned_keys}
        tuning = kernel.refit(tuning, state, self._rows(self._history_keys, len(steps)), steps[-1])
        return state, tuning, self._rows(self._statistics, len(steps))

    def draw(
        self, state: State, tuning: Tuning, generator: torch.Generator, count: int
    ) -> tuple[State, Tensor, Info]:
        """The state after ``count`` transitions, and the position and statistics of each, ``(count, chains, ...)``."""
        state = self._run(state, tuning, generator, count)
        rows = self._rows(["position", *self._statistics, "log_prob"], count)
        return state, rows.pop("position"), rows

    def _learn_between_transitions(
        self, state: State, tuning: Tuning, generator: torch.Generator, steps: range
    ) -> tuple[State, Tuning, Info]:
        """For several blocks, whose chains torch pools after each transition."""
        kernel = self.kernel
        noise = kernel.noise_rows(state["position"], generator, len(steps))
        noise = tuple(self._blocked(rows, 1) for rows in noise)
        memory = self._loop.memory
        self._load_state(state)
        rows = []
        for place, index in enumerate(steps):
            self._advance(tuning, tuple(part[:, place : place + 1] for part in noise))
            rows.append({key: table[:, :1].clone() for key, table in memory.rows.items()})
            info = {key: self._joined(rows[-1][key][:, 0], 0) for key in self._info_keys}
            tuning = kernel.tune(tuning, info, index)
        history = {key: self._joined(torch.cat([row[key] for row in rows], 1), 1) for key in memory.rows}
        state = self._state()
        tuning = kernel.refit(tuning, state, {key: history[key] for key in self._history_keys}, steps[-1])
        return state, tuning, {key: history[key] for key in self._statistics}

    def _example(self, state: State, tuning: Tuning, capacity: int) -> Block:
        """One transition's parts, run once, show what the loop holds and what tuning changes."""
        kernel = self._block_kernel
        state = {key: value[: self._width] for key, value in state.items()}
        tuning = {
            key: value[: self._width] if key in kernel.tuning_per_chain else value
            for key, value in sorted(self.kernel.tunable(tuning).items())
        }
        # Chains that hardly move meet no error of the density, whose handling would be recorded with it.
        tuning["step_size"] = tuning["step_size"] * 2.0**-32
        x = state["position"]
        noise = kernel.noise_rows(x, torch.Generator(x.device).manual_seed(0), 1)
        controls = kernel.controls(tuning)
        work = kernel.begin(state, controls, tuple(rows[0].clone() for rows in noise))
        _, info = kernel.end(state, controls, work)
        tuned = kernel.tune(tuning, info, 0) if self._tunes_inside else tuning
        self._tuned_keys = [key for key in tuning if tuned[key] is not tuning[key]]
        self._statistics = [key for key in kernel.statistics if key in info]
        self._info_keys = list(info) if self._tunes and not self._tunes_inside else self._statistics
        count = x.new_zeros(len(x), dtype=torch.int64)
        return Block(
            state=state,
            work=work,
            tuning=tuning,
            is_idle=count == 0,
            num_done=count,
            length=count[0] + 1,
            first=count[0],
            noise=tuple(rows.expand(capacity + 1, *rows.shape[1:]) for rows in noise),
            rows={
                key: row.expand(capacity + 1, *row.shape)
                for key, row in self._row(state, tuning, info).items()
            },
        )

    def _row(self, state: State, tuning: Tuning, info: Info) -> dict[str, Tensor]:
        """What is written after a transition."""
        history = {key: (state | tuning)[key] for key in self._history_keys}
        return history | {key: info[key] for key in self._info_keys}

    def _step(self, block: Block) -> Tensor:
        """Each of its three parts writes only at its end, so the step may be started again at any error."""
        kernel = self._block_kernel
        chains = torch.arange(self._width, device=block.num_done.device)
        controls = kernel.controls(block.tuning)
        begins = block.is_idle & (block.num_done < block.length)

        def begin() -> None:
            noise = tuple(rows[block.num_done, chains] for rows in block.noise)
            work = select(begins, kernel.begin(block.state, controls, noise), block.work)
            assign((block.work, block.is_idle), (work, block.is_idle & ~begins))

        only_if(begins.any(), begin)
        assign(block.work, kernel.advance(block.work, controls))
        finished = kernel.is_finished(block.work)
        ends = (finished if finished.ndim == 1 else finished.flatten(1).all(1)) & ~block.is_idle
        if self._tunes_inside:
            ends = ends & ((block.first < 0) | ends.all())

        def end() -> None:
            state, info = kernel.end(block.state, controls, block.work)
            place = torch.where(ends, block.num_done, len(block.noise[0]) - 1)
            for key, value in self._row(state, block.tuning, info).items():
                block.rows[key][place, chains] = value
            if self._tunes_inside:
                index = block.first + block.num_done[0]
                only_if(
                    block.first >= 0, lambda: assign(block.tuning, kernel.tune(block.tuning, info, index))
                )
            assign(block.state, select(ends, state, block.state))
            block.is_idle.logical_or_(ends)
            block.num_done.add_(ends)

        only_if(ends.any(), end)
        return (block.num_done < block.length).any()

    def _run(
        self, state: State, tuning: Tuning, generator: torch.Generator, count: int, first: int = -1
    ) -> State:
        """The state after ``count`` transitions."""
        noise = self.kernel.noise_rows(state["position"], generator, count)
        self._load_state(state)
        self._advance(tuning, tuple(self._blocked(rows, 1) for rows in noise), first)
        return self._state()

    def _load_state(self, state: State) -> None:
        for key, value in self._loop.memory.state.items():
            value.copy_(self._blocked(state[key], 0))

    def _state(self) -> State:
        return {key: self._joined(value, 0) for key, value in self._loop.memory.state.items()}

    def _advance(self, tuning: Tuning, noise: Noise, first: int = -1) -> None:
        """Make a transition for each row of the noise, which is ``(blocks, transitions, chains, ...)``."""
        memory = self._loop.memory
        count = noise[0].shape[1]
        tuning = self.kernel.tunable(tuning)
        for key, value in memory.tuning.items():
            value.copy_(self._blocked(tuning[key], 0) if key in self.kernel.tuning_per_chain else tuning[key])
        for table, rows in zip(memory.noise, noise, strict=True):
            table[:, :count] = rows
        memory.is_idle.fill_(1)
        memory.num_done.zero_()
        memory.length.fill_(count)
        memory.first.fill_(first)
        self._loop.run()

    def _rows(self, keys: list[str], count: int) -> dict[str, Tensor]:
        return {key: self._joined(self._loop.memory.rows[key][:, :count], 1) for key in keys}

    def _blocked(self, values: Tensor, axis: int) -> Tensor:
        """``values`` with a first axis of blocks. The last block is filled up with copies of the first chains."""
        if spare := -self._num_chains % self._width:
            values = torch.cat([values, values.narrow(axis, 0, spare)], axis)
        return values.unflatten(axis, (self._num_blocks, self._width)).movedim(axis, 0)

    def _joined(self, blocks: Tensor, axis: int) -> Tensor:
        """The inverse of :meth:`_blocked`, as a copy."""
        values = _dense(blocks.movedim(0, axis)).flatten(axis, axis + 1)
        return values.narrow(axis, 0, self._num_chains).contiguous()


def _dense(values: Tensor) -> Tensor:
    return values.clone(memory_format=torch.contiguous_format)
