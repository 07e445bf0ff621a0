"""Belief propagation on a Gaussian with a sparse precision."""

import functools
import math
from typing import Any, Unpack

import torch
from torch import Tensor

from .._base import checks
from .._base.tensors import divide
from ..graphs import loops
from ..graphs.gaussian import GaussianProblem
from ..graphs.problem import conditioned
from .base import Iteration, Layer, Settings, State, Verdict
from .messages.approximation import Approximation, as_damping, conclude, damp


class GaussianBeliefPropagation(Layer[Approximation]):
    """Means and variances of p(x) ∝ exp(hᵀx − ½xᵀJx), by scalar messages along the non-zeros of J:

        Jᵢ→ⱼ = −Jᵢⱼ²/Ĵᵢ,    hᵢ→ⱼ = −Jᵢⱼ·ĥᵢ/Ĵᵢ,

    where Ĵᵢ and ĥᵢ are Jᵢᵢ and hᵢ plus the messages into i from all but j. It converges if J is diagonally dominant,
    or more generally walk-summable. Wherever it converges the means are exact. Variances and the free energy, −log Z,
    are exact on a tree.

    Weiss and Freeman (2001, https://doi.org/10.1162/089976601750541769); Malioutov, Johnson and Willsky (2006).

    Args:
        num_layers: Sweeps over the graph.
        damping: The weight on the old message.

    Example:
        >>> import torchssim as ts
        >>> graph = ts.graphs.GaussianGraph(torch.tensor([[2.0, -1.0], [-1.0, 2.0]]).to_sparse())
        >>> GaussianBeliefPropagation()(graph(torch.tensor([3.0, 0.0]))).mean
        tensor([2., 1.])
    """

    handles = frozenset({"graph"})
    remedy = "The precision is not positive definite, or far from diagonally dominant; try damping"

    def __init__(self, num_layers: int = 100, *, damping: float = 0.0, **settings: Unpack[Settings]) -> None:
        super().__init__(num_layers, **settings)
        self.damping = as_damping(damping)

    def objection(self, problem: Any) -> str | None:
        return None if isinstance(problem, GaussianProblem) else "it needs a GaussianGraph"

    def iteration(self, problem: Any) -> Iteration[Approximation]:
        self._check_pairing(conditioned(problem))
        return _Sweep(problem, self.damping)


class _Sweep(Iteration[Approximation]):
    """Messages are ``(*batch, 2·pairs)``: each pair's two directions lie half the length apart.

    State:
        precision, information: The two natural parameters of each message.
    """

    def __init__(self, problem: GaussianProblem, damping: float) -> None:
        self.problem = problem
        self.damping = damping
        self.batch_shape = problem.information.shape[:-1]
        self.sources = problem.pairs.flatten()
        self.targets = problem.pairs.flip(0).flatten()
        self.entries = problem.couplings.repeat(2)

    def start(self, init: Tensor | None) -> State:
        information = self.problem.information
        zero = information.new_zeros(*self.batch_shape, len(self.entries))
        if init is None:
            return {"precision": zero, "information": zero}
        mean = checks.as_start("init", init, information).expand_as(information)
        return {"precision": zero, "information": -self.entries * _take(mean, self.sources)}

    def step(self, state: State) -> State:
        precision, information = self._cavities(state)
        gain = -self.entries / precision
        return {
            "precision": damp(state["precision"], gain * self.entries, self.damping),
            "information": damp(state["information"], gain * information, self.damping),
        }

    def residual(self, previous: State, state: State) -> Tensor:
        """The error of Jx = h, and the change of the precisions. A precision that is not positive is a divergence."""
        problem = self.problem
        (precision, information) = self._beliefs(state)
        mean = information / precision
        product = self._add(problem.diagonal * mean, self.entries * _take(mean, self.sources))
        error = divide((product - problem.information).norm(dim=-1), problem.information.norm(dim=-1))
        change = (1 - self._beliefs(previous)[0] / precision).abs().amax(-1) / (1 - self.damping)
        return torch.maximum(error, change).masked_fill((precision <= 0).any(-1), math.inf)

    def position(self, state: State) -> Tensor:
        precision, information = self._beliefs(state)
        return information / precision

    def result(self, state: State, verdict: Verdict) -> Approximation:
        precision, information = self._beliefs(state)
        mean = information / precision
        left, right = self._cavities(state)[0].unflatten(-1, (2, len(self.problem.couplings))).unbind(-2)
        ends = _take(precision, self.sources).log().sum(-1)
        # Bethe's log det J: each pair's 2×2 determinant, less what that counts more than once.
        log_det = (
            (left * right - self.problem.couplings.square()).log().sum(-1) + precision.log().sum(-1) - ends
        )
        log_partition = self.problem(mean) + (mean.shape[-1] * math.log(2 * math.pi) - log_det) / 2
        is_forest = functools.partial(_is_forest, self.problem)
        return conclude(mean.shape, mean, 1 / precision, -log_partition, verdict, _exact_if=is_forest)

    def _add(self, own: Tensor, messages: Tensor) -> Tensor:
        return own.expand_as(self.problem.information).scatter_add(
            -1, self.targets.expand_as(messages), messages
        )

    def _beliefs(self, state: State) -> tuple[Tensor, Tensor]:
        problem = self.problem
        return self._add(problem.diagonal, state["precision"]), self._add(
            problem.information, state["information"]
        )

    def _cavities(self, state: State) -> tuple[Tensor, Tensor]:
        half = len(self.problem.couplings)
        precision, information = self._beliefs(state)
        return (
            _take(precision, self.sources) - state["precision"].roll(half, -1),
            _take(information, self.sources) - state["information"].roll(half, -1),
        )


def _is_forest(problem: GaussianProblem) -> bool:
    if not checks.readable(problem.couplings):
        return False
    pairs = problem.pairs.T[problem.couplings != 0].numpy(force=True)
    return loops.is_forest(loops.incidence([pairs], len(problem.diagonal)))


def _take(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(-1, index.expand(*x.shape[:-1], -1))
