"""The result of a layer on a discrete graph, and what those layers share."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor

from ..._base import checks
from ..._base.deferred import Deferred
from ..._base.engine import Engine, warn_about_result
from ..._base.precision import full_precision
from ..._base.progress import Callback, Progress
from ..._base.tensors import spread
from ...graphs.factors import Factors
from ...graphs.layout import Layout
from ...graphs.logspace import LOG_ZERO, external, is_zero, normalize
from ...graphs.problem import DiscreteProblem, conditioned, objection
from ..base import SETTLED, Layer, State, Verdict
from .symmetry import GraphIteration, break_symmetry

MAX_COMPILED_PARTS = 48
"""A step with more messages than this takes longer to compile than a run could win back."""


@dataclass(frozen=True)
class Beliefs:
    """What a layer finds on a discrete graph.

    Attributes:
        marginals: ``(*batch, variables, max states)``, with zero mass as padding. For max-product, the max-marginals,
            scaled to sum to 1.
        log_marginals: Their logarithms, −inf for a zero.
        log_partition: Per problem, log Z: the exact value, Bethe's estimate, or mean field's lower bound. Its
            gradient with respect to log-potentials is their marginals. ``None`` for max-product.
        mode: ``(*batch, variables)``: each variable's likeliest state; for max-product and the junction tree, the
            likeliest joint state.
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
    _exact_if: Callable[[], Tensor] | None = field(default=None, repr=False)
    _sample: Callable[[int, torch.Generator | None], Tensor] | None = field(default=None, repr=False)

    @property
    def exact(self) -> Tensor:
        """Per problem, whether these are the true marginals. If not, ``converged`` says nothing of their error."""
        if self._exact_if is None:
            return torch.zeros_like(self.converged)
        return self.converged & (self.residual <= SETTLED) & self._exact_if()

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
        with full_precision(), torch.set_grad_enabled(checks.carries_gradient(self.marginals)):
            return self._factors()

    def sample(self, num_samples: int, generator: torch.Generator | None = None) -> Tensor:
        """Independent draws from the joint distribution, which only the junction tree gives.

        Returns:
            States, ``(num_samples, *batch, variables)``; −1 for an impossible problem.
        """
        if self._sample is None:
            raise ValueError(
                "only a JunctionTree's result can be sampled; on larger graphs use ChromaticGibbs"
            )
        states = self._sample(checks.count("num_samples", num_samples), generator)
        return states.masked_fill(self.marginals.sum(-1) == 0, -1)


Beliefs.mode = Deferred("mode")  # type: ignore[assignment]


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
    """The result of messages. A factor's belief is it times its ``cavities``, or those alone if ``independent``."""
    return report(
        problem,
        log_beliefs,
        log_partition,
        impossible,
        verdict,
        factors=functools.partial(layout.factor_marginals, log_beliefs, cavities, independent),
        exact_if=problem.is_independent if independent else problem.is_forest,
        mode=mode,
    )


def report(
    problem: DiscreteProblem,
    log_beliefs: Tensor,
    log_partition: Tensor | None,
    impossible: Tensor,
    verdict: Verdict,
    *,
    factors: Callable[[], list[Tensor]],
    exact_if: Callable[[], Tensor],
    mode: Tensor | Callable[[], Tensor] | None = None,
    sample: Callable[[int, torch.Generator | None], Tensor] | None = None,
) -> Beliefs:
    """The result, without the variables that are absent and the problems that are impossible.

    ``log_beliefs`` is ``(*batch, states, variables)``. ``exact_if`` says per problem whether the method's fixed point
    is exact.
    """
    if checks.anywhere(impossible):
        warn_about_result(
            "The evidence is impossible (see `impossible`): a belief vanished, so every state has probability zero. "
            "Check the evidence against the zeros of the tables."
        )
    absent = impossible[..., None] if problem.present is None else impossible[..., None] | ~problem.present
    reported = log_beliefs.mT.masked_fill(absent[..., None], LOG_ZERO).contiguous()
    find_mode = functools.partial(_mode, reported.detach() if mode is None else mode, problem.present)
    return Beliefs(
        reported.exp(),
        external(reported),
        None if log_partition is None else external(log_partition).masked_fill(impossible, -math.inf),
        cast(Tensor, find_mode),
        verdict.converged & ~impossible,
        impossible,
        verdict.residual,
        verdict.num_layers,
        functools.partial(_factor_marginals, problem.groups, factors, absent.expand(reported.shape[:-1])),
        exact_if,
        sample,
    )


def exact_verdict(example: Tensor) -> Verdict:
    """That of a single pass, for a batch shaped like ``example``."""
    zero = torch.zeros_like(example)
    return Verdict(zero == 0, zero, zero.long() + 1)


def as_rule(rule: str) -> str:
    """``rule``, if it names a way to sum variables out."""
    return checks.one_of("rule", rule, ("sum-product", "max-product", "max-sum"))


def _mode(source: Tensor | Callable[[], Tensor], present: Tensor | None) -> Tensor:
    """From states, a function that finds them, or log-marginals."""
    found = source() if callable(source) else source
    states = found.argmax(-1) if found.is_floating_point() else found
    return states if present is None else states.masked_fill(~present, -1)


def _factor_marginals(
    groups: list[Factors], find: Callable[[], list[Tensor]], absent: Tensor
) -> list[Tensor]:
    return [
        joint.masked_fill(spread(absent[..., group.variables].any(-1), len(group.sizes)), 0)
        for group, joint in zip(groups, find(), strict=True)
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

    def iteration(self, problem: Any) -> GraphIteration[Beliefs]:
        self._check_pairing(conditioned(problem))
        return self._solver(problem)

    @abstractmethod
    def _solver(self, problem: DiscreteProblem) -> GraphIteration[Beliefs]: ...

    def _iterate(
        self, iteration: Any, init: Tensor | None, callbacks: Iterable[Callback]
    ) -> tuple[State, Verdict]:
        run = functools.partial(super()._iterate, iteration)
        return break_symmetry(iteration, *run(init, callbacks), functools.partial(run, callbacks=()))


class ExactLayer(Engine, ABC):
    """An engine that solves a discrete graph in one pass."""

    handles = frozenset({"graph"})

    def __init__(self) -> None:
        super().__init__()

    def objection(self, problem: Any) -> str | None:
        return objection(problem)

    def forward(self, problem: Any, *, callbacks: Iterable[Callback] = ()) -> Beliefs:
        """Solve ``problem``. That takes one pass, so each callback is called once.

        Returns:
            The exact beliefs, with marginals ``(*batch, variables, max states)``.
        """
        self._check_pairing(conditioned(problem))
        beliefs = self._traced_or_isolated(self._solve, problem)
        for callback in callbacks:
            callback(Progress("solving", 1, 1, beliefs.marginals.detach(), {"residual": beliefs.residual}))
        return beliefs

    @abstractmethod
    def _solve(self, problem: DiscreteProblem) -> Beliefs: ...
