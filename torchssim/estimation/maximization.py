"""What all forms of EM share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.engine import Engine, warn_about_result
from .._base.progress import Callback, Progress, Reporter
from ..model import Posterior
from .learnable import Learnable, Weighted

MStep = Callable[[Weighted], list[Tensor]]
"""Maximises over the points of an E-step, reports the iteration, and gives the new parameters."""


@dataclass(frozen=True)
class ParameterEstimate:
    """The result of EM, which has also set the model's parameters.

    Attributes:
        values: The estimates, by names such as ``likelihood.std``.
        trace: Each value after each iteration, along the first axis.
        converged: Whether the values stand at a local maximum of the marginal likelihood.
    """

    values: dict[str, Tensor]
    trace: dict[str, Tensor]
    converged: Tensor


class ExpectationMaximization(Engine, ABC):
    """Maximises the marginal likelihood of all problems in the batch together, over the parameters they share."""

    def __init__(self, num_iterations: int, progress: bool | None, minimum: int) -> None:
        super().__init__(progress)
        self.num_iterations = checks.count("num_iterations", num_iterations, minimum)

    def objection(self, problem: Any) -> str | None:
        return "it estimates parameters, and solves nothing"

    def forward(
        self,
        problem: Posterior | nn.Module,
        init: Any = None,
        *,
        constraints: Any = None,
        generator: torch.Generator | None = None,
        callbacks: Iterable[Callback] = (),
    ) -> ParameterEstimate:
        """Fit the parameters of ``problem``, in place. If the run raises, they are left as they were.

        Args:
            problem: A posterior; or, for the forms that sample, a module that maps the latent variables to
                log p(x, y), with every term that depends on a parameter.
            init, constraints, generator, callbacks: As a sampler takes them.

        Returns:
            The estimates by name, each in its parameter's shape, with their trace and the verdict on them.
        """
        return self._isolated(self._drive, problem, init, constraints, generator, callbacks)

    @abstractmethod
    def _fit(
        self, learnable: Learnable, m_step: MStep, problem: Any, init: Any, constraints: Any, generator: Any
    ) -> str | None:
        """Iterate, and leave the parameters at the estimate. Returns the doubt about it, if any, as a template."""

    def _drive(
        self, problem: Any, init: Any, constraints: Any, generator: Any, callbacks: Iterable[Callback]
    ) -> ParameterEstimate:
        learnable = Learnable(problem, constraints is not None)
        name = type(self).__name__
        before = [slot.parameter.detach().clone() for slot in learnable.slots.values()]
        iterates: list[list[Tensor]] = []

        def m_step(points: Weighted) -> list[Tensor]:
            iterates.append(learnable.maximize(points))
            values = learnable.named(iterates[-1])
            reporter.advance(len(iterates))
            reporter.notify(Progress("estimating", len(iterates), self.num_iterations, values, values))
            return iterates[-1]

        try:
            with torch.no_grad(), Reporter(name, self.num_iterations, self.progress, callbacks) as reporter:
                doubt = self._fit(learnable, m_step, problem, init, constraints, generator)
        except BaseException:
            for slot, value in zip(learnable.slots.values(), before, strict=True):
                slot.parameter.detach().copy_(value)
            raise
        if doubt is not None:
            warn_about_result(doubt.format(name))
        converged = before[0].new_full((), doubt is None, dtype=torch.bool)
        return ParameterEstimate(
            learnable.named(learnable.read()), learnable.named(stacked(iterates)), converged
        )


def stacked(iterates: list[list[Tensor]]) -> list[Tensor]:
    """Each parameter's iterates along a first axis."""
    return [torch.stack(values) for values in zip(*iterates, strict=True)]
