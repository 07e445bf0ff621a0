"""Chunks of transitions as one compiled loop, whose lanes are the chains.

Each pass of the loop advances every chain by one gradient. A chain that has finished its transition writes its draw
and begins the next, whatever the others are doing. Only warm-up holds the chains together, since they share what it
learns. The noise of a transition is drawn beforehand, so the draws do not depend on when a chain gets to it.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._native import Backend, Loop, Table, when
from .flat import FlatKernel
from .kernel import Info, Kernel, Noise, State, Tuning, contiguous_copies

# Up to this many chains are tuned inside the loop. More run faster as independent lanes, in vector registers and on
# several threads, and are then tuned between transitions.
_MAX_POOLED_CHAINS = 16
# Python sees Ctrl-C only between calls, so each is to take about this long.
_SECONDS_PER_CALL = 0.1
_FIRST_STEPS_PER_CALL = 256


class Chains(NamedTuple):
    """What the loop carries. Every tensor has the chains on its first axis.

    Attributes:
        state: After each chain's last transition.
        work: The kernel's transition in progress.
        tuning: Values that the chains share are repeated for each.
        is_idle: Whether the chain has yet to begin its next transition.
        count, stop: How many transitions of the chunk the chain has made, and is to make.
        first: The index in warm-up of the chunk's first transition, or −1 if the loop is not to tune.
    """

    state: State
    work: Any
    tuning: Tuning
    is_idle: Tensor
    count: Tensor
    stop: Tensor
    first: Tensor


def fuse(kernel: Kernel, state: State, tuning: Tuning) -> tuple["FusedChains | None", str]:
    """The loop for this kernel; or ``None``, and the reason why its transitions are to run one at a time."""
    if not kernel.compiler.enabled:
        return None, "the sampler is not compiled"
    if not (isinstance(kernel, FlatKernel) and kernel.is_flat):
        return None, "the method is not written as a flat loop"
    if not state["position"].is_cpu:
        return None, "the chains are not on the CPU"
    few = len(state["position"]) <= _MAX_POOLED_CHAINS
    for pooled in (True, False) if few and kernel.pools_chains else (False,):
        fused = FusedChains(kernel, state, tuning, pooled)
        if fused.backend.name == "native":
            return fused, ""
    return None, fused.backend.reason


class FusedChains:
    """The compiled loop of one run. It serves warm-up and sampling alike.

    Args:
        kernel: The method.
        state, tuning: Examples, on which the loop is recorded and checked.
        pooled: Whether the loop itself tunes, across its lanes.
    """

    def __init__(self, kernel: FlatKernel, state: State, tuning: Tuning, pooled: bool) -> None:
        self.kernel = kernel
        self._pooled = pooled
        self._steps_per_call = _FIRST_STEPS_PER_CALL
        x = state["position"]
        noise = kernel.noise_rows(x, torch.Generator(x.device).manual_seed(0), 1)
        self._num_noises = len(noise)

        # One transition's parts, run once, show the shapes of what the loop holds and what tuning changes.
        tuning = kernel.tunable(tuning)
        controls = kernel.controls(tuning)
        self._work = kernel.begin(state, controls, tuple(rows[0] for rows in noise))
        _, info = kernel.end(state, controls, self._work)
        tuned = kernel.tune(tuning, info, 0) if pooled else tuning
        self._tuned_keys = [key for key in tuning if tuned[key] is not tuning[key]]
        self._statistics = [key for key in kernel.statistics if key in info]
        self._history_keys = [*state, *kernel.tuning_per_chain]
        self._row = self._row_of(state, tuning, info)

        chains = self._chains(state, tuning, 1, first=0)
        with self._masking():
            self._loop = Loop(
                self._step,
                lambda chains: chains.count < chains.stop,
                chains,
                self._tables(noise, self._empty_rows(1, list(self._row))),
                compiler=kernel.compiler,
                independent=not pooled,
            )

    @property
    def backend(self) -> Backend:
        return self._loop.backend

    def learn(
        self, state: State, tuning: Tuning, generator: torch.Generator, steps: range
    ) -> tuple[State, Tuning, Info]:
        """The state and the tuning after these transitions of warm-up, and their statistics."""
        kernel = self.kernel
        if self._pooled or not kernel.pools_chains:
            wanted = [*self._history_keys, *self._statistics]
            chains, rows = self._run(state, tuning, generator, len(steps), wanted, first=steps.start)
            state = contiguous_copies(chains.state)
            tuned = self._shared({key: chains.tuning[key] for key in self._tuned_keys})
            history = {key: rows[key] for key in self._history_keys}
            tuning = kernel.refit(tuning | contiguous_copies(tuned), state, history, steps[-1])
            return state, tuning, {key: rows[key] for key in self._statistics}
        infos = []
        for index in steps:
            chains, rows = self._run(state, tuning, generator, 1, list(self._row))
            state = contiguous_copies(chains.state)
            infos.append({key: rows[key][0] for key in rows if key not in self._history_keys})
            tuning = kernel.adapt(tuning, state, infos[-1], index)
        return state, tuning, {key: torch.stack([info[key] for info in infos]) for key in self._statistics}

    def draw(
        self, state: State, tuning: Tuning, generator: torch.Generator, count: int
    ) -> tuple[State, Tensor, Info]:
        """The state after ``count`` transitions, and the position and statistics of each, ``(count, chains, ...)``."""
        reported = [*self._statistics, "log_prob"]
        chains, rows = self._run(state, tuning, generator, count, ["position", *reported])
        return contiguous_copies(chains.state), rows["position"], {key: rows[key] for key in reported}

    def _step(self, chains: Chains, tables: dict[str, Table]) -> Chains:
        kernel = self.kernel
        tuning = self._shared(chains.tuning)
        controls = kernel.controls(tuning)

        def begin() -> Any:
            noise = tuple(tables[f"noise{part}"].read(chains.count) for part in range(self._num_noises))
            return kernel.begin(chains.state, controls, noise)

        work = kernel.advance(when(chains.is_idle, begin, chains.work), controls)
        finished = kernel.is_finished(work)
        done = finished if finished.ndim == 1 else finished.flatten(1).all(1)
        is_tuning = chains.first >= 0
        if self._pooled:
            done = done & (~is_tuning | done.all())
        untuned = {key: chains.tuning[key] for key in self._tuned_keys}

        def end() -> tuple[State, Tuning]:
            state, info = kernel.end(chains.state, controls, work)
            for key, value in self._row_of(state, tuning, info).items():
                tables[key].write(chains.count, value, done)

            def tune() -> Tuning:
                tuned = kernel.tune(tuning, info, (chains.first + chains.count)[0])
                return self._repeated({key: tuned[key] for key in untuned})

            return {key: state[key] for key in chains.state}, when(
                is_tuning, tune, untuned
            ) if untuned else {}

        state, tuned = when(done, end, (chains.state, untuned))
        return chains._replace(
            state=state, work=work, tuning=chains.tuning | tuned, is_idle=done, count=chains.count + done
        )

    def _run(
        self,
        state: State,
        tuning: Tuning,
        generator: torch.Generator,
        count: int,
        wanted: list[str],
        first: int = -1,
    ) -> tuple[Chains, dict[str, Tensor]]:
        """The chains after ``count`` transitions, and the rows of which those under ``wanted`` are complete."""
        rows = self._empty_rows(count, wanted)
        tables = self._tables(self.kernel.noise_rows(state["position"], generator, count), rows)
        chains = self._chains(state, self.kernel.tunable(tuning), count, first)
        with self._masking():
            while True:
                began = time.perf_counter()
                chains = self._loop.run(chains, tables, self._steps_per_call)
                if int(chains.count.min()) == count:
                    return chains, rows
                growth = _SECONDS_PER_CALL / (time.perf_counter() - began)
                self._steps_per_call = max(1, int(self._steps_per_call * min(growth, 100)))

    def _row_of(self, state: State, tuning: Tuning, info: Info) -> dict[str, Tensor]:
        """What is written after a transition. Tuning outside the loop needs all of ``info``."""
        tunes_outside = self.kernel.pools_chains and not self._pooled
        per_chain = {key: tuning[key] for key in self.kernel.tuning_per_chain}
        return state | per_chain | (info if tunes_outside else {key: info[key] for key in self._statistics})

    def _empty_rows(self, count: int, wanted: list[str]) -> dict[str, Tensor]:
        """What is not wanted gets a single row, since the loop drops those that do not fit."""
        return {
            key: row.new_empty(count if key in wanted else 1, *row.shape) for key, row in self._row.items()
        }

    def _tables(self, noise: Noise, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        named = {f"noise{part}": values for part, values in enumerate(noise)} | rows
        return {key: values.transpose(0, 1) for key, values in named.items()}

    def _chains(self, state: State, tuning: Tuning, count: int, first: int) -> Chains:
        zeros = state["position"].new_zeros(len(state["position"]), dtype=torch.int64)
        return Chains(
            state, self._work, self._repeated(tuning), zeros == 0, zeros, zeros + count, zeros + first
        )

    def _repeated(self, tuning: Tuning) -> Tuning:
        """``tuning`` in a fixed order, with an axis of chains on every value."""
        num_chains = self.kernel.target.lead_shape[0]
        own = self.kernel.tuning_per_chain
        return {
            key: value if key in own else value.expand(num_chains, *value.shape)
            for key, value in sorted(tuning.items())
        }

    def _shared(self, tuning: Tuning) -> Tuning:
        """The inverse of :meth:`_repeated`."""
        own = self.kernel.tuning_per_chain
        return {key: value if key in own else value[0] for key, value in tuning.items()}

    @contextlib.contextmanager
    def _masking(self) -> Iterator[None]:
        self.kernel.target.masks_validation = True
        try:
            yield
        finally:
            self.kernel.target.masks_validation = False
