"""The density that a kernel moves on, whatever form the user gave it in."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.overrides import TorchFunctionMode

from ..._base.autodiff import value_and_gradient
from ..._base.tensors import choose, flatten, num_components, unflatten
from ...model.hierarchy import Hierarchy
from ...model.objective import Objective
from .coordinates import SOLE, Coordinates, Position

LogDensity = Callable[[Any], Tensor]
Several = Callable[[Tensor], tuple[Tensor, ...]]

# What a log-density raises at a point outside its domain: a failed Cholesky, a distribution's validation.
DOMAIN_ERRORS = (torch.linalg.LinAlgError, ValueError)


class Target:
    """A log-density on unconstrained tensors ``(chains, *batch, *event)``.

    Attributes:
        log_density: The user's function, of the user's variables.
        start: The first position, where the density is known to work.
        lead_shape: ``(chains, *batch)``.
        ndim: How many axes one problem has.
        dimension: How many real numbers it has.
        problem: What the user gave.
        constraints: By variable. ``coordinates`` removes them, unless the kernel sees to them itself.
        temperature: What annealing has divided the log-density by.
        objective: The model's terms, if kernels may use them.
        hierarchy: The model, if some of its values are unknown.
        masks_validation: Whether a distribution's checks give NaN without raising first, as a recorded loop needs.
    """

    problem: Any = None
    temperature: Tensor | None = None
    objective: Objective | None = None
    hierarchy: Hierarchy | None = None
    masks_validation = False

    def __init__(self, log_density: LogDensity, coordinates: Coordinates, start: Tensor) -> None:
        self.log_density = log_density
        self.coordinates = coordinates
        self.start = start
        self.constraints: dict[str, Constraint] = {}
        self.lead_shape = start.shape[: coordinates.lead_ndim]
        self.event_shape = start.shape[coordinates.lead_ndim :]
        self.ndim = len(self.event_shape)
        self.dimension = self.event_shape.numel() * num_components(start)

    @property
    def has_density(self) -> bool:
        """Whether values of the density are known, and not just its gradient or its conditionals."""
        if self.log_density is no_density:
            return False
        return self.objective is None or all(term.has_energy for term in self.objective.terms)

    @property
    def discrete(self) -> set[str]:
        """The variables that are known to take single values with a positive probability."""
        objective = self.objective if self.hierarchy is None else self.hierarchy.objective
        return {
            *self.coordinates.discrete,
            *([SOLE] if objective is not None and "atoms" in objective.needs else []),
        }

    def recordable(self, num_chains: int) -> "Target":
        """Put the target in the form that a native loop records.

        Returns:
            The same target, for only the first ``num_chains`` chains.
        """
        target = copy.copy(self)
        target.start = self.start[:num_chains]
        target.lead_shape = target.start.shape[: len(self.lead_shape)]
        target.masks_validation = True
        return target

    def flat(self, x: Tensor) -> Tensor:
        """Flatten ``x`` into real vectors.

        Returns:
            A tensor ``(chains, *batch, dimension)``.
        """
        return flatten(x, x.ndim - self.ndim)

    def shaped(self, vector: Tensor) -> Tensor:
        """Undo :meth:`flat`.

        Returns:
            A tensor ``(chains, *batch, *event)``.
        """
        return unflatten(vector, self.event_shape, self.start.is_complex())

    def position(self, x: Tensor) -> Position:
        """Turn ``x`` into the user's variables.

        Returns:
            A tensor ``(chains, *batch, *event)``, or a dict of them.
        """
        return self.coordinates.structure(self.coordinates.typed(self.coordinates.constrain(x)))

    def admits(self, x: Tensor) -> Tensor:
        """Check the constraints at ``x``, for kernels that move on the user's own variables.

        Returns:
            Whether each chain meets them, ``(chains, *batch)``.
        """
        inside = torch.ones(self.lead_shape, dtype=torch.bool, device=x.device)
        variables = self.coordinates.constrain(x)
        for name, constraint in self.constraints.items():
            inside = inside & constraint.check(variables[name]).reshape(*self.lead_shape, -1).all(-1)
        return inside

    def log_prob(self, x: Tensor) -> Tensor:
        """Evaluate the log-density at ``x``, of shape ``(chains, *batch, *event)``.

        Returns:
            A tensor ``(chains, *batch)``.
        """
        variables = self.coordinates.constrain(x)
        value = self.log_density(self.coordinates.structure(self.coordinates.typed(variables)))
        return sum(self.coordinates.log_jacobian(x, variables), value)

    def guarded_log_prob(self, x: Tensor) -> Tensor:
        """Evaluate :meth:`log_prob`, with NaN for a chain at which it raises.

        Returns:
            The log-density, ``(chains, *batch)``.
        """
        return self.guarded(lambda point: (self.log_prob(point),), x)[0]

    def log_prob_and_gradient(self, x: Tensor) -> tuple[Tensor, ...]:
        """Evaluate and differentiate the log-density. Both are NaN for a chain at which the user's function raises.

        Returns:
            The log-density, ``(chains, *batch)``, and its gradient, shaped like ``x``.
        """
        return self.guarded(lambda point: value_and_gradient(self.log_prob, point), x)

    def guarded(self, function: Several, x: Tensor) -> tuple[Tensor, ...]:
        """Call ``function(x)``, and keep a chain at which it raises from stopping the others.

        Returns:
            Its results, with NaN for each such chain.
        """
        try:
            if not self.masks_validation or torch.compiler.is_compiling():
                return function(x)
            with _Validation(x.shape[: x.ndim - self.ndim]) as validation:
                results = function(x)
            return validation.masked(results)
        except DOMAIN_ERRORS:
            return self._isolate_failures(function, x)

    def _isolate_failures(self, function: Several, x: Tensor) -> tuple[Tensor, ...]:
        """Bisects over chains and problems, holding those not under test at their start."""
        index = torch.arange(self.lead_shape.numel(), device=x.device).reshape(self.lead_shape)
        results = tuple(torch.full_like(part, math.nan) for part in function(self.start))
        finite = self.flat(x).isfinite().all(-1)
        pending = [(0, index.numel())]
        while pending:
            low, high = pending.pop()
            tested = (index >= low) & (index < high) & finite
            try:
                parts = function(choose(tested, x, self.start))
            except DOMAIN_ERRORS:
                middle = (low + high) // 2
                pending += [(low, middle), (middle, high)] if middle > low else []
            else:
                results = tuple(choose(tested, new, old) for new, old in zip(parts, results, strict=True))
        return results


class _Validation(TorchFunctionMode):
    """Collects the checks of ``torch.distributions`` by chain, and lets them pass.

    A check whose first axes are not the chains and the batch, or that runs under ``torch.vmap``, is left as it is.
    """

    def __init__(self, lead_shape: torch.Size) -> None:
        super().__init__()
        self._lead_shape = lead_shape
        self._valid: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (
            func is not torch._is_all_true
            or args[0].shape[: len(self._lead_shape)] != self._lead_shape
            or torch._C._are_functorch_transforms_active()
        ):
            return func(*args, **(kwargs or {}))
        valid = (
            args[0] if args[0].shape == self._lead_shape else args[0].flatten(len(self._lead_shape)).all(-1)
        )
        self._valid = valid if self._valid is None else self._valid & valid
        return True

    def masked(self, results: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        """``results``, with NaN for each chain that has failed a check."""
        if self._valid is None:
            return results
        return tuple(choose(self._valid, part, torch.full_like(part, math.nan)) for part in results)


def no_density(position: Position) -> Tensor:
    """The log-density of a target that is given by its conditionals alone."""
    raise ValueError("this needs the joint log-density, but the target is None")


class PosteriorTarget(Target):
    """A model's posterior, with its gradient from formulas and its energy in float64."""

    objective: Objective

    def __init__(self, objective: Objective, start: Tensor) -> None:
        coordinates = Coordinates(start, {}, start.ndim - objective.ndim)
        super().__init__(lambda x: -objective.energy(x), coordinates, start)
        self.objective = objective

    def log_prob_and_gradient(self, x: Tensor) -> tuple[Tensor, ...]:
        energy, gradient = self.objective.energy_and_gradient(x)
        return -energy, -gradient
