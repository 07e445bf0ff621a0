"""The finite-sum optimizers in a Lightning ``Trainer``."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.utilities.signature_utils import is_param_in_hook_signature
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, SequentialSampler

from ..optim import SVRG, FixedBatches
from ..optim.finite_sum.base import FiniteSum
from ..optim.finite_sum.batches import BatchIndex
from .packages import Callback

_REMEDY = "use DataLoader(dataset, batch_sampler=torchssim.optim.FixedBatches(len(dataset), batch_size))"
# The methods of Lightning's precision plugin that clip, and those of a finite-sum optimizer that stand in for them
_CLIPPING = {"clip_grad_by_norm": "clip_grad_norm_", "clip_grad_by_value": "clip_grad_value_"}


class FiniteSumCallback(Callback):
    """Tells ``SAGA``, ``SVRG`` and the other finite-sum optimizers which batch each step is on, and how large it is.

    For the snapshots of ``SVRG`` and ``S2GD`` it runs ``training_step`` on the batches that they ask for, without
    logging and without changing buffers. The training loader must keep its batches: give it
    :class:`~torchssim.optim.FixedBatches` as its ``batch_sampler``, or leave ``shuffle`` off. With several processes,
    pass ``use_distributed_sampler=False`` to the ``Trainer``, and give each rank a shard of the same size.
    The ``Trainer``'s ``gradient_clip_val`` clips the steps of these optimizers, as their ``clip_grad_norm_`` does.
    """

    _turn: int
    _sizes: tuple[int, ...]

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._optimizers = [each for each in trainer.optimizers if isinstance(each, FiniteSum)]
        if self._optimizers and trainer.accumulate_grad_batches != 1:
            raise ValueError(
                "accumulate_grad_batches must be 1, as a finite-sum method steps on one batch; use larger batches"
            )
        self._loader: Any = None
        self._served = [
            each for each in self._optimizers if isinstance(each, SVRG) and each.batch_loss is None
        ]
        if self._served and not pl_module.automatic_optimization:
            raise ValueError(
                f"under manual optimization, give {type(self._served[0]).__name__} its batch_loss"
            )
        for optimizer in self._served:
            optimizer.batch_loss = functools.partial(self._batch_loss, trainer, pl_module)
            optimizer.distributed = trainer.world_size > 1
        if self._optimizers:
            plugin = trainer.precision_plugin
            for name, method in _CLIPPING.items():
                vars(plugin)[name] = functools.partial(_clip, plugin, name, method)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._optimizers and isinstance(batches := self._batches_of(trainer), FixedBatches):
            batches.set_epoch(trainer.current_epoch)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if not self._optimizers:
            return
        batches = self._batches_of(trainer)
        if isinstance(batches, FixedBatches):
            index = batches.pending.popleft()
        else:  # a run that resumes within an epoch goes on counting, while its loader starts again
            self._turn = self._turn + 1 if batch_idx and self._turn >= 0 else 0
            index = BatchIndex.among(self._turn, self._sizes)
        for optimizer in self._optimizers:
            optimizer.select(index)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        for optimizer in self._served:
            optimizer.batch_loss = None
        for name in _CLIPPING:
            vars(trainer.precision_plugin).pop(name, None)

    def _batches_of(self, trainer: pl.Trainer) -> Any:
        """The rows of each batch, by its index."""
        loader = trainer.train_dataloader
        if loader is not self._loader:
            self._rows = _fixed_rows(loader)
            self._loader = loader
            self._turn = -1
            self._sizes = tuple(len(self._rows[index]) for index in range(len(self._rows)))
            if trainer.num_training_batches < len(self._rows) and not getattr(trainer, "fast_dev_run", 0):
                raise ValueError(
                    "limit_train_batches would leave batches out of the sum; use a Subset of the data"
                )
        return self._rows

    def _batch_loss(self, trainer: pl.Trainer, module: pl.LightningModule, index: int) -> Tensor:
        dataset = self._loader.dataset
        rows = self._rows[index]
        fetch = getattr(dataset, "__getitems__", None)
        batch = self._loader.collate_fn(fetch(rows) if fetch else [dataset[row] for row in rows])
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), 0)
        batch = trainer.strategy.batch_to_device(batch)
        takes_index = is_param_in_hook_signature(module.training_step, "batch_idx", min_args=2)
        with _without_traces(module), trainer.precision_plugin.train_step_context():
            output = module.training_step(batch, *([int(index)] if takes_index else []))
        return output["loss"] if isinstance(output, Mapping) else output  # type: ignore[return-value]


def _clip(plugin: Any, name: str, method: str, optimizer: Any, clip_val: float) -> None:
    if isinstance(optimizer, FiniteSum):
        getattr(optimizer, method)(clip_val)
    else:
        getattr(type(plugin), name)(plugin, optimizer, clip_val)


def _fixed_rows(loader: Any) -> Any:
    if (
        not isinstance(loader, DataLoader)
        or isinstance(loader.dataset, IterableDataset)
        or not loader.batch_sampler
    ):
        raise ValueError(
            f"a finite-sum method needs one DataLoader that batches rows by their index; {_REMEDY}"
        )
    if not getattr(loader, "in_order", True):
        raise ValueError("the training loader must keep the order of its batches; leave in_order at True")
    if isinstance(loader.batch_sampler, FixedBatches):
        return loader.batch_sampler
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if not (
        type(sampler) is SequentialSampler
        or (isinstance(sampler, DistributedSampler) and not sampler.shuffle)
    ):
        raise ValueError(
            f"the training loader may deal its rows out anew each epoch, and the method would miss the optimum; "
            f"{_REMEDY}, and with several processes Trainer(use_distributed_sampler=False)"
        )
    return list(loader.batch_sampler)


@contextlib.contextmanager
def _without_traces(module: pl.LightningModule) -> Iterator[None]:
    """Nothing is logged, and layers such as batch normalisation update copies of their buffers."""
    owners = [(owner, dict(owner._buffers)) for owner in module.modules()]
    for owner, buffers in owners:
        owner._buffers.update({name: each.clone() for name, each in buffers.items() if each is not None})
    module.__dict__["log"] = lambda *arguments, **settings: None
    try:
        yield
    finally:
        del module.__dict__["log"]
        for owner, buffers in owners:
            owner._buffers.update(buffers)
