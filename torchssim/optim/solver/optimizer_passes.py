"""The methods of :func:`solve` that run through their own optimizer, which is handed its gradients and its step."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.moved import former_names
from ...priors import Gaussian, Sum
from ..block.blocks import BlockForwardBackward, BlockPrimalDual, BlockSGD
from ..driver.base import ProximalOptimizer, shuffled
from ..finite_sum.base import FiniteSum, IncrementalGradient
from ..finite_sum.finito import MISO, Finito
from ..online.adaptive import ProxAdagrad, ProxAdam
from ..online.mirror_descent import MirrorDescent
from ..online.prox_sgd import AcceleratedProxSGD, ProxSGD
from ..online.rda import RDA
from ..online.splitting import ProxAverage, StochasticADMM
from ..online.subgradient import ProjectedSubgradient
from ..rowwise.base import RowOptimizer
from ..rowwise.douglas_rachford import BlockADMM, BlockDouglasRachford
from ..rowwise.sdca import SDCA
from .passes import Passes
from .problem import LinearProblem

_FULL_GRADIENT = (BlockForwardBackward, BlockPrimalDual)
_DECAYING = (
    AcceleratedProxSGD,
    BlockSGD,
    IncrementalGradient,
    MirrorDescent,
    ProjectedSubgradient,
    ProxAdam,
    ProxAverage,
    ProxSGD,
    StochasticADMM,
)
OPTIMIZERS = (
    *_FULL_GRADIENT,
    *_DECAYING,
    RDA,
    ProxAdagrad,
    Finito,
    MISO,
    SDCA,
    BlockDouglasRachford,
    BlockADMM,
)

# Multiples of 1 / curvature; for the adaptive methods, of the change in an entry that moves Hx by its uncertainty.
_FACTORS: dict[type, float] = {
    AcceleratedProxSGD: 0.3,
    BlockADMM: 10.0,
    BlockDouglasRachford: 10.0,
    BlockPrimalDual: 0.9,
    ProxAdagrad: 0.25,
    ProxAdam: 0.02,
    RDA: 4.0,
}
_PROX_BATCHES = 4  # an iterative prox of the likelihood costs the same for few rows as for many
_ANCHOR_RELAXATION = 0.5


class OptimizerPasses(Passes):
    """One problem, whose loss is the sum over the rows."""

    def __init__(
        self,
        method: type[ProximalOptimizer],
        prior: Any,
        problem: LinearProblem,
        start: Tensor,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__(problem, start, generator)
        self.method = method
        self.prior = prior
        self.num_epochs = 0
        self.descends = method in (Finito, MISO, BlockForwardBackward)
        self.lr = 1.0 if method is SDCA else _FACTORS.get(method, 1.0) * self._unit()
        self.restart(start)

    def _unit(self) -> float:
        problem = self.problem
        method = self.method
        if method in (ProxAdagrad, ProxAdam):
            unit = (problem.num_rows / problem.diagonal.mean()).sqrt()
        elif issubclass(method, RowOptimizer):
            unit = 1 / problem.diagonal.mean()
        elif method in _FULL_GRADIENT and not problem.penalty.explicit:
            unit = 1 / problem.full_curvature
        else:
            unit = problem.step_in(problem.zero.new_ones(1))
        return unit.item() if checks.readable(unit) and unit.isfinite() else 1.0

    def restart(self, x: Tensor) -> None:
        problem = self.problem
        settings = dict[str, Any]()
        self.param = x.clone().requires_grad_()
        self.x = x.clone()
        if issubclass(self.method, FiniteSum):
            settings["num_batches"] = len(problem.row_blocks)
        if issubclass(self.method, (RowOptimizer, BlockSGD, *_FULL_GRADIENT)):
            settings["generator"] = torch.Generator().manual_seed(shuffled(2**16, self.generator)[0])
        if issubclass(self.method, RowOptimizer):
            count = (
                len(problem.row_blocks)
                if self.method is SDCA
                else min(len(problem.row_blocks), _PROX_BATCHES)
            )
            settings |= {
                "matrix": problem.operator,
                "y": problem.y,
                "likelihood": problem.objective.data.function,
            }
            settings |= {"batch_size": math.ceil(problem.num_rows / count), "reduction": "sum"}
        if self.method is BlockPrimalDual:
            settings["num_blocks"] = 4
        self._anchor = _anchor_for(problem, self.x) if self.method is SDCA else None
        regularizer = self.prior if self._anchor is None else Sum(self.prior, self._anchor)
        self.optimizer = self.method([self.param], self.lr, regularizer=regularizer, **settings)  # type: ignore[call-arg,arg-type]

    def run(self, num_passes: int, step_scale: Tensor) -> None:
        lr = self.lr * (min(1.0, step_scale.item()) if checks.readable(step_scale) else 1.0)
        for _ in range(num_passes):
            self.num_epochs += 1
            self.optimizer.param_groups[0]["lr"] = lr / (
                self.num_epochs**0.5 if self.method in _DECAYING else 1
            )
            self._epoch()
            if self._anchor is not None:
                self._anchor.mean.lerp_(self.param.detach(), _ANCHOR_RELAXATION)
        with self.optimizer.estimate():
            self.x = self.param.detach().clone()

    def _epoch(self) -> None:
        optimizer = self.optimizer
        problem = self.problem
        x = self.param.detach()
        count = len(problem.row_blocks)
        if isinstance(optimizer, RowOptimizer):
            for _ in range(optimizer.num_batches):
                optimizer.step()
        elif isinstance(optimizer, _FULL_GRADIENT):
            self.param.grad = sum((problem.batch_gradient(x, index) for index in range(count)), problem.zero)
            optimizer.step()
        else:
            for index in shuffled(count, self.generator):
                if isinstance(optimizer, FiniteSum):
                    optimizer.select(index)
                self.param.grad = count * problem.batch_gradient(x, index)
                optimizer.step()


def _anchor_for(problem: LinearProblem, x: Tensor) -> Gaussian | None:
    """A ridge for the entries that lack one beside others that have it, such as an intercept. SDCA needs it.

    Its centre follows the iterate, as in the proximal point method, so it exerts no force at the limit.
    """
    ridge = problem.penalty.precision
    if ridge is None or not checks.readable(ridge) or (ridge > 0).all() or not ridge.any():
        return None
    precision = (ridge == 0) * ridge[ridge > 0].mean()
    return Gaussian(precision=1.0).replace(mean=x.clone(), precision=precision)


__getattr__ = former_names(__name__)
