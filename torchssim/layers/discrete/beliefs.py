"""The result of a layer on a discrete graph, and what those layers share."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import distrust, full_precision
from ..._base.tensors import spread
from ...graphs.layout import Layout
from ...graphs.logspace import LOG_ZERO, external, is_zero, normalize
from ...graphs.problem import DiscreteProblem, conditioned, objection
from ..base import Iteration, Layer, Verdict

MAX_COMPILED_PARTS = 48
"""A step with more messages than this takes longer to compile than a run could win back."""


@dataclass(frozen=True)
class Beliefs:
    """What a layer finds on a discrete graph.

    Attributes:
        marginals: ``(*batch, variables, max states)``, with zero mass as padding. For max-product, the max-marginals,
            scaled to sum to 1.
        log_marginals: Their logarithms, −inf for a zero.
        log_partition: Per problem, log Z: Bethe's estimate, mean field's lower bound, or a chain's exact value. Its
            gradient with respect to log-potentials is their marginals. ``None`` for max-product.
        mode: ``(*batch, variables)``: each variable's likeliest state; for max-product, the likeliest joint state.
        converged: Per problem, whether the residual met the tolerance.
        impossible: Per problem, whether a belief vanished, so that no state agrees with the evidence. That always
            warns; such a problem has marginals of 0 and a log Z of −inf.
        residual: Per problem, the largest disagreement that is left, as a probability.
        num_layers: Per problem, how many layers ran.
    """

    marginals: Tensor
    log_marginals: Tensor
    log_partition: Tensor | None
    mode: Tensor
    converged: Tensor
    impossible: Tensor
    residual: Tensor
    num_layers: Tensor
    _factors: Callable[[], list[Tensor]] = field(repr=False)

    @property
    def mean(self) -> Tensor | None:
        """The mean of the one-hot states, which is the ``marginals``. ``None`` for max-product."""
        return None if self.log_partition is None else self.marginals

    @property
    def free_energy(self) -> Tensor | None:
        """Minus ``log_partition``."""
        return None if self.log_partition is None else -self.log_partition

    @functools.cached_property
    def factor_marginals(self) -> list[Tensor]:
        """For each of the graph's ``groups``, ``(*batch, factors, s1, ..., sk)``. They are computed on first use."""
        with full_precision(), torch.set_grad_enabled(self.marginals.requires_grad):
            return self._factors()


def conclude(
    problem: DiscreteProblem,
    layout: Layout,
    log_beliefs: Tensor,
    cavities: Sequence[Sequence[Tensor]],
    log_partition: Tensor | None,
    impossible: Tensor,
    verdict: Verdict,
    *,
    independent: bool = False,
    mode: Tensor | None = None,
) -> Beliefs:
    """The result. A factor's belief is the factor times its ``cavities``, or those alone if ``independent``."""
    if checks.readable(impossible) and impossible.any():
        distrust(
            "The evidence is impossible (see `impossible`): a belief vanished, so every state has probability zero. "
            "Check the evidence against the zeros of the tables."
        )
    absent = impossible[..., None] if problem.present is None else impossible[..., None] | ~problem.present
    reported = log_beliefs.mT.masked_fill(absent[..., None], LOG_ZERO).contiguous()
    mode = reported.argmax(-1) if mode is None else mode
    return Beliefs(
        reported.exp(),
        external(reported),
        None if log_partition is None else external(log_partition).masked_fill(impossible, -math.inf),
        mode if problem.present is None else mode.masked_fill(~problem.present, -1),
        verdict.converged & ~impossible,
        impossible,
        verdict.residual,
        verdict.num_layers,
        functools.partial(_factor_marginals, layout, log_beliefs, cavities, independent, absent),
    )


def _factor_marginals(
    layout: Layout,
    log_beliefs: Tensor,
    cavities: Sequence[Sequence[Tensor]],
    independent: bool,
    absent: Tensor,
) -> list[Tensor]:
    absent = absent.expand(*layout.batch_shape, log_beliefs.shape[-1])
    joints = layout.factor_marginals(log_beliefs, cavities, independent)
    return [
        joint.masked_fill(spread(absent[..., group.variables].any(-1), len(group.sizes)), 0)
        for group, joint in zip(layout.structure.groups, joints, strict=True)
    ]


def vanished(log_beliefs: Tensor) -> Tensor:
    """Per problem, whether some variable has no state left."""
    return is_zero(log_beliefs.amax(-2)).any(-1)


def largest(differences: Sequence[Tensor]) -> Tensor:
    """The largest magnitude within each problem."""
    return functools.reduce(torch.maximum, (difference.abs().amax((-2, -1)) for difference in differences))


def first_beliefs(init: Any, layout: Layout, floor: bool) -> Tensor:
    """Log-beliefs from the marginals ``init``, or else the unaries. With a ``floor``, its zeros are only unlikely."""
    if init is None:
        return normalize(layout.unaries)
    marginals = checks.as_start("init", init, layout.unaries.mT)
    checks.require("init", marginals, marginals >= 0, "non-negative, as marginals are")
    marginals = marginals.expand(layout.unaries.mT.shape).mT.masked_fill(is_zero(layout.unaries), 0)
    dropped = (marginals == 0) & (marginals.amax(-2, keepdim=True) > 0) & (not floor)
    return normalize(
        marginals.clamp_min(1e-12).log().masked_fill(dropped | is_zero(layout.unaries), LOG_ZERO)
    )


class DiscreteLayer(Layer[Beliefs], ABC):
    """A layer that solves a discrete graph. Its ``init`` is marginals, ``(*batch, variables, max states)``."""

    handles = frozenset({"graph"})
    remedy = "Use float64, or scale the log-potentials down"

    def objection(self, problem: Any) -> str | None:
        return objection(problem)

    def iteration(self, problem: Any) -> Iteration[Beliefs]:
        self._check_pairing(conditioned(problem))
        return self._solver(problem)

    @abstractmethod
    def _solver(self, problem: DiscreteProblem) -> Iteration[Beliefs]: ...
