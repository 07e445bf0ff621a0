"""Expectation-maximisation with a sampled E-step."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import ConvergenceWarning
from ..model import Posterior
from ..samplers import NUTS, Draws, Gibbs, Sampler
from ..samplers.driver.coordinates import as_variables, map_position
from .learnable import Learnable, Weighted
from .maximization import ExpectationMaximization, MStep, stacked
from .stationarity import MOVING, Survey

_MAX_DRIFT = 0.05
_FIRST_STEPS = 30
_DECAY = 0.8
_MAX_SETS = 16
_LEAST_ACCEPTANCE = 1e-3
_MAX_IDLE_STEPS = 40
# When a run looks for better values than EM's, as shares of the iterations that explore.
_SURVEYS = (0.2, 0.35, 0.5)


@dataclass
class _Chains:
    """A sampler's chains on a problem whose parameters change. ``position`` is where they stand."""

    sampler: Sampler
    problem: Any
    position: Any
    constraints: Any
    generator: torch.Generator | None

    def excursion(self, num_samples: int, warmup: int) -> Draws:
        """A run of this length from ``position``, which stays as it is."""
        sampler = copy.copy(self.sampler)
        sampler.num_samples = num_samples
        sampler.warmup = warmup
        sampler.thinning = 1
        sampler.store_samples = True
        sampler.progress = False
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return sampler(
                self.problem, self.position, constraints=self.constraints, generator=self.generator
            )


class _Sampled(ExpectationMaximization, ABC):
    def __init__(self, num_iterations: int, sampler: Sampler | None, progress: bool | None) -> None:
        super().__init__(num_iterations, progress, minimum=16)
        if not isinstance(sampler, Sampler | None):
            raise ValueError(f"sampler must be one of torchssim.samplers, got {type(sampler).__name__}")
        self.sampler = sampler

    def compile(self, mode: str | None = None) -> Self:  # type: ignore[override]
        """Compile the sampler's iteration.

        Returns:
            This engine.
        """
        if self.sampler is not None:
            self.sampler.compile(mode)
        return super().compile(mode)

    def _sampler_for(self, problem: Any) -> Sampler:
        if self.sampler is not None:
            return self.sampler
        sampler = (Gibbs if isinstance(problem, Posterior) else NUTS)(25, 25, num_chains=4, progress=False)
        sampler._compiler = self._compiler
        return sampler

    @property
    def _exploring(self) -> int:
        """How many iterations forget the earlier ones."""
        return self.num_iterations

    @abstractmethod
    def _expectations(self, chains: _Chains, num_done: int) -> Iterator[Weighted]:
        """Each E-step after the first ``num_done``, at the parameters as they stand when it is asked for."""

    @abstractmethod
    def _estimate(self, trace: list[Tensor]) -> list[Tensor]:
        """From each parameter's stacked iterates."""

    def _fit(
        self, learnable: Learnable, m_step: MStep, problem: Any, init: Any, constraints: Any, generator: Any
    ) -> str | None:
        chains = _Chains(self._sampler_for(problem), problem, init, constraints, generator)
        is_readable = checks.readable(learnable.read()[0])
        surveys = {round(share * self._exploring) for share in _SURVEYS if is_readable}
        expectations = self._expectations(chains, 0)
        iterates = []
        for iteration in range(1, self.num_iterations + 1):
            iterates.append(m_step(next(expectations)))
            if iteration not in surveys:
                continue
            finding = Survey(learnable, chains.excursion).judge(seeks=True)
            if finding.better is None:
                surveys.clear()
            else:
                learnable.write(finding.better)
                expectations = self._expectations(chains, iteration)
        trace = stacked(iterates)
        learnable.write(self._estimate(trace))
        if not is_readable:
            return None
        survey = Survey(learnable, chains.excursion)
        if survey.covers_all_entries() or _is_steady(learnable, [part[: self._exploring] for part in trace]):
            return survey.judge(seeks=False).doubt
        return MOVING


def _idle_after(idle: int, acceptance: Tensor | None, num_steps: int) -> int:
    """For how many steps the chains have accepted nothing. EM on draws that never change looks converged."""
    if acceptance is None or not checks.readable(acceptance) or acceptance.max() > _LEAST_ACCEPTANCE:
        return 0
    if idle + num_steps >= _MAX_IDLE_STEPS:
        raise ValueError(
            "the sampler accepts none of its proposals; give it a smaller step, or let it tune its own"
        )
    return idle + num_steps


def _is_steady(learnable: Learnable, trace: list[Tensor]) -> Tensor:
    """Whether the last two quarters of the iterates differ by no more than 5%, beyond their noise."""
    quarters = [values.tensor_split(4)[2:] for values in trace]
    excess = [((b.mean(0) - a.mean(0)).abs() - 2 * b.std(0)).relu() for a, b in quarters]
    return (learnable.relative(excess, [b.mean(0) for _, b in quarters]) <= _MAX_DRIFT).all()


class MonteCarloEM(_Sampled):
    """:class:`EM` for any model, with each expectation taken over a short run of a sampler.

    Each run warms up afresh, from where the last one ended. The estimate averages the last quarter of the iterates.

    Reference: Wei and Tanner (1990), "A Monte Carlo implementation of the EM algorithm",
    https://doi.org/10.1080/01621459.1990.10474930.

    Args:
        num_iterations: How many runs, and updates of the parameters.
        sampler: Its ``num_samples`` and ``warmup`` are those of each run. The default is 25 and 25, on 4 chains, of
            ``Gibbs`` for a posterior and of ``NUTS`` for a module.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(50), ts.likelihoods.Gaussian(learnable=True), ts.priors.Gaussian())
        >>> MonteCarloEM(num_iterations=16)(model(torch.full((50,), 4.1))).values["likelihood.std"].round()
        tensor(4.)
    """

    def __init__(
        self, num_iterations: int = 50, *, sampler: Sampler | None = None, progress: bool | None = None
    ) -> None:
        super().__init__(num_iterations, sampler, progress)

    def _expectations(self, chains: _Chains, num_done: int) -> Iterator[Weighted]:
        sampler = chains.sampler
        idle = 0
        while True:
            with warnings.catch_warnings():
                # The runs are short by design, and together make one long chain.
                warnings.filterwarnings("ignore", r"\w+ has not mixed", ConvergenceWarning)
                draws = sampler(
                    chains.problem,
                    chains.position,
                    constraints=chains.constraints,
                    generator=chains.generator,
                )
            chains.position = draws.state["position"]
            idle = _idle_after(idle, draws.acceptance_rate, sampler.num_samples)
            yield [(1.0, map_position(lambda values: values.flatten(0, 1), draws.samples))]

    def _estimate(self, trace: list[Tensor]) -> list[Tensor]:
        return [values.tensor_split(4)[-1].mean(0) for values in trace]


class SAEM(_Sampled):
    """:class:`EM` for any model, at one step of a sampler per iteration. It maximises a running average:

        Q ← (1 − γ)·Q + γ·log p(x, y | θ),   θ ← argmax Q.

    γ is 1 for the first two thirds of the run, and then falls as k^−0.8. No sufficient statistics are needed: Q is
    kept as the weighted draws of that last third.

    References: Delyon, Lavielle and Moulines (1999), "Convergence of a stochastic approximation version of the EM
    algorithm", https://doi.org/10.1214/aos/1018031103; Kuhn and Lavielle (2004), "Coupling a stochastic approximation
    version of EM with an MCMC procedure", https://doi.org/10.1051/ps:2004007.

    Args:
        num_iterations: How many updates of the parameters.
        sampler: Moves the chains, and adapts throughout; its ``num_samples`` is not used. The default, on 4 chains, is
            ``Gibbs`` for a posterior and ``NUTS`` for a module.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Identity(50), ts.likelihoods.Gaussian(learnable=True), ts.priors.Gaussian())
        >>> SAEM(num_iterations=24)(model(torch.full((50,), 4.1))).values["likelihood.std"].round()
        tensor(4.)
    """

    def __init__(
        self, num_iterations: int = 300, *, sampler: Sampler | None = None, progress: bool | None = None
    ) -> None:
        super().__init__(num_iterations, sampler, progress)

    @property
    def _exploring(self) -> int:
        return 2 * self.num_iterations // 3

    def _expectations(self, chains: _Chains, num_done: int) -> Iterator[Weighted]:
        sampler = chains.sampler
        idle = 0
        points: list[tuple[float, Any]] = []
        state = sampler.init(chains.problem, chains.position, constraints=chains.constraints)
        for iteration in range(num_done + 1 - _FIRST_STEPS, self.num_iterations + 1):
            state, info = sampler.step(
                chains.problem, state, adapt=True, constraints=chains.constraints, generator=chains.generator
            )
            chains.position = state["position"]
            idle = _idle_after(idle, info.get("acceptance"), 1)
            gain = max(1, iteration - self._exploring) ** -_DECAY
            points = [((1 - gain) * share, x) for share, x in points if gain < 1] + [(gain, chains.position)]
            points = _pooled(points) if len(points) > _MAX_SETS else points
            if iteration > num_done:
                yield points

    def _estimate(self, trace: list[Tensor]) -> list[Tensor]:
        return [values[-1] for values in trace]


def _pooled(points: Weighted) -> list[tuple[float, Any]]:
    """Neighbouring sets of one size as one, which is evaluated in one call. Their shares are nearly equal."""
    sizes = [len(next(iter(as_variables(x).values()))) for _, x in points]
    index = next((k for k in range(len(points) - 1) if sizes[k] == sizes[k + 1]), len(points) - 2)
    (first_share, first), (second_share, second) = points[index : index + 2]
    joined = (
        {name: torch.cat([first[name], second[name]]) for name in first}
        if isinstance(first, dict)
        else torch.cat([first, second])
    )
    return [*points[:index], (first_share + second_share, joined), *points[index + 2 :]]
