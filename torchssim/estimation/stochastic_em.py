"""Expectation-maximisation with a sampled E-step."""

import warnings
from abc import ABC
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import ConvergenceWarning
from ..model import Posterior
from ..samplers import NUTS, Gibbs, Sampler
from ..samplers.driver.coordinates import as_variables, map_position
from .maximization import ExpectationMaximization, Learnable, Weighted

_MAX_DRIFT = 0.05
_FIRST_STEPS = 30
_DECAY = 0.8
_MAX_SETS = 16
_LEAST_ACCEPTANCE, _MAX_IDLE_STEPS = 1e-3, 40


class _Sampled(ExpectationMaximization, ABC):
    def __init__(self, num_iterations: int, sampler: Sampler | None, progress: bool | None) -> None:
        super().__init__(num_iterations, progress, minimum=16)
        if not isinstance(sampler, Sampler | None):
            raise ValueError(f"sampler must be one of torchssim.samplers, got {type(sampler).__name__}")
        self.sampler = sampler

    def compile(self, mode: str | None = None) -> Self:  # type: ignore[override]
        """Compile the sampler's iteration."""
        if self.sampler is not None:
            self.sampler.compile(mode)
        return super().compile(mode)

    def _sampler_for(self, problem: Any) -> Sampler:
        if self.sampler is not None:
            return self.sampler
        sampler = (Gibbs if isinstance(problem, Posterior) else NUTS)(25, 25, num_chains=4, progress=False)
        sampler._compiler = self._compiler
        return sampler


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

    Reference: Wei and Tanner (1990), "A Monte Carlo implementation of the EM algorithm".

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

    def _expectations(self, problem: Any, init: Any, constraints: Any, generator: Any) -> Iterator[Weighted]:
        sampler, idle = self._sampler_for(problem), 0
        while True:
            with warnings.catch_warnings():
                # The runs are short by design, and together make one long chain.
                warnings.filterwarnings("ignore", r"\w+ has not mixed", ConvergenceWarning)
                draws = sampler(problem, init, constraints=constraints, generator=generator)
            init, idle = (
                draws.state["position"],
                _idle_after(idle, draws.acceptance_rate, sampler.num_samples),
            )
            yield [(1.0, map_position(lambda values: values.flatten(0, 1), draws.samples))]

    def _conclude(self, learnable: Learnable, trace: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        return [values.tensor_split(4)[-1].mean(0) for values in trace], _is_steady(learnable, trace)


class SAEM(_Sampled):
    """:class:`EM` for any model, at one step of a sampler per iteration. It maximises a running average:

        Q ← (1 − γ)·Q + γ·log p(x, y | θ),   θ ← argmax Q.

    γ is 1 for the first two thirds of the run, and then falls as k^−0.8. No sufficient statistics are needed: Q is
    kept as the weighted draws of that last third.

    References: Delyon, Lavielle and Moulines (1999), "Convergence of a stochastic approximation version of the EM
    algorithm"; Kuhn and Lavielle (2004), "Coupling a stochastic approximation version of EM with an MCMC procedure".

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

    def _expectations(self, problem: Any, init: Any, constraints: Any, generator: Any) -> Iterator[Weighted]:
        sampler, idle = self._sampler_for(problem), 0
        points: list[tuple[float, Any]] = []
        state = sampler.init(problem, init, constraints=constraints)
        for iteration in range(1 - _FIRST_STEPS, self.num_iterations + 1):
            state, info = sampler.step(
                problem, state, adapt=True, constraints=constraints, generator=generator
            )
            idle = _idle_after(idle, info.get("acceptance"), 1)
            gain = max(1, iteration - self._exploring) ** -_DECAY
            points = [((1 - gain) * share, x) for share, x in points if gain < 1] + [
                (gain, state["position"])
            ]
            points = _pooled(points) if len(points) > _MAX_SETS else points
            if iteration > 0:
                yield points

    def _conclude(self, learnable: Learnable, trace: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """The falling gain steadies any run, so convergence is judged before it."""
        return [values[-1] for values in trace], _is_steady(
            learnable, [values[: self._exploring] for values in trace]
        )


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
