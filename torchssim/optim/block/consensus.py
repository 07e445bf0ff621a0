"""Consensus ADMM over ``torch.distributed``."""

import contextlib
import copy
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from ..._base import checks
from ..driver.base import Closure, Group, Params, ProximalOptimizer, own_arithmetic, own_generator, uniform
from ..driver.precision import master_copies
from ..driver.settings import share


class ConsensusADMM(ProximalOptimizer):
    """Consensus ADMM: each rank holds a shard of the data, and the ranks exchange one message a round.

        xᵣ ≈ argmin lossᵣ(x) + ⟨vᵣ, x⟩ + ρ/2·‖x − z‖²,   vᵣ ← vᵣ + ρ(xᵣ − z),   z ← prox_{g/ρ}(mean(xᵣ + vᵣ/ρ)).

    lossᵣ is the mean over rank r's shard. A step is one gradient step on the first problem, and a round is
    ``local_steps`` of them, starting from z. However few they are, the limit is the minimiser over all the data. After
    a round every rank's parameters hold z; within one, :meth:`estimate` gives it. All ranks must take equally many
    steps. Do not wrap the model in ``DistributedDataParallel``, which would exchange every gradient as well. Without a
    process group this is the only rank.

    A parameter's state holds z as ``estimate``, vᵣ as ``dual`` and the last xᵣ as ``local``, all in its shape.

    References: Boyd, Parikh, Chu, Peleato and Eckstein (2011), "Distributed optimization and statistical learning via
    the alternating direction method of multipliers", https://doi.org/10.1561/2200000016; Iutzeler, Bianchi, Ciblat and
    Hachem (2013), "Asynchronous distributed optimization using a randomized alternating direction method of
    multipliers".

    Args:
        params: As for any optimizer, on one device.
        lr: The local step, at most 1 / curvature.
        regularizer: g, for each parameter tensor.
        num_data: The rows of this rank's shard, by which it counts in the mean.
        penalty: ρ. By default 1 / (lr·local_steps).
        local_steps: The steps in a round.
        probability: That a rank updates in a round. The others repeat their last message, and may skip their backward
            pass while :attr:`active` is false.
        process_group: By default, all ranks.
        generator: Draws the ranks that update, on the CPU. The default is the same in every process.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    _objection_to_shards = "each rank needs whole parameters of its own"

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        regularizer: Any = None,
        num_data: int = 1,
        penalty: float | None = None,
        local_steps: int = 10,
        probability: float = 1.0,
        process_group: Any = None,
        generator: torch.Generator | None = None,
        maximize: bool = False,
    ) -> None:
        self.num_data = checks.count("num_data", num_data)
        self.local_steps = checks.count("local_steps", local_steps)
        self.probability = share("probability", probability)
        self.process_group = process_group
        self.generator = own_generator(generator)
        super().__init__(
            params, {"lr": lr, "regularizer": regularizer, "penalty": penalty, "maximize": maximize}
        )
        self.shared = {"steps_done": 0, "draws": []}

    @property
    def active(self) -> bool:
        """Whether this rank updates in the current round, and so needs gradients."""
        rank = 0
        size = 1
        if _is_distributed():
            rank = dist.get_rank(self.process_group)
            size = dist.get_world_size(self.process_group)
        if len(self.shared["draws"]) != size:
            self.shared["draws"] = uniform(size, self.generator)
        return self.shared["draws"][rank] < self.probability

    def _step(self, closure: Closure | None) -> None:
        if self._is_at_rest():
            return
        if self.active:
            super()._step(closure)
        self.shared["steps_done"] += 1
        if self.shared["steps_done"] >= self.local_steps:
            with own_arithmetic():
                self._exchange()
            self.shared = {"steps_done": 0, "draws": []}

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        rho = self._penalty(group)
        consensus = self._slots(params, "estimate", torch.clone)
        duals = self._slots(params, "dual")
        torch._foreach_add_(params, torch._foreach_add(grads, duals), alpha=-lr)
        torch._foreach_lerp_(params, consensus, lr * rho / (1 + lr * rho))
        self._count(params)

    def _penalty(self, group: Group) -> float:
        return group["penalty"] or 1 / (float(group["lr"]) * self.local_steps)

    def _exchange(self) -> None:
        groups = [
            (group, params)
            for group in self.param_groups
            if float(group["lr"]) != 0 and (params := [p for p in group["params"] if p.requires_grad])
        ]
        with contextlib.ExitStack() as stack:
            self._agree(
                [(group, stack.enter_context(master_copies(params, self.state))) for group, params in groups]
            )

    def _agree(self, groups: list[tuple[Group, list[Tensor]]]) -> None:
        """Set the parameters of ``groups`` to z, from one message of each rank."""
        messages = [message for group, params in groups for message in self._messages(group, params)]
        if not messages:
            return
        everything = [param for _, params in groups for param in params]
        # Each rank also says which parameters have ever had a gradient. One that has had none on any rank stays.
        used = messages[0].new_tensor([1.0, *("count" in self.state[param] for param in everything)])
        packed = torch.cat([used, *(message.flatten() for message in messages)]) * self.num_data
        if _is_distributed():
            dist.all_reduce(packed, group=self.process_group)
        flags, *means = (packed / packed[0]).split([len(used), *(message.numel() for message in messages)])
        found = {param: pair for param, *pair in zip(everything, flags[1:], means, strict=True)}
        for group, params in groups:
            points = [_shaped_like(found[param][1], param) for param in params]
            self._prox(group, params, 1 / self._penalty(group), points)
            points = [
                torch.where(found[p][0] != 0, point, p) for p, point in zip(params, points, strict=True)
            ]
            torch._foreach_copy_(params, points)
            torch._foreach_copy_(self._slots(params, "estimate"), points)

    def _messages(self, group: Group, params: list[Tensor]) -> list[Tensor]:
        rho = self._penalty(group)
        duals = self._slots(params, "dual")
        consensus = self._slots(params, "estimate", torch.clone)
        local = self._slots(params, "local", torch.clone)
        if self.active:
            torch._foreach_add_(duals, torch._foreach_sub(params, consensus), alpha=rho)
            torch._foreach_copy_(local, params)
        return list(torch._foreach_add(local, duals, alpha=1 / rho))

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return ("estimate", "dual", "local")

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A process group cannot be copied, so the copy shares it."""
        memo[id(self.process_group)] = self.process_group
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


def _shaped_like(flat: Tensor, param: Tensor) -> Tensor:
    """A real parameter's part of a message is complex if another parameter is."""
    return (flat if param.is_complex() else flat.real).to(param.dtype).reshape(param.shape).clone()


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()
