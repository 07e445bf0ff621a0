"""The parameters that EM learns, and its M-step."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.devices import widen
from .._base.parameters import BOUNDED, Domain, Parametrized, from_free, to_free
from ..model import Model, objective_of
from ..model.normalizer import JointDensity

Weighted = Sequence[tuple[float, Any]]
"""Sets of points, each along a first axis, and each set's share of an expectation."""
Objective = Callable[[Sequence[Tensor]], tuple[Tensor, list[Tensor]]]
"""Sets the parameters, and gives a value to maximise with its slopes."""

_INNER_ITERATIONS = 20
_IMPOSSIBLE = 1e30
_TRIAL_GAINS = (1e-3, 1.0, 1e3, 1e6)
_CLEAR_FALL = 1e-3  # of the slope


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
        self._joint_units = [1.0] * len(self.slots)  # as the last M-step found them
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
        """The change of each parameter: as a factor for a bounded one, else as a share of its size.

        A size near zero is raised by 0.1, or by ten of the parameter's natural steps if those are less.
        """
        sizes = [
            1 if slot.domain in BOUNDED else min(0.1, 10 * unit) + _size(v)
            for slot, unit, v in zip(self.slots.values(), self._joint_units, free, strict=True)
        ]
        return torch.stack([widen(_size(step) / size) for step, size in zip(change, sizes, strict=True)])

    def distance(self, start: Sequence[Tensor], end: Sequence[Tensor]) -> Tensor:
        """The :meth:`relative` change of each parameter."""
        return self.relative([after - before for before, after in zip(start, end, strict=True)], end)

    def log_joint(self, x: Any) -> Tensor:
        """log p(x, y) at the parameters as they stand, ``(points, *batch)`` and in float64."""
        return widen(self._log_joint(x))

    def expectation(self, free: Sequence[Tensor], points: Weighted) -> tuple[Tensor, list[Tensor]]:
        """Set the parameters to ``free``; return the mean of log p(x, y) over points and problems, and its slopes."""
        self.write(free)
        slots = self.slots.values()
        with torch.enable_grad():
            value = torch.stack([share * self.log_joint(x).mean() for share, x in points]).sum()
            slopes = torch.autograd.grad(value, [slot.parameter for slot in slots], materialize_grads=True)
            free = [v.detach().requires_grad_() for v in free]
            stored = [v if s.is_free else from_free(v, s.domain) for s, v in zip(slots, free, strict=True)]
            return value.detach(), list(torch.autograd.grad(stored, free, slopes))

    def maximize(self, points: Weighted) -> list[Tensor]:
        """The M-step: raise the expected log p(x, y) over the parameters."""
        objective = partial(self.expectation, points=points)
        self._joint_units = self._units(objective)
        if self._climb(objective, self._joint_units, _INNER_ITERATIONS) == -math.inf:
            raise ValueError(
                "the draws have zero density under the model; use an exact sampler, such as Gibbs"
            )
        return self.read()

    def climb(self, objective: Objective, num_iterations: int) -> float:
        """Move the parameters to the best point that L-BFGS finds from where they stand, and return its value."""
        return self._climb(objective, self._units(objective), num_iterations)

    def _climb(self, objective: Objective, units: list[float], num_iterations: int) -> float:
        start = best = self.read()
        if not checks.readable(start[0]):
            return math.nan
        highest = -math.inf
        moves = [torch.zeros_like(part) for part in start]

        def closure() -> Tensor:
            nonlocal highest, best
            value, slopes = objective(
                [x + unit * move for x, unit, move in zip(start, units, moves, strict=True)]
            )
            for move, unit, slope in zip(moves, units, slopes, strict=True):
                move.grad = -(unit * slope).nan_to_num(0, 0, 0).contiguous()
            if value > highest:
                highest = value.item()
                best = self.read()
            return (-value).nan_to_num(_IMPOSSIBLE, _IMPOSSIBLE, _IMPOSSIBLE)

        optimizer = torch.optim.LBFGS(moves, max_iter=num_iterations, line_search_fn="strong_wolfe")
        optimizer.step(torch.no_grad()(closure))
        self.write(best)
        return highest

    def _units(self, objective: Objective) -> list[float]:
        """A natural step for each parameter, which for a logarithm is 1.

        Other parameters are in the data's units, where a step of 1 may be so short that rounding hides its gain.
        """
        start = self.read()
        units = list(self._joint_units)
        unbounded = [index for index, slot in enumerate(self.slots.values()) if slot.domain not in BOUNDED]
        if not unbounded or not checks.readable(start[0]):
            return units
        slopes = objective(start)[1]
        for index in unbounded:
            units[index] = _width(objective, start, index, slopes[index]) or units[index]
        self.write(start)
        return units


def _width(objective: Objective, start: list[Tensor], index: int, slope: Tensor) -> float | None:
    """1 / √curvature along the slope of one parameter, from ever longer secants, if one bends down clearly."""
    steepness = widen(slope).norm().item()
    if not 0 < steepness < math.inf:
        return None
    direction = slope / steepness
    # The gain that the slope promises is a measure of distance that has no units.
    for gain in _TRIAL_GAINS:
        distance = gain / steepness
        moved = [x + distance * direction if k == index else x for k, x in enumerate(start)]
        fall = ((slope - objective(moved)[1][index]) * direction.conj()).real.sum().item()
        if _CLEAR_FALL * steepness < fall < math.inf:
            return math.sqrt(distance / fall)
    return None


def _size(value: Tensor) -> Tensor:
    return value.abs().square().mean().sqrt()
