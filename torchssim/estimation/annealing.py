"""Simulated annealing."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .._base import checks
from .._base.engine import Engine, warn_about_result
from .._base.progress import Callback, Progress, Reporter
from .._base.tensors import choose, like
from ..samplers import RandomWalkMetropolis, Sampler
from ..samplers.driver.coordinates import as_variables, map_position
from ..samplers.driver.tempering import Tempered

_LAST_SHARE = 0.05


@dataclass(frozen=True)
class AnnealedEstimate:
    """The result of :class:`SimulatedAnnealing`.

    Attributes:
        mode: The best point that any chain visited, ``(*batch, *event)``, or a dict of them.
        log_prob: The log-density there, ``(*batch)``.
        chain_log_prob: The best that each chain reached, ``(chains, *batch)``. If few come near ``log_prob``, a
            better mode may exist.
        converged: Per problem, whether the best value rose by no more than its thermal noise in the last twentieth
            of the run. That does not show that the mode is the global one.
    """

    mode: Any
    log_prob: Tensor
    chain_log_prob: Tensor
    converged: Tensor


class SimulatedAnnealing(Engine):
    """The highest mode of a density with many, by sampling π^(1/T) while the temperature T falls geometrically.

    It takes the targets of its sampler, and finds the mode in the user's own variables, whatever the constraints.
    Exact conditionals of a ``Gibbs`` sampler are tempered too, if they are returned as distributions. The result
    carries no gradient.

    Reference: Kirkpatrick, Gelatt and Vecchi (1983), "Optimization by simulated annealing",
    https://doi.org/10.1126/science.220.4598.671.

    Args:
        num_iterations: One step of the sampler each.
        sampler: Any, which adapts throughout. The default is ``RandomWalkMetropolis(num_chains=16)``.
        initial_temperature: About the height of the barriers between modes, in units of log-density.
        final_temperature: About the accuracy wanted of the log-density, per entry.
        progress: Whether to draw a bar; by default, for long runs on a terminal.

    Example:
        >>> def bumpy(x):
        ...     return 3 * torch.cos(6.2832 * x) - (x - 4).square() / 4
        >>> SimulatedAnnealing(num_iterations=300)(bumpy, torch.zeros(16)).mode.round(decimals=1)
        tensor(4.)
    """

    def __init__(
        self,
        num_iterations: int = 1000,
        *,
        sampler: Sampler | None = None,
        initial_temperature: float = 10.0,
        final_temperature: float = 1e-3,
        progress: bool | None = None,
    ) -> None:
        super().__init__(progress)
        self.num_iterations = checks.count("num_iterations", num_iterations, minimum=2)
        if not isinstance(sampler, Sampler | None):
            raise ValueError(f"sampler must be one of torchssim.samplers, got {type(sampler).__name__}")
        self.sampler = (
            RandomWalkMetropolis(warmup=num_iterations, num_chains=16) if sampler is None else sampler
        )
        self.initial_temperature = checks.positive("initial_temperature", initial_temperature)
        self.final_temperature = checks.positive("final_temperature", final_temperature)
        if final_temperature > initial_temperature:
            raise ValueError(
                f"final_temperature must be at most initial_temperature, got {final_temperature}"
            )

    def compile(self, mode: str | None = None) -> Self:  # type: ignore[override]
        """Compile the sampler's iteration.

        Returns:
            This engine.
        """
        self.sampler.compile(mode)
        return self

    def objection(self, problem: Any) -> str | None:
        return "its sampler decides"

    def forward(
        self,
        target: Any,
        init: Any = None,
        *,
        constraints: Any = None,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
    ) -> AnnealedEstimate:
        """Find the mode of ``target``. The arguments are a sampler's.

        Returns:
            The best point found, ``(*batch, *event)``, with its log-density and the verdict on it.
        """
        return self._isolated(self._drive, target, init, constraints, generator, callbacks)

    def _drive(
        self, problem: Any, init: Any, constraints: Any, generator: Any, callbacks: Iterable[Callback]
    ) -> AnnealedEstimate:
        sampler = self.sampler
        total = self.num_iterations
        with torch.no_grad(), Reporter(type(self).__name__, total, self.progress, callbacks) as reporter:
            target = sampler._bind(problem, init, constraints, trusted=False)
            if not target.has_density:
                raise ValueError("annealing needs the log-density, to tell the best point")
            best = target.position(target.start)
            height = earlier = target.log_density(best)
            ratio = self.final_temperature / self.initial_temperature
            temperature = like(self.initial_temperature, target.start)
            state = sampler.init(Tempered(problem, temperature), best, constraints=constraints)
            for index in range(total):
                temperature = like(self.initial_temperature * ratio ** (index / (total - 1)), temperature)
                state, _ = sampler.step(
                    Tempered(problem, temperature),
                    state,
                    adapt=True,
                    constraints=constraints,
                    generator=generator,
                )
                log_prob = target.log_density(state["position"])
                old = as_variables(best)
                better = {
                    n: choose(log_prob > height, v, old[n])
                    for n, v in as_variables(state["position"]).items()
                }
                best = target.coordinates.structure(better)
                height = torch.fmax(height, log_prob)
                earlier = height if index < (1 - _LAST_SHARE) * total else earlier
                reporter.advance(index + 1)
                metrics = {"temperature": temperature, "log_prob": log_prob}
                reporter.notify(Progress("solving", index + 1, total, state["position"], metrics))
        log_prob, chain = height.max(0)
        converged = log_prob - earlier.amax(0) <= (target.dimension + 2) * self.final_temperature
        if checks.readable(converged) and not converged.all():
            warn_about_result(
                "Annealing was still climbing at its end. Raise num_iterations, or use a sampler with gradients."
            )

        def of_best_chain(values: Tensor) -> Tensor:
            return values.take_along_dim(
                chain.reshape(1, *chain.shape, *(1,) * (values.ndim - height.ndim)), 0
            )[0]

        return AnnealedEstimate(map_position(of_best_chain, best), log_prob, height, converged)
