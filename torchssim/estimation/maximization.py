"""The M-step that all forms of EM share, and their loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.engine import Engine, distrust
from .._base.parameters import BOUNDED, Domain, Parametrized, from_free, to_free
from .._base.progress import Callback, Progress, Reporter
from ..model import Model, Posterior, objective_of
from ..model.normalizer import JointDensity

Weighted = Sequence[tuple[float, Any]]
"""Sets of points, each along a first axis, and each set's share of an expectation."""

_INNER_ITERATIONS = 20
_IMPOSSIBLE = 1e30


@dataclass(frozen=True)
class ParameterEstimate:
    """The result of EM, which has also set the model's parameters.

    Attributes:
        values: The estimates, by names such as ``likelihood.std``.
        trace: Each value after each iteration, along the first axis.
        converged: Whether the values have stopped moving.
    """

    values: dict[str, Tensor]
    trace: dict[str, Tensor]
    converged: Tensor


class _Slot(NamedTuple):
    """A parameter, which holds a value in ``domain`` either as it stands or on the free scale."""

    parameter: nn.Parameter
    domain: Domain
    is_free: bool


class Learnable:
    """A problem's parameters, as a list of tensors on scales without bounds."""

    def __init__(self, problem: Any, constrained: bool) -> None:
        self.slots: dict[str, _Slot] = {}
        if isinstance(problem, nn.Module) and not isinstance(problem, Model):
            self._collect(problem, "")
            self._log_joint: Callable[[Any], Tensor] = problem
        else:
            objective = objective_of(problem)
            if "hyperpriors" in objective.needs:
                raise ValueError(f"EM cannot run, as {objective.needs['hyperpriors']}; use samplers.Gibbs")
            for name in ("operator", "likelihood", "prior"):
                self._collect(getattr(problem, name), name)
            varies = (any(name.startswith(part) for name in self.slots) for part in ("likelihood", "prior"))
            joint = JointDensity(objective, *varies, constrained=constrained)
            self._log_joint = lambda x: joint(problem, x)
        if not self.slots:
            raise ValueError("the problem has no parameter to learn; build its parts with learnable=True")
        for name, slot in self.slots.items():
            if slot.parameter.is_inference():
                raise ValueError(
                    f"{name} was made under torch.inference_mode, so it cannot be learned. Build the model outside "
                    "it; the call may stay inside."
                )

    def _collect(self, part: Any, prefix: str) -> None:
        for path, module in part.named_modules(prefix=prefix) if isinstance(part, nn.Module) else ():
            if prefix == "prior":  # the names that these values have as unknowns
                path = path.replace(".members", "").replace(".prior", "")
            described = module.describe_parameters() if isinstance(module, Parametrized) else {}
            for key, parameter in module.named_parameters(recurse=False):
                plain: tuple[str, Domain] = (key, "any")
                name, domain = described.get(key, plain)
                if parameter.requires_grad and not any(
                    parameter is slot.parameter for slot in self.slots.values()
                ):
                    self.slots[f"{path}.{name}".lstrip(".")] = _Slot(parameter, domain, is_free=name != key)

    def read(self) -> list[Tensor]:
        return [
            (p if is_free else to_free(p, domain)).detach().clone()
            for p, domain, is_free in self.slots.values()
        ]

    @torch.no_grad()
    def write(self, free: Sequence[Tensor]) -> None:
        for (parameter, domain, is_free), value in zip(self.slots.values(), free, strict=True):
            parameter.copy_(value if is_free else from_free(value, domain))

    def named(self, free: Sequence[Tensor]) -> dict[str, Tensor]:
        """The values that ``free`` stands for."""
        return {
            name: from_free(v, slot.domain) for (name, slot), v in zip(self.slots.items(), free, strict=True)
        }

    def relative(self, change: Sequence[Tensor], free: Sequence[Tensor]) -> Tensor:
        """The change of each parameter: as a factor for a bounded one, else as a share of 0.1 plus its size."""
        sizes = [
            1 if slot.domain in BOUNDED else 0.1 + _size(v)
            for slot, v in zip(self.slots.values(), free, strict=True)
        ]
        return torch.stack([(_size(step) / size).double() for step, size in zip(change, sizes, strict=True)])

    def maximize(self, points: Weighted) -> list[Tensor]:
        """Raise the expected log p(x, y) over the parameters, by L-BFGS from where they stand."""
        free = [value.requires_grad_() for value in self.read()]
        least, best = float("inf"), self.read()

        def closure() -> Tensor:
            nonlocal least, best
            self.write(free)
            with torch.enable_grad():
                loss = -sum(share * self._log_joint(x).double().mean() for share, x in points)
                assert isinstance(loss, Tensor)
                slopes = torch.autograd.grad(
                    loss, [s.parameter for s in self.slots.values()], materialize_grads=True
                )
                stored = [
                    v if s.is_free else from_free(v, s.domain)
                    for s, v in zip(self.slots.values(), free, strict=True)
                ]
                slopes = torch.autograd.grad(stored, free, slopes)
            for value, slope in zip(free, slopes, strict=True):
                value.grad = slope.nan_to_num(0, 0, 0).contiguous()
            if checks.readable(loss) and loss < least:
                least, best = loss.item(), self.read()
            return loss.detach().nan_to_num(_IMPOSSIBLE, _IMPOSSIBLE, _IMPOSSIBLE)

        if checks.readable(free[0]):
            torch.optim.LBFGS(free, max_iter=_INNER_ITERATIONS, line_search_fn="strong_wolfe").step(closure)
            if least == float("inf"):
                raise ValueError(
                    "the draws have zero density under the model; use an exact sampler, such as Gibbs"
                )
        self.write(best)
        return self.read()


def _size(value: Tensor) -> Tensor:
    return value.abs().square().mean().sqrt()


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
        """
        return self._isolated(self._drive, problem, init, constraints, generator, callbacks)

    @abstractmethod
    def _expectations(self, problem: Any, init: Any, constraints: Any, generator: Any) -> Iterator[Weighted]:
        """Each E-step, at the parameters as they stand when it is asked for."""

    @abstractmethod
    def _conclude(self, learnable: Learnable, trace: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """The estimate, and whether it has converged, from each parameter's stacked iterates."""

    def _can_stop(self, learnable: Learnable, iterates: list[list[Tensor]]) -> bool:
        return False

    def _drive(
        self, problem: Any, init: Any, constraints: Any, generator: Any, callbacks: Iterable[Callback]
    ) -> ParameterEstimate:
        learnable, name = Learnable(problem, constraints is not None), type(self).__name__
        before, iterates = [slot.parameter.detach().clone() for slot in learnable.slots.values()], []
        try:
            with torch.no_grad(), Reporter(name, self.num_iterations, self.progress, callbacks) as reporter:
                expectations = self._expectations(problem, init, constraints, generator)
                for iteration, points in zip(range(1, self.num_iterations + 1), expectations, strict=False):
                    iterates.append(learnable.maximize(points))
                    values = learnable.named(iterates[-1])
                    reporter.advance(iteration)
                    reporter.notify(Progress("estimating", iteration, self.num_iterations, values, values))
                    if self._can_stop(learnable, iterates):
                        break
        except BaseException:
            for slot, value in zip(learnable.slots.values(), before, strict=True):
                slot.parameter.detach().copy_(value)
            raise
        trace = [torch.stack(values) for values in zip(*iterates, strict=True)]
        estimate, converged = self._conclude(learnable, trace)
        learnable.write(estimate)
        if checks.readable(converged) and not converged:
            distrust(
                f"{name}'s parameters are still moving (see `trace`). Raise num_iterations, or call it again."
            )
        return ParameterEstimate(learnable.named(estimate), learnable.named(trace), converged)
