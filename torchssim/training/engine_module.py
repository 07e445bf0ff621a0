"""A Lightning module that trains an engine and its model."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.tensors import abs_square, tiny
from ..model import PointEstimate
from . import architecture
from .packages import LightningModule

_WARMUP = 0.05
_ARCHITECTURE = "torchssim_architecture"


def error_in_decibels(result: Any, x: Tensor) -> Tensor:
    """The batch's total squared error over its total energy, in dB. Its gradient does not fade as the error falls."""
    error = abs_square(PointEstimate()(result) - x).sum()
    energy = abs_square(x).sum()
    return 10 * ((error + tiny(x)) / (energy + tiny(x))).log10()


class EngineModule(LightningModule):
    """Trains every parameter of ``model`` and ``engine`` on batches (y, x), through ``engine(model(y))``.

    It logs ``train/loss``, ``validation/loss`` and ``test/loss``, and predicts the engine's point estimate. A step
    whose batch or gradient is not finite is skipped, and counted in ``train/skipped``.

    Args:
        model: A :class:`~torchssim.Model`, or any module that makes the engine's problem from y.
        engine: A layer or a sampler.
        loss: Of the engine's result and x. The default is the normalised squared error of its point estimate, in dB.
        lr: The largest learning rate. It rises over the first steps, and falls along a cosine until the trainer's last.
        optimizer: Called with the parameters and ``lr=``.
        layerwise: Whether the net grows: the first half of the steps is divided among the depths from 1 up, each with
            its own rise and fall, and the second half trains all layers. The engine needs a ``num_layers``.

    Example:
        >>> import torchssim as ts
        >>> prior = ts.priors.BernoulliGaussian()
        >>> model = ts.Model(ts.operators.Matrix(torch.randn(10, 20)), ts.likelihoods.Gaussian(0.1), prior)
        >>> module = EngineModule(model, ts.layers.LISTA(model, num_layers=3))
        >>> y, x = ts.training.Simulated(model, batch_size=8, num_batches=100)[0]
        >>> module(y).mode.shape
        torch.Size([8, 20])
    """

    def __init__(
        self,
        model: nn.Module,
        engine: nn.Module,
        *,
        loss: Callable[[Any, Tensor], Tensor] = error_in_decibels,
        lr: float = 0.05,
        optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
        layerwise: bool = False,
    ) -> None:
        super().__init__()
        self.model = model
        self.engine = engine
        self.loss = loss
        self.lr = checks.positive("lr", lr)
        self.make_optimizer = optimizer
        if layerwise and not hasattr(engine, "num_layers"):
            raise ValueError(f"layerwise needs an engine with layers, got {type(engine).__name__}")
        self.layerwise = layerwise
        self.num_skipped = 0
        self._total_steps = math.inf

    def forward(self, y: Tensor) -> Any:
        """Run the engine at its full depth on an observation ``y``, of shape ``(*batch, *operator.output_shape)``.

        Returns:
            The engine's result.
        """
        return self.engine(self.model(y))

    def _stage(self, step: int) -> tuple[int | None, float]:
        """The depth at this step, if it is not the full one, and how much of its stage is done."""
        done = step / self._total_steps
        depth: Any = self.engine.num_layers if self.layerwise else 1
        if depth == 1:
            return None, done
        if done >= 0.5:
            return None, 2 * done - 1
        index, share = divmod(2 * done * (depth - 1), 1)
        return int(index) + 1, share

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        y, x = batch
        if not (y.isfinite().all() and x.isfinite().all()):
            # Through this gradient, the other ranks and a gradient scaler skip the step too.
            return math.nan * torch.stack([p.real.sum() for p in self.parameters()]).sum()
        depth, _ = self._stage(self.global_step)
        if depth is None:
            loss = self.loss(self(y), x)
        else:
            engine: Any = self.engine
            full = engine.num_layers
            engine.num_layers = depth
            try:
                # Layers that do not run yet get a gradient of zero, which DistributedDataParallel insists on.
                loss = self.loss(self(y), x) + 0 * sum(p.real.sum() for p in self.parameters())
            finally:
                engine.num_layers = full
            self.log("train/depth", float(depth), batch_size=len(x))
        self.log("train/loss", loss.detach(), prog_bar=True, batch_size=len(x))
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> None:
        self._evaluate("validation/loss", *batch)

    def test_step(self, batch: tuple[Tensor, Tensor], index: int) -> None:
        self._evaluate("test/loss", *batch)

    def _evaluate(self, name: str, y: Tensor, x: Tensor) -> None:
        self.log(name, self.loss(self(y), x), prog_bar=True, batch_size=len(x), sync_dist=True)

    def predict_step(self, batch: Tensor | Sequence[Tensor], index: int) -> Tensor:
        """Estimate x for a batch, which is y or starts with y.

        Returns:
            The point estimate, ``(*batch, *operator.input_shape)``.
        """
        return PointEstimate()(self(batch if isinstance(batch, Tensor) else batch[0]))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        parts = {"model": self.model, "engine": self.engine, "lr": self.lr, "layerwise": self.layerwise}
        checkpoint[_ARCHITECTURE] = architecture.pack(parts)

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        *arguments: Any,
        weights_only: bool | None = True,
        **settings: Any,
    ) -> Self:
        """Load a checkpoint, without running code from the file.

        A model and an engine made of this library's and torch's modules are rebuilt. Pass others as ``model=`` and
        ``engine=``, and pass ``loss=`` and ``optimizer=`` if they are not the defaults.

        Returns:
            The module that was saved.
        """
        if cls.__init__ is EngineModule.__init__ and not settings.keys() & {"model", "engine"}:
            packed = torch.load(checkpoint_path, "cpu", weights_only=True).get(_ARCHITECTURE)
            if packed is None:
                raise ValueError(
                    "the checkpoint holds only weights; pass model= and engine= to load them into"
                )
            settings = architecture.unpack(packed, "cpu") | settings
            if hasattr(checkpoint_path, "seek"):
                checkpoint_path.seek(0)
        settings["weights_only"] = weights_only
        return super().load_from_checkpoint(checkpoint_path, map_location, *arguments, **settings)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        if gradients and not torch.stack([g.isfinite().all() for g in gradients]).all():
            self.num_skipped += 1
            self.zero_grad(set_to_none=True)
        self.log("train/skipped", float(self.num_skipped))

    def configure_optimizers(self) -> Any:
        parameters = [p for p in self.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError(
                "there is nothing to train: use a learned layer, or give a part of the model learnable=True"
            )
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise ValueError(
                "the learning rate's schedule needs an end: give the Trainer max_steps or max_epochs"
            )
        self._total_steps = steps
        optimizer = self.make_optimizer(parameters, lr=self.lr)

        def factor(step: int) -> float:
            share = self._stage(step)[1]
            return min(1.0, 0.1 + share / _WARMUP) * (1 + math.cos(math.pi * min(share, 1))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
