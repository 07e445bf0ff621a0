"""Gibbs sampling on a discrete graph."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.adjoints import first_order_only
from ..._base.devices import draw
from ..._base.engine import Engine
from ..._base.progress import Callback
from ...diagnostics.batches import BatchTable
from ...graphs.layout import Colour, Layout
from ...graphs.logspace import LOG_ZERO, is_zero
from ...graphs.problem import DiscreteProblem, conditioned, objection
from ..driver import ranks, saved
from ..driver.checkpoint import Checkpoint
from ..driver.coordinates import SOLE, Coordinates, Variables
from ..driver.kernel import Finding, Info, Kernel, State, Tuning
from ..driver.run import Plan, Run
from ..driver.target import Target

_MAX_COMPILED_PIECES = 48
_FIRST_PENALTY = 1.0
_LAST_PENALTY = 30.0
_ANNEALED_SHARE = 0.8
_MARGINALS = "marginals"
_IMPOSSIBLE = (
    "ChromaticGibbs has chains in states of probability zero (see `converged`). The evidence may be "
    "impossible; if not, raise warmup, or give possible states as init."
)


@dataclass(frozen=True)
class DiscreteDraws:
    """Draws from a discrete graph.

    Attributes:
        marginals: ``(*batch, variables, max states)``: the mean of the conditionals, over all chains and draws.
        standard_error: Of each marginal, from the spread among the halves of the chains.
        samples: The stored states, ``(chains, draws, *batch, variables)``.
        thinning: One draw in this many is stored.
        converged: Per problem, whether all draws are possible states, and every marginal has mixed as in
            :class:`Draws`.
        state: Pass it as ``init`` to carry on. It loads with ``torch.load(..., weights_only=True)``.
    """

    marginals: Tensor
    standard_error: Tensor
    samples: Tensor
    thinning: int
    converged: Tensor
    state: saved.Saved

    @property
    def mean(self) -> Tensor:
        """The mean of the one-hot states, which is the ``marginals``."""
        return self.marginals

    @property
    def exact(self) -> Tensor:
        """Per problem, false: draws leave a ``standard_error``."""
        return torch.zeros_like(self.converged)


class ChromaticGibbs(Engine):
    """Gibbs sampling that redraws all variables of one colour, which share no factor, at once.

    Its marginals have no bias, so it checks those of the layers. Their gradient is the score estimate, from the stored
    draws. Under hard zeros, warm-up searches for a possible state by raising a penalty on them. Single variables may
    be unable to move under such constraints; the chains then disagree, and the run warns. Merge the
    variables that must move together.

    Gonzalez, Low, Gretton and Guestrin (2011).

    Args:
        num_samples: Sweeps of each chain after warm-up.
        warmup: Sweeps that are discarded.
        num_chains: Each starts from a random state of its own.
        max_stored_bytes: Stored draws are thinned to fit.
        distributed: As in :class:`Sampler`.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> draws = ChromaticGibbs(200, 50)(ts.graphs.ising((4, 4), coupling=0.1, field=0.5)())
        >>> bool((draws.marginals[:, 1] > 0.7).all())
        True
    """

    handles = frozenset({"graph"})
    distributed = False

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        num_chains: int = 8,
        max_stored_bytes: int = 2**30,
        distributed: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(progress)
        self.num_samples = checks.count("num_samples", num_samples, minimum=2)
        self.warmup = checks.count("warmup", warmup, minimum=0)
        self.num_chains = checks.count("num_chains", num_chains)
        self.max_stored_bytes = checks.count("max_stored_bytes", max_stored_bytes)
        self.distributed = bool(distributed)

    def objection(self, problem: Any) -> str | None:
        return objection(problem)

    def forward(
        self,
        problem: Any,
        init: Any = None,
        *,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
        checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    ) -> DiscreteDraws:
        """Sample ``problem``, from states ``(chains, *batch, variables)`` or a saved ``state`` if given.

        The other arguments are those of a :class:`Sampler`.

        Returns:
            The draws, with the ``marginals`` that they estimate: ``(*batch, variables, max states)``.
        """
        return self._isolated(self._drive, problem, init, generator, callbacks, checkpoint)

    def _drive(
        self,
        problem: DiscreteProblem,
        init: Any,
        generator: torch.Generator | None,
        callbacks: Iterable[Callback],
        checkpoint: Checkpoint | str | os.PathLike[str] | None,
    ) -> DiscreteDraws:
        self._check_pairing(conditioned(problem))
        name = type(self).__name__
        layout = problem.layout()
        resumed = saved.is_saved(init)
        if resumed:
            saved.check(init, name)
        generator = ranks.stream_for(
            generator, init if resumed else None, layout.unaries.device, self.distributed
        )
        warmup = 0 if resumed else self.warmup
        plan = Plan(name, self.num_samples, warmup, self.max_stored_bytes, self.distributed, self.progress)
        differentiates = torch.is_grad_enabled() and any(
            x.requires_grad for x in (problem.unaries, *problem.values)
        )
        if differentiates and self.distributed:
            raise ValueError(
                "gradients cannot pass through chains on other ranks; sample under torch.no_grad()"
            )
        with torch.no_grad():
            start = self._start(problem, layout, init["position"] if resumed else init, generator)[..., 0, :]
            kernel = _Kernel(layout, start, searches=init is None)
            kernel.compiler = self._compiler
            kernel.warmup = warmup
            run = Run(plan, kernel, kernel.state_at(start), {}, generator, checkpoint)
            converged = run(callbacks, keeps_partial=not differentiates)
            error = BatchTable(run.record.batches[_MARGINALS]).variances(2).between.sqrt().mT
        samples = run.record.traces[SOLE].collect()
        marginals = run.record.moments[_MARGINALS].mean.mT
        marginals = marginals + _score_gradient(layout, samples, marginals)
        if problem.present is not None:
            marginals = marginals * problem.present[..., None]
            samples = samples.masked_fill(~problem.present, -1)
        state = saved.save(name, kernel.target, run.state["position"], {}, 0, generator)
        return DiscreteDraws(marginals, error, samples, run.record.traces[SOLE].thinning, converged, state)

    def _start(
        self, problem: DiscreteProblem, layout: Layout, init: Any, generator: torch.Generator
    ) -> Tensor:
        shape = (*layout.batch_shape, layout.unaries.shape[-1])
        allowed = ~is_zero(layout.unaries)
        if checks.readable(allowed) and not allowed.any(-2).all():
            raise ValueError("the evidence is impossible: it leaves a variable no state")
        if init is None:
            logits = torch.zeros_like(layout.unaries).masked_fill(~allowed, LOG_ZERO)
            return _draw(logits.softmax(-2), _uniform(logits, (self.num_chains, *shape), generator))
        states = problem.as_states("init", init)
        if states.shape[1:] != shape:
            raise ValueError(
                f"init must have shape (chains, {', '.join(map(str, shape))}), got {tuple(states.shape)}"
            )
        return states[..., None, :]


class _Kernel(Kernel):
    """Positions are states, ``(chains, *batch, variables)``. What is averaged is the conditionals that drew them."""

    recorded = ("position", "conditionals")
    statistics = ("impossible",)
    may_rest = True

    def __init__(self, layout: Layout, start: Tensor, searches: bool) -> None:
        coordinates = Coordinates(start, {}, start.ndim - 1)
        super().__init__(Target(lambda states: layout.score(states[..., None, :]), coordinates, start))
        self.layout = layout
        self.searches = searches
        self.colours = layout.colours()
        self._compilable = sum(len(colour.pieces) for colour in self.colours) <= _MAX_COMPILED_PIECES
        self._impossible: Tensor | None = None

    def state_at(self, x: Tensor) -> State:
        unaries = self.layout.unaries
        return {"position": x, "conditionals": unaries.new_zeros(len(x), *unaries.shape)}

    def learn(
        self, state: State, tuning: Tuning, generator: torch.Generator, index: int
    ) -> tuple[State, Tuning, Info]:
        share = index / (_ANNEALED_SHARE * self.warmup) if self.searches else 1.0
        penalty = _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** share if share < 1 else math.inf
        return self._swept(state, penalty, generator), tuning, {}

    def move(self, state: State, tuning: Tuning, generator: torch.Generator) -> tuple[State, Info]:
        state = self._swept(state, math.inf, generator)
        if self._impossible is None:  # a chain that has found a possible state never leaves them
            self._impossible = is_zero(self.target.log_prob(state["position"])).to(self.layout.unaries.dtype)
        return state, {"impossible": self._impossible}

    def estimands(self, draws: Variables, states: list[State]) -> Variables:
        return {_MARGINALS: torch.stack([state["conditionals"] for state in states])}

    def is_discrete(self, name: str) -> bool:
        return True

    def findings(self, means: Variables, variances: Variables, stats: Info) -> list[Finding]:
        return [(stats["impossible"] > 0, _IMPOSSIBLE)]

    def _swept(self, state: State, penalty: float, generator: torch.Generator) -> State:
        unaries = self.layout.unaries
        x = state["position"]
        noise = _uniform(unaries, x.shape, generator)
        arguments = (self.colours, unaries, x[..., None, :], noise, unaries.new_full((), penalty))
        states, conditionals = self.compiler(_sweep, *arguments) if self._compilable else _sweep(*arguments)
        return {"position": states[..., 0, :], "conditionals": conditionals}


def _sweep(
    colours: list[Colour], unaries: Tensor, states: Tensor, noise: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor]:
    """New ``states``, ``(chains, *batch, 1, variables)``, and the conditional from which each was drawn."""
    unaries = unaries.expand(len(states), *unaries.shape)
    conditionals = torch.zeros_like(unaries)
    for colour in colours:
        values = []
        for block, slot, _ in colour.pieces:
            around = block.gather(states)
            around[slot] = torch.arange(block.sizes[slot], device=states.device)[:, None]
            values.append(block.value(around))
        own = colour.take(unaries)
        if any(piece.block.has_zeros for piece in colour.pieces):
            broken = colour.collect(torch.zeros_like(own), [is_zero(value).to(own.dtype) for value in values])
            excess = broken - broken.masked_fill(is_zero(own), torch.inf).amin(-2, keepdim=True)
            own = own - torch.where(excess > 0, excess * penalty, 0)
            values = [value.masked_fill(is_zero(value), 0) for value in values]
        chances = colour.collect(own, values).softmax(-2)
        states = colour.put(states, _draw(chances, colour.take(noise)))
        conditionals = colour.put(conditionals, chances)
    return states, conditionals


def _uniform(example: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return draw(torch.rand, shape, dtype=example.dtype, device=example.device, generator=generator)[
        ..., None, :
    ]


def _draw(chances: Tensor, noise: Tensor) -> Tensor:
    """Invert the cumulative distribution. A state of no mass is never drawn, whatever the rounding."""
    cumulative = chances.cumsum(-2)
    return (cumulative < (1 - noise) * cumulative[..., -1:, :]).sum(-2, keepdim=True)


def _score_gradient(layout: Layout, samples: Tensor, marginals: Tensor) -> Tensor | float:
    """Zero, with the gradient Cov(one-hot states, ∂ log f)."""
    probe = layout.score(samples[:, :1, ..., None, :]) if torch.is_grad_enabled() else None
    if probe is None or not probe.requires_grad:
        return 0.0
    draws = samples.flatten(0, 1)
    if len(draws) < 2:
        raise ValueError(
            "a gradient needs stored draws; raise max_stored_bytes, or sample under torch.no_grad()"
        )
    score = layout.score(draws[..., None, :])
    change = score - score.detach()
    weights = ((change - change.mean(0)) / (len(draws) - 1)).movedim(0, -1)[..., None, :]
    index = draws.movedim(0, -1)
    zero = torch.zeros_like(marginals).scatter_add(-1, index, weights.expand(index.shape))
    return first_order_only(zero, "The score gradient")
