"""The loop of one sampling run."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._base.progress import Callback, Progress, Reporter
from ..._base.replay import replayed
from ..._base.tensors import event_mean
from . import ranks
from .checkpoint import Checkpoint, CheckpointWriter
from .coordinates import Variables, map_position
from .fused import FusedChains, fuse
from .interruption import is_called_directly, uninterrupted
from .kernel import Info, Kernel, State, Tuning, contiguous_copies
from .record import ChunkSummary, Record
from .verdict import judge

T = TypeVar("T", bound=tuple)

# A chunk is the unit of progress, of bookkeeping and of saving. It takes up to this many gradients, and
# fewer for large problems, since it holds on to its draws.
_CHUNK_COST = 25
_CHUNK_ENTRIES = 2**22
# A chunk that is one compiled loop is longer, so that the bookkeeping stays cheap beside it.
_FUSED_LENGTH = 1024
_FUSED_ENTRIES = 2**19


class Plan(NamedTuple):
    """What a run is to do. The fields are a sampler's settings, with the name of its class."""

    name: str
    num_samples: int
    warmup: int
    max_stored_bytes: int
    distributed: bool
    progress: bool | None
    thinning: int = 1
    store_samples: bool = True
    independent: bool = False


class Run:
    """Moves chains through warm-up and sampling, and judges them. With gradients on, each chunk is checkpointed.

    Attributes:
        state, tuning: As they stand after the last whole chunk.
        record: What has been kept of the draws. After a distributed run, it holds those of all ranks.
    """

    def __init__(
        self,
        plan: Plan,
        kernel: Kernel,
        state: State,
        tuning: Tuning,
        generator: torch.Generator,
        checkpoint: Checkpoint | str | os.PathLike[str] | None,
    ) -> None:
        self.plan = plan
        self.kernel = kernel
        self.state = contiguous_copies(state)
        self.tuning = contiguous_copies(tuning)
        self.generator = generator
        target = kernel.target
        example = target.coordinates.constrain(target.start)
        estimands = kernel.estimands({name: value[None] for name, value in example.items()}, [state])
        self.record = Record(
            {name: values[0] for name, values in estimands.items()},
            len(target.lead_shape),
            plan.num_samples,
            self._stored_thinning(example),
            stored=list(example),
            independent=plan.independent,
            pictures=all(map(kernel.is_picture, estimands)),
        )
        self._writer = None if checkpoint is None else self._writer_for(checkpoint)
        self._done = 0
        self._total = plan.warmup + plan.num_samples
        self._stream = generator.get_state()
        self._size = max(1, sum(values.numel() for values in estimands.values()))
        self._fused: FusedChains | None = None
        self._is_fused_checked = False

    def __call__(self, callbacks: Iterable[Callback], keeps_partial: bool = True) -> Tensor:
        """Run to the end, or to Ctrl-C. That is raised again unless ``keeps_partial``, and draws can be returned.

        Returns:
            Whether each problem has converged, ``(*batch)``.
        """
        self._load()
        try:
            with Reporter(self.plan.name, self._total, self.plan.progress, callbacks) as reporter:
                self._iterate(reporter)
        except KeyboardInterrupt:
            self.generator.set_state(self._stream)  # the chunk that was under way is dropped
            self._save()
            has_draws = self.record.num_done > 0 and not self.plan.distributed
            if not (keeps_partial and has_draws and is_called_directly()):
                raise
            self.record.merge_pending()
        ends = {key: self.state[key] for key in ("log_prob",) if key in self.state}
        if self.plan.distributed:
            gathered = ranks.gather((self.record.snapshot(), ends), self.kernel.target.start.device)
            self.record.restore([snapshot for snapshot, _ in gathered])
            ends = {key: torch.cat([own[key] for _, own in gathered]) for key in ends}
        return judge(self.plan.name, self.kernel, self.record, ends, self.plan.independent)

    def _iterate(self, reporter: Reporter) -> None:
        warmup = self.plan.warmup
        record = self.record
        if self.kernel.compiler.enabled:
            self._fuse()
        while self._done < warmup:
            pauses = () if self._fused is None else self._fused.kernel.pauses()
            steps = _chunk(self._done, warmup, self._chunk_length(), pauses)
            state, tuning, stats = self._replayable(partial(self._learn, self.state, self.tuning, steps))
            if self._holds(state, reporter):
                with uninterrupted():
                    self._commit(state, tuning, len(steps))
                self._report(reporter, "warmup", stats)
        self.tuning = contiguous_copies(self.kernel.settle(self.tuning))
        self._is_fused_checked = False
        while self._done < self._total:
            steps = _chunk(self._done - warmup, record.num_draws, self._chunk_length())
            work = partial(self._draw, self.state, self.tuning, steps, record.summarizer())
            state, summary = self._replayable(work)
            if self._holds(state, reporter):
                with uninterrupted():
                    record.absorb(summary)
                    self._commit(state, self.tuning, len(steps))
                self._report(reporter, "sampling", summary.stats)

    def _chunk_length(self) -> int:
        if self._fused is not None:
            return self._fused_length()
        return max(1, min(_CHUNK_COST, _CHUNK_ENTRIES // self._size) // self.kernel.cost)

    def _fused_length(self) -> int:
        return max(1, min(_FUSED_LENGTH, _FUSED_ENTRIES // self._size))

    def _fuse(self) -> None:
        self._fused = fuse(self.kernel, self.state, self.tuning, self._fused_length(), self.plan.warmup > 0)

    def _holds(self, state: State, reporter: Reporter) -> bool:
        """Whether the chunk that led to ``state`` stands. If not, it is to be run again without the native loop.

        That loop is checked against torch in each phase, and again whenever a callback may have changed the target.
        """
        if self._fused is None or (self._is_fused_checked and not reporter.has_callbacks):
            return True
        if self._fused.is_faithful(state):
            self._is_fused_checked = True
            return True
        self._fused = None
        self.kernel.compiler.obstacle = "the native loop and torch gave different values of the density"
        self.generator.set_state(self._stream)
        return False

    def _replayable(self, work: Callable[[torch.Generator], T]) -> T:
        if not torch.is_grad_enabled():
            return work(self.generator)
        # The backward pass replays the chunk's noise from this state, so that no noise is stored.
        before = self.generator.get_state()
        replay = torch.Generator(self.generator.device)
        result = replayed(lambda: work(replay.set_state(before)), lambda result: result[0]["position"])
        self.generator.set_state(replay.get_state())
        return result

    def _learn(
        self, state: State, tuning: Tuning, steps: range, generator: torch.Generator
    ) -> tuple[State, Tuning, Info]:
        if self._fused is not None:
            return self._fused.learn(state, tuning, generator, steps)
        infos = []
        for index in steps:
            state, tuning, info = self.kernel.learn(state, tuning, generator, index)
            infos.append(info)
        return state, tuning, self._stacked(infos)

    def _draw(
        self,
        state: State,
        tuning: Tuning,
        steps: range,
        summarizer: Callable[..., ChunkSummary],
        generator: torch.Generator,
    ) -> tuple[State, ChunkSummary]:
        kernel = self.kernel
        if self._fused is not None:
            state, positions, stats = self._fused.draw(state, tuning, generator, len(steps))
            draws = kernel.target.coordinates.constrain(positions)
            return state, summarizer(draws, draws, stats, steps.start)
        states = []
        infos = []
        for _ in steps:
            state, info = kernel.move(state, tuning, generator)
            states.append({key: state[key] for key in kernel.recorded if key in state})
            infos.append(info)
        draws = kernel.target.coordinates.constrain(torch.stack([own["position"] for own in states]))
        stats = self._stacked(infos)
        if "log_prob" in state:
            stats["log_prob"] = torch.stack([own["log_prob"] for own in states]).detach()
        return state, summarizer(draws, kernel.estimands(draws, states), stats, steps.start)

    def _stacked(self, infos: list[Info]) -> Info:
        return {
            key: torch.stack([info[key] for info in infos])
            for key in self.kernel.statistics
            if key in infos[0]
        }

    def _commit(self, state: State, tuning: Tuning, num_steps: int) -> None:
        self.state = state
        self.tuning = tuning
        self._done += num_steps
        self._stream = self.generator.get_state()

    @torch.no_grad()
    def _report(self, reporter: Reporter, phase: str, stats: Info) -> None:
        if self._writer is not None and (self._writer.is_due() or self._done == self._total):
            self._save()
        reporter.advance(self._done)
        if not reporter.has_callbacks:
            return
        target = self.kernel.target
        x = self.state["position"]
        metrics = {key: values.mean(0) for key, values in stats.items()}
        if type(self.kernel).step_size is not Kernel.step_size:
            metrics["step_size"] = event_mean(self.kernel.step_size(self.tuning), target.ndim)
        if target.has_density:
            metrics["log_prob"] = self.state["log_prob"] if "log_prob" in self.state else target.log_prob(x)
        position = map_position(Tensor.detach, target.position(x))
        reporter.notify(Progress(phase, self._done, self._total, position, metrics))
        self._stream = self.generator.get_state()  # a callback may have drawn from it
        if self._fused is not None and self._fused.is_stale:
            self._fuse()

    def _load(self) -> None:
        if self._writer is None or (saved := self._writer.load()) is None:
            return
        self.state = contiguous_copies(saved["state"])
        self.tuning = contiguous_copies(saved["tuning"])
        self._done = saved["done"]
        self._stream = saved["generator"].cpu()
        self.generator.set_state(self._stream)
        self.record.restore([saved["record"]])

    def _save(self) -> None:
        if self._writer is not None:
            progress = {"done": self._done, "record": self.record.snapshot()}
            self._writer.save(state=self.state, tuning=self.tuning, generator=self._stream, **progress)

    def _writer_for(self, checkpoint: Checkpoint | str | os.PathLike[str]) -> CheckpointWriter:
        start = self.kernel.target.start
        rank, num_ranks = ranks.place() if self.plan.distributed else (None, 1)
        identity = {
            "sampler": self.plan.name,
            "num_samples": self.plan.num_samples,
            "warmup": self.plan.warmup,
            "thinning": self.record.thinning,
            "num_ranks": num_ranks,
            "device": start.device.type,
            "shape": list(start.shape),
            "dtype": str(start.dtype),
        }
        checkpoint = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
        return CheckpointWriter(checkpoint, identity, self.kernel.target, rank)

    def _stored_thinning(self, example: Variables) -> int | None:
        plan = self.plan
        if not plan.store_samples:
            return None
        size = sum(value.numel() * value.element_size() for value in example.values())
        size *= ranks.place()[1] if plan.distributed else 1
        room = max(1, plan.max_stored_bytes // max(size, 1))
        return max(plan.thinning, math.ceil(plan.num_samples / room))


def _chunk(done: int, total: int, length: int, pauses: Sequence[int] = ()) -> range:
    """The next iterations: at most ``length``, and up to the next of ``pauses``."""
    return range(done, min(done + length, total, *(pause for pause in pauses if pause > done)))
