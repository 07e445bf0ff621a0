"""Methods that correct each gradient by the same batch's at a snapshot."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..driver.base import Group, Params, holding, own_arithmetic, own_generator, uniform
from ..driver.precision import widened
from ..driver.saving import zero_slot
from ..driver.settings import non_negative
from ..driver.statistics import running_statistics_kept
from .base import FiniteSum

BatchLoss = Callable[[int], Tensor]


class SVRG(FiniteSum):
    """Stochastic variance-reduced gradient: x ← prox_{lr·g}(x − lr·(∇lossᵢ(x) − ∇lossᵢ(x̃) + ∇loss(x̃))).

    x̃ is a snapshot of the parameters. It converges as SAGA does, with no table, but a step costs a second gradient
    and a snapshot one pass over the data. It takes those itself, through ``batch_loss``, and leaves ``.grad`` and
    the running statistics of batch normalisation alone. Call :meth:`select` before each step.

    A parameter's state holds x̃ as ``snapshot`` and ∇loss(x̃) as ``full_gradient``, both in its shape.

    Reference: Xiao and Zhang (2014), "A proximal stochastic gradient method with progressive variance reduction",
    https://arxiv.org/abs/1403.4699.

    Args:
        params: As for any optimizer.
        lr: The step. 1 / (4L) is safe, for the largest curvature L of a batch's mean loss.
        num_batches: How many batches the data set has.
        batch_sizes: The rows in each, if they differ and the indices are not those of :class:`FixedBatches`.
        regularizer: g, for each parameter tensor.
        batch_loss: Gives a batch's mean loss from its index, without calling ``backward``. In Lightning,
            ``training.FiniteSumCallback`` supplies it.
        snapshot_every: In steps; by default two epochs.
        distributed: Whether to average those gradients over the ranks of ``torch.distributed``. ``batch_loss``
            must then call the module inside ``DistributedDataParallel``, not the wrapper.
        maximize: Whether to maximise the loss minus g, as in ``torch.optim``.
    """

    _objection_to_shards = "its snapshots need torch.autograd.grad, which does not reach them"

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        num_batches: int | None = None,
        batch_sizes: Sequence[int] | None = None,
        regularizer: Any = None,
        batch_loss: BatchLoss | None = None,
        snapshot_every: int | None = None,
        distributed: bool = False,
        maximize: bool = False,
    ) -> None:
        self._set_up(
            params, {"lr": lr, "regularizer": regularizer, "maximize": maximize}, num_batches, batch_sizes
        )
        if batch_loss is not None and not callable(batch_loss):
            raise ValueError(f"batch_loss must be a function of a batch's index, got {batch_loss!r}")
        self.batch_loss = batch_loss
        self.distributed = distributed
        every = 2 * self.num_batches if snapshot_every is None else snapshot_every
        self.snapshot_every = checks.count("snapshot_every", every)
        self._corrections: dict[Tensor, Tensor] = {}

    def _takes_part(self, param: Tensor) -> bool:
        return param.grad is not None and param.requires_grad

    def _prepare(self, index: int) -> None:
        params = [param for param in self._params() if param.requires_grad]
        if not params:
            return
        if not self.shared.get("steps_left") or any("snapshot" not in self.state[param] for param in params):
            self._take_snapshot(params)
        self.shared["steps_left"] -= 1
        with holding(params, self._slots(params, "snapshot")):
            old = self._batch_gradients(params, index)
        with own_arithmetic():
            corrections = torch._foreach_sub(self._slots(params, "full_gradient"), self._pooled(old))
        self._corrections = dict(zip(params, corrections, strict=True))

    def _step_gradients(
        self, group: Group, params: list[Tensor], raw: Sequence[Tensor | None]
    ) -> list[Tensor]:
        corrections = [self._corrections.pop(param) for param in params]
        return list(torch._foreach_add(super()._step_gradients(group, params, raw), corrections))

    def _take_snapshot(self, params: list[Tensor]) -> None:
        with own_arithmetic():
            sums = [zero_slot(param, param.shape) for param in params]
        for index in range(self.num_batches):
            torch._foreach_add_(sums, self._batch_gradients(params, index), alpha=1 / self.num_batches)
        with own_arithmetic():
            for param, mean in zip(params, self._pooled(sums), strict=True):
                self.state[param] |= {"snapshot": widened(param).clone(), "full_gradient": mean}
        self.shared["steps_left"] = self._steps_until_snapshot()

    def _steps_until_snapshot(self) -> int:
        return self.snapshot_every

    def _batch_gradients(self, params: list[Tensor], index: int) -> list[Tensor]:
        if self.batch_loss is None:
            raise RuntimeError(
                f"{type(self).__name__} must evaluate batches itself: pass batch_loss=lambda index: <that batch's "
                "mean loss>. In Lightning, pass callbacks=[torchssim.training.FiniteSumCallback()] to the Trainer."
            )
        with torch.inference_mode(False), torch.enable_grad(), running_statistics_kept():
            loss = self.batch_loss(index)
            if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
                raise ValueError(f"batch_loss must return one number that has a gradient, got {loss!r}")
            raw = dict(zip(params, torch.autograd.grad(loss, params, allow_unused=True), strict=True))
        if index == self._index and all(grad is None for grad in raw.values()) and _has_gradient(params):
            raise RuntimeError(
                "batch_loss does not depend on this optimizer's parameters. If the optimizer is a deep copy, a lambda "
                "still evaluates the original model: set optimizer.batch_loss anew, or use a method of the model."
            )
        with own_arithmetic():
            grads = []
            for group in self.param_groups:
                members = [param for param in group["params"] if param in raw]
                grads += self._gradients(group, members, [raw[param] for param in members])
            return self._weighted(grads, index)

    def _pooled(self, grads: list[Tensor]) -> list[Tensor]:
        if self.distributed:
            grads = [grad.contiguous() / torch.distributed.get_world_size() for grad in grads]
            for work in [torch.distributed.all_reduce(grad, async_op=True) for grad in grads]:
                work.wait()
        return grads

    def _slot_names(self, group: Group) -> tuple[str, ...]:
        return ("snapshot", "full_gradient")


class S2GD(SVRG):
    """Semi-stochastic gradient descent: :class:`SVRG` with a random number t of steps between snapshots.

    t is at most m = ``snapshot_every``, with a probability in proportion to (1 − strong_convexity·lr)^(m − t).

    Reference: Konečný and Richtárik (2017), "Semi-stochastic gradient descent methods",
    https://arxiv.org/abs/1312.1666.

    Args:
        params: As for any optimizer.
        lr: The step. The first group's decides t.
        strong_convexity: A lower bound on the objective's curvature; 0 makes t uniform.
        generator: Draws t, on the CPU. The default is the same in every process.
        **settings: Those of :class:`SVRG`.
    """

    def __init__(
        self,
        params: Params,
        lr: float | Tensor = 1e-2,
        *,
        strong_convexity: float = 0.0,
        generator: torch.Generator | None = None,
        **settings: Any,
    ) -> None:
        self.strong_convexity = non_negative("strong_convexity", strong_convexity)
        self.generator = own_generator(generator)
        super().__init__(params, lr, **settings)

    def _steps_until_snapshot(self) -> int:
        decay = self.strong_convexity * float(self.param_groups[0]["lr"])
        (draw,) = uniform(1, self.generator)
        most = self.snapshot_every
        if decay >= 1:
            return most
        if decay == 0:
            return most - int(draw * most)
        rate = math.log1p(-decay)  # m − t is geometric, cut off at m
        return max(1, most - int(math.log1p(draw * math.expm1(rate * most)) / rate))


def _has_gradient(params: list[Tensor]) -> bool:
    return any(param.grad is not None and bool(param.grad.to_dense().any()) for param in params)
