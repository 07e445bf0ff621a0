"""The method that a run's ``prior``, ``estimator`` and ``method`` describe."""

from typing import Any

from hydra.utils import instantiate
from torch import Tensor

import torchssim as ts
from torchssim import checks
from torchssim.imaging.total_variation import Sampling, maps_of

from ..command import choices
from ..command.preference import is_overridden, is_set
from ..command.runtime import Job

_SMOOTHING_FOR_ULA = 0.001  # it needs a smooth prior
NUM_PICTURES = 10
"""How many pictures of the iterate go to TensorBoard."""
DEFAULTS = {"method": "skrock", "prior": "total_variation", "estimator": "sapg"}
"""The option of each group that a user who chooses nothing gets."""


class Configured(Sampling):
    """Its settings are checked when it is made, on the ``operator`` and the noise of a first problem.

    Attributes:
        engine: What ``method`` describes.
        metrics: What the engines say of the last picture. The weight is in the units of the user's file.
    """

    def __init__(self, job: Job, operator: ts.operators.Operator, noise_std: float, white: float) -> None:
        config = job.config
        if config.method._target_.endswith(".ULA") and config.prior.get("smoothing") == 0:
            config.prior.smoothing = _SMOOTHING_FOR_ULA
        self.job = job
        self.white = white
        self.node = config.prior.copy()
        weight = self.node.get("weight", 1.0)
        if "weight" in self.node and weight is not None:
            weight = checks.positive("prior.weight", weight) * white
        super().__init__(weight)
        if is_overridden("estimator"):
            self.max_estimates = 1
        self.quiets_sky = not any(is_set(config, group, option) for group, option in DEFAULTS.items())
        self.estimator = job.prepare(choices.build(config.estimator))
        if weight is None and not isinstance(self.estimator, ts.estimation.SAPG):
            raise ValueError(
                "an image's prior.weight is estimated by estimator=sapg; the others suit experiment=custom"
            )
        model = ts.Model(
            operator, ts.likelihoods.Gaussian(noise_std), self.prior(operator.input_shape, weight or 1.0)
        )
        self.engine = job.prepare(choices.build(config.method, model=model.to(job.device)))
        self.name = choices.option_name(type(self.engine).__name__)
        self.metrics: dict[str, Any] = {}
        self.num_solved = 0

    def prior(self, shape: tuple[int, ...], weight: Tensor | float | None) -> Any:
        if weight is None:
            return instantiate(
                choices.with_shape(self.node, shape),
                weight=1.0,
                **({"smoothing": 0} if "smoothing" in self.node else {}),
            )
        if "weight" not in self.node:
            return choices.build_prior(self.node, shape)
        node = choices.with_shape(self.node, shape)
        node.weight = None
        return choices.build_prior(node, shape, weight=weight)

    def bounded(self, prior: Any) -> Any:
        """Only the engines that take a sum of priors get the bound."""
        takes_sums = isinstance(self.engine, ts.samplers.MYULA | ts.layers.ADMM | ts.layers.PrimalDual)
        return super().bounded(prior) if takes_sums else prior

    def settled_estimate(self, posterior: ts.Posterior, start: Tensor) -> Any:
        found = super().settled_estimate(posterior, start)
        self.metrics["weight_converged"] = self.metrics.get("weight_converged", True) and bool(
            found.converged
        )
        return found

    def estimate(self, posterior: ts.Posterior, start: Tensor) -> Any:
        return self.estimator(posterior, start, callbacks=self.job.callbacks("estimator"))

    def infer(self, posterior: ts.Posterior, start: Tensor, index: int) -> Any:
        result = self.run(f"tile-{self.num_solved}", posterior, start)
        self.num_solved += 1
        return result

    def run(self, checkpoint: str, posterior: ts.Posterior, start: Tensor) -> Any:
        """The engine's result. A sampler saves its progress under the name ``checkpoint``."""
        # Message passing makes its own start, from the prior's moments.
        passes_messages = "messages" in getattr(self.engine, "handles", ()) and not self.engine.needs_model
        init = None if passes_messages else start
        callbacks = [] if self.num_solved else self.job.callbacks("method", NUM_PICTURES * (start.ndim == 3))
        result = self.job.solve(checkpoint, self.engine, posterior, init, callbacks=callbacks)
        if "weight" in self.node:
            assert self.weight is not None
            self.metrics["weight"] = float(self.weight) / self.white
        if isinstance(result, ts.samplers.Draws) and "acceptance" in result.stats:
            self.metrics["acceptance_rate"] = result.acceptance_rate.mean().item()
        estimate = (
            result.mean if isinstance(result, ts.samplers.Draws) else next(iter(maps_of(result).values()))
        )
        if not estimate.isfinite().all():
            raise ValueError(
                f"{type(self.engine).__name__} diverged; lower method.step_size, or leave it at null"
            )
        return result
