"""Gibbs sampling on a discrete graph."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import Engine, distrust
from ..._base.progress import Callback, Progress, Reporter
from ...graphs.layout import Colour, Layout
from ...graphs.logspace import LOG_ZERO, is_zero
from ...graphs.problem import DiscreteProblem, conditioned, objection
from ..driver import saved

_MAX_RHAT = 1.1
_MAX_COMPILED_PIECES = 48
_REPORT_EVERY = 25
_FIRST_PENALTY, _LAST_PENALTY, _ANNEALED_SHARE = 1.0, 30.0, 0.8


@dataclass(frozen=True)
class DiscreteDraws:
    """Draws from a discrete graph.

    Attributes:
        marginals: ``(*batch, variables, max states)``: the mean of the conditionals, over all chains and draws.
        standard_error: Of each marginal, from the spread among the halves of the chains.
        samples: The stored states, ``(chains, draws, *batch, variables)``.
        thinning: One draw in this many is stored.
        converged: Per problem, whether all draws are possible states, and every marginal has a split R-hat ≤ 1.1.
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
    be unable to move under such constraints; the chains then disagree, and the run warns.

    Gonzalez, Low, Gretton and Guestrin (2011).

    Args:
        num_samples: Sweeps of each chain after warm-up.
        warmup: Sweeps that are discarded.
        num_chains: Each starts from a random state of its own.
        max_stored_bytes: Stored draws are thinned to fit.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> draws = ChromaticGibbs(200, 50)(ts.graphs.ising((4, 4), coupling=0.1, field=0.5)())
        >>> bool((draws.marginals[:, 1] > 0.7).all())
        True
    """

    handles = frozenset({"graph"})

    def __init__(
        self,
        num_samples: int = 1000,
        warmup: int = 500,
        *,
        num_chains: int = 8,
        max_stored_bytes: int = 2**30,
        progress: bool | None = None,
    ) -> None:
        super().__init__(progress)
        self.num_samples = checks.count("num_samples", num_samples, minimum=2)
        self.warmup = checks.count("warmup", warmup, minimum=0)
        self.num_chains = checks.count("num_chains", num_chains)
        self.max_stored_bytes = checks.count("max_stored_bytes", max_stored_bytes)

    def objection(self, problem: Any) -> str | None:
        return objection(problem)

    def forward(
        self,
        problem: Any,
        init: Any = None,
        *,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
    ) -> DiscreteDraws:
        """Sample ``problem``, from states ``(chains, *batch, variables)`` or a saved ``state`` if given."""
        return self._isolated(self._drive, problem, init, generator, callbacks)

    def _drive(
        self,
        problem: DiscreteProblem,
        init: Any,
        generator: torch.Generator | None,
        callbacks: Iterable[Callback],
    ) -> DiscreteDraws:
        self._check_pairing(conditioned(problem))
        layout, resumed = problem.layout(), saved.is_saved(init)
        if resumed:
            saved.check(init, type(self).__name__)
        generator = generator or saved.random_stream(init if resumed else None, layout.unaries.device)
        with torch.no_grad():
            states = self._start(problem, layout, init["position"] if resumed else init, generator)
            warmup = 0 if resumed else self.warmup
            halves, samples, thinning, states, possible = self._run(
                layout, states, warmup, init is None, generator, callbacks
            )
            counts = halves.new_tensor([self.num_samples // 2, -(-self.num_samples // 2)])
            marginals = halves.sum((0, 1)) / (self.num_samples * len(states))
            means = (halves.movedim(0, -1) / counts).movedim(-1, 0).flatten(0, 1)
            between, within = (
                (means - means.mean(0)).square().sum(0) / (len(means) - 1),
                (means * (1 - means)).mean(0),
            )
            mixed = (between <= (_MAX_RHAT**2 - 1) * within + 1e-9).flatten(-2).all(-1)
        _warn(possible, mixed)
        marginals, error = (x.to(layout.unaries.dtype).mT for x in (marginals, (between / len(means)).sqrt()))
        marginals = marginals + _score_gradient(layout, samples, marginals)
        position = states[..., 0, :]
        if problem.present is not None:
            marginals, samples = (
                marginals * problem.present[..., None],
                samples.masked_fill(~problem.present, -1),
            )
        state = {
            "format_version": saved.FORMAT_VERSION,
            "sampler": type(self).__name__,
            "position": position,
            "unconstrained": None,
            "tuning": {},
            "num_adapted": 0,
            "generator": generator.get_state(),
            "generator_device": generator.device.type,
        }
        return DiscreteDraws(marginals, error, samples, thinning, possible & mixed, state)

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

    def _run(
        self,
        layout: Layout,
        states: Tensor,
        warmup: int,
        search: bool,
        generator: torch.Generator,
        callbacks: Iterable[Callback],
    ) -> tuple[Tensor, Tensor, int, Tensor, Tensor]:
        """The summed conditionals of each half, the stored draws and their thinning, the last states, and whether
        the first draw of every chain was possible, as all later ones then are."""
        colours, unaries, total = layout.colours(), layout.unaries, warmup + self.num_samples
        compilable = sum(len(colour.pieces) for colour in colours) <= _MAX_COMPILED_PIECES
        thinning = -(-self.num_samples // max(self.max_stored_bytes // max(8 * states.numel(), 1), 1))
        samples = states.new_empty(len(states), self.num_samples // thinning, *states[0, ..., 0, :].shape)
        halves = unaries.new_zeros(2, len(states), *unaries.shape, dtype=torch.float64)
        with Reporter(type(self).__name__, total, self.progress, callbacks) as reporter:
            for sweep in range(total):
                share = sweep / (_ANNEALED_SHARE * warmup) if search and warmup else 1.0
                penalty = (
                    _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** share if share < 1 else math.inf
                )
                noise = _uniform(unaries, states[..., 0, :].shape, generator)
                arguments = (colours, unaries, states, noise, unaries.new_full((), penalty))
                states, conditionals = (
                    self._compiler(_sweep, *arguments) if compilable else _sweep(*arguments)
                )
                if (draw := sweep - warmup) == 0:
                    possible = ~is_zero(layout.score(states)).any(0)
                if draw >= 0:
                    halves[int(draw >= self.num_samples // 2)] += conditionals
                    if (draw + 1) % thinning == 0:
                        samples[:, draw // thinning] = states[..., 0, :]
                if (sweep + 1) % _REPORT_EVERY == 0 or sweep + 1 == total:
                    reporter.advance(sweep + 1)
                    if reporter.has_callbacks:
                        phase, metrics = (
                            "warmup" if draw < 0 else "sampling",
                            {"log_prob": layout.score(states)},
                        )
                        reporter.notify(Progress(phase, sweep + 1, total, states[..., 0, :], metrics))
        return halves, samples, thinning, states, possible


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
        states, conditionals = (
            colour.put(states, _draw(chances, colour.take(noise))),
            colour.put(conditionals, chances),
        )
    return states, conditionals


def _uniform(example: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.rand(shape, dtype=example.dtype, device=example.device, generator=generator)[..., None, :]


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
    return torch.zeros_like(marginals).scatter_add(-1, index, weights.expand(index.shape))


def _warn(possible: Tensor, mixed: Tensor) -> None:
    if not checks.readable(possible):
        return
    if not possible.all():
        distrust(
            "ChromaticGibbs has chains in states of probability zero (see `converged`). The evidence may be "
            "impossible; if not, raise warmup, or give possible states as init."
        )
    elif not mixed.all():
        distrust(
            "ChromaticGibbs has not mixed (see `converged`). Raise num_samples; under strong couplings or hard "
            "constraints, merge the variables that must move together."
        )
