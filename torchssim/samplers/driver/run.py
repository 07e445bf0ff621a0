"""The loop of one sampling run."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ..._base.progress import Progress, Reporter
from ..._base.replay import replayed
from ..._base.tensors import event_mean
from .checkpoint import Keeper
from .coordinates import map_position
from .kernel import Info, Kernel, State, Tuning, standing
from .record import Digest, Record

T = TypeVar("T", bound=tuple)

# A chunk is the unit of progress, of bookkeeping and of saving. It takes up to this many gradients, and
# fewer for large problems, since it holds on to its draws.
_CHUNK_COST = 25
_CHUNK_ENTRIES = 2**22


class Run:
    """Moves chains through warm-up and sampling. With gradients on, each chunk is checkpointed."""

    def __init__(
        self, kernel: Kernel, generator: torch.Generator, record: Record, warmup: int, keeper: Keeper | None
    ) -> None:
        self.kernel, self.generator, self.record, self.keeper = kernel, generator, record, keeper
        self._done, self._warmup, self.total = 0, warmup, warmup + record.num_draws
        cost = min(_CHUNK_COST, _CHUNK_ENTRIES // kernel.target.start.numel())
        self._length = max(1, cost // kernel.cost)

    def __call__(self, state: State, tuning: Tuning, reporter: Reporter) -> tuple[State, Tuning]:
        """The chains after their draws, which go to the record, and the settled tuning."""
        if self.keeper is not None and (saved := self.keeper.load()) is not None:
            state, tuning, self._done = saved["state"], saved["tuning"], saved["done"]
            self.record.restore([saved["record"]])
            self.generator.set_state(saved["generator"].cpu())
        state, tuning, record = standing(state), standing(tuning), self.record
        for steps in self._chunks(self._done, self._warmup):
            state, tuning, stats = self._replayable(partial(self._learn, state, tuning, steps))
            self._advance(reporter, "warmup", state, tuning, stats, steps)
        tuning = standing(self.kernel.settle(tuning))
        for steps in self._chunks(self._done - self._warmup, record.num_draws):
            state, digest = self._replayable(partial(self._draw, state, tuning, steps, record.digester()))
            record.absorb(digest, len(steps), is_last=steps.stop == record.num_draws)
            self._advance(reporter, "sampling", state, tuning, digest.stats, steps)
        return state, tuning

    def _chunks(self, done: int, total: int) -> Iterator[range]:
        return (range(total)[first : first + self._length] for first in range(done, total, self._length))

    def _replayable(self, work: Callable[[torch.Generator], T]) -> T:
        if not torch.is_grad_enabled():
            return work(self.generator)
        # The backward pass replays the chunk's noise from this state, so that no noise is stored.
        before, replay = self.generator.get_state(), torch.Generator(self.generator.device)
        result = replayed(lambda: work(replay.set_state(before)), lambda result: result[0]["position"])
        self.generator.set_state(replay.get_state())
        return result

    def _learn(
        self, state: State, tuning: Tuning, steps: range, generator: torch.Generator
    ) -> tuple[State, Tuning, Info]:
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
        digester: Callable[..., Digest],
        generator: torch.Generator,
    ) -> tuple[State, Digest]:
        positions, infos = [], []
        for _ in steps:
            state, info = self.kernel.move(state, tuning, generator)
            positions.append(state["position"])
            infos.append(info)
        draws = self.kernel.target.coordinates.constrain(torch.stack(positions))
        return state, digester(draws, self._stacked(infos), steps.start)

    def _stacked(self, infos: list[Info]) -> Info:
        return {key: torch.stack([info[key] for info in infos]) for key in self.kernel.statistics}

    @torch.no_grad()
    def _advance(
        self, reporter: Reporter, phase: str, state: State, tuning: Tuning, stats: Info, steps: range
    ) -> None:
        self._done += len(steps)
        if self.keeper is not None and (self.keeper.is_due() or self._done == self.total):
            progress = {"done": self._done, "record": self.record.snapshot()}
            self.keeper.save(state=state, tuning=tuning, generator=self.generator.get_state(), **progress)
        reporter.advance(self._done)
        if not reporter.has_callbacks:
            return
        target, x = self.kernel.target, state["position"]
        metrics = {key: values.mean(0) for key, values in stats.items()}
        if type(self.kernel).step_size is not Kernel.step_size:
            metrics["step_size"] = event_mean(self.kernel.step_size(tuning), target.ndim)
        if target.has_density:
            metrics["log_prob"] = state["log_prob"] if "log_prob" in state else target.log_prob(x)
        position = map_position(Tensor.detach, target.position(x))
        reporter.notify(Progress(phase, self._done, self.total, position, metrics))
