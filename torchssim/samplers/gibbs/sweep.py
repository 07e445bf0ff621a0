"""The kernel of a Gibbs sampler."""

import torch
from torch import Tensor

from ..._base import checks
from ..._base.tensors import choose, flatten
from ..driver.coordinates import Variables
from ..driver.kernel import Finding, Info, Kernel, State, Tuning
from ..driver.score import anchor_of
from ..driver.target import Target
from ..metropolis.base import uniforms
from .block import Block
from .scan import probabilities, start_mobility, track_mobility
from .update import SamplerUpdate, Update


class Sweep(Kernel):
    """A transition is as many updates as there are blocks. The tuning of block i has the keys ``i.*``."""

    cost = 3
    statistics = ("acceptance", "failure", "outside", "divergence")

    def __init__(self, target: Target, blocks: list[Block], scan: str) -> None:
        super().__init__(target)
        self.scan = scan
        self.updates = [
            (Update if block.sampler is None else SamplerUpdate)(block, target) for block in blocks
        ]
        if not target.has_density:
            self.score_obstacle = "the score gradient needs the joint log-density, but the target is None"

    def first_tuning(self, state: State) -> Tuning:
        x = state["position"]
        tuning = Tuning()
        for index, update in enumerate(self.updates):
            tuning |= _prefixed(f"{index}", update.first_tuning(x))
            if self.scan == "adaptive":
                tuning |= _prefixed(f"scan{index}", start_mobility(self._values(update, x)))
        return tuning

    def settle(self, tuning: Tuning) -> Tuning:
        settled = {key: value for key, value in tuning.items() if key.startswith("scan")}
        for index, update in enumerate(self.updates):
            settled |= _prefixed(f"{index}", update.settle(_part(f"{index}", tuning)))
        if self.scan == "adaptive":
            settled["probabilities"] = probabilities(
                [_part(f"scan{i}", tuning) for i in range(len(self.updates))]
            )
        return settled

    def anchor(self, state: State) -> Tensor:
        x = state["position"]
        if self.target.has_density:
            return super().anchor(state)
        return anchor_of([tensor for update in self.updates for tensor in update.dependencies(x)], x)

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        return [finding for update in self.updates for finding in update.findings(means, variances)]

    def is_picture(self, name: str) -> bool:
        return any(isinstance(update, SamplerUpdate) and update.is_picture(name) for update in self.updates)

    def move(self, state: State, tuning: Tuning, generator: torch.Generator) -> tuple[State, Info]:
        state, _, info = self._sweep(state["position"], tuning, generator, learn=False)
        return state, info

    def learn(
        self, state: State, tuning: Tuning, generator: torch.Generator, index: int
    ) -> tuple[State, Tuning, Info]:
        return self._sweep(state["position"], tuning, generator, learn=True)

    def _sweep(
        self, x: Tensor, tuning: Tuning, generator: torch.Generator, learn: bool
    ) -> tuple[State, Tuning, Info]:
        infos: list[tuple[Tensor, Info]] = []
        for index, chosen in self._order({} if learn else tuning, generator):
            update = self.updates[index]
            if isinstance(update, SamplerUpdate):
                update.compiler = self.compiler
                update.warmup = self.warmup
            new, own, steps = update(x, _part(f"{index}", tuning), generator, learn)
            if learn:
                others = {key: value for key, value in tuning.items() if not key.startswith(f"{index}.")}
                tuning = others | _prefixed(f"{index}", own)
            if learn and self.scan == "adaptive":
                before = self._values(update, x)
                after = self._values(update, new)
                tuning |= _prefixed(
                    f"scan{index}", track_mobility(_part(f"scan{index}", tuning), before, after)
                )
            x = new if chosen.ndim == 0 else choose(chosen.expand(self.target.lead_shape), new, x)
            infos += [(chosen, info) for info in steps]
        return {"position": x}, tuning, self._pooled(infos, x)

    def _order(self, tuning: Tuning, generator: torch.Generator) -> list[tuple[int, Tensor]]:
        """The blocks to update, each with the problems that have chosen it. All chains share the choice."""
        count = len(self.updates)
        start = self.target.start
        everyone = torch.ones((), dtype=torch.bool, device=start.device)
        if self.scan == "systematic" or not checks.readable(start):
            return [(index, everyone) for index in range(count)]
        draws = uniforms(self.target, generator, count)
        if "probabilities" not in tuning:
            return [(index, everyone) for index in (draws * count).long().clamp_max(count - 1).tolist()]
        edges = tuning["probabilities"].cumsum(-1)[..., :-1]
        choices = [(draw >= edges).sum(-1) for draw in draws]
        return [(index, choice == index) for choice in choices for index in choice.unique().tolist()]

    def _pooled(self, infos: list[tuple[Tensor, Info]], x: Tensor) -> Info:
        """The mean acceptance, and whether any update failed or diverged."""
        zero = x.real.new_zeros(self.target.lead_shape)
        sums = {
            key: sum((chosen * info.get(key, zero) for chosen, info in infos), zero)
            for key in self.statistics
        }
        count = sum((chosen for chosen, _ in infos), zero)
        return {key: value / count if key == "acceptance" else value.sign() for key, value in sums.items()}

    def _values(self, update: Update, x: Tensor) -> Tensor:
        variables = self.target.coordinates.constrain(x)
        lead_ndim = len(self.target.lead_shape)
        return torch.cat([flatten(variables[name], lead_ndim) for name in update.block.names], -1)


def _prefixed(prefix: str, tuning: Tuning) -> Tuning:
    return {f"{prefix}.{key}": value for key, value in tuning.items()}


def _part(prefix: str, tuning: Tuning) -> Tuning:
    return {key.partition(".")[2]: value for key, value in tuning.items() if key.partition(".")[0] == prefix}
