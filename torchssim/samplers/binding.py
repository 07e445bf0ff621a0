"""Turns what the user passes to a sampler into a checked :class:`Target`."""

import contextlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from .._base import checks
from .._base.tensors import eps, probe
from ..model import Model, Posterior, objective_of
from ..objective import Objective
from .coordinates import Coordinates, Position, as_variables, map_position, read_constraints
from .target import DOMAIN_ERRORS, LogDensity, PosteriorTarget, Target

_VMAP_HINT = (
    "It must map (chains, *batch, *event) to (chains, *batch), each chain by itself; "
    "wrap a function of one point in torch.vmap."
)


def bind(problem: Any, init: Any, constraints: Any, num_chains: int | None, trusted: bool = False) -> Target:
    """The target for ``problem``, starting at ``init``. A ``trusted`` density has passed the checks before."""
    if isinstance(problem, Posterior | Model):
        objective = objective_of(problem)  # type: ignore[arg-type]
        position: Position = _posterior_start(objective, init, num_chains or 1)
        target: Target = PosteriorTarget(objective, position)  # type: ignore[arg-type]
        if constraints is None:
            return target
        log_density = target.log_density
    elif isinstance(problem, Distribution):
        log_density = problem.log_prob
        constraints = _support(problem) if constraints is None else constraints
        position = _distribution_start(problem, constraints, num_chains or 1) if init is None else _read(init)
        _check_event(problem, position)
    elif callable(problem):
        if init is None:
            raise ValueError("init is needed for a log-density: a tensor, or a dict of them, (chains, ...)")
        log_density, position = problem, _read(init)
    else:
        raise ValueError(
            f"target must be a posterior, a distribution or a callable, got {type(problem).__name__}"
        )

    named = read_constraints(position, constraints)
    coordinates = Coordinates(position, named, _lead_ndim(log_density, position))
    target = Target(log_density, coordinates, coordinates.unconstrain(position))
    if not trusted:
        checks.require("init", target.start, target.start.isfinite(), "strictly inside its constraints")
        _check_chains_are_apart(target)
    return target


def _read(init: Any) -> Position:
    if isinstance(init, Mapping) and not init:
        raise ValueError("init must hold at least one variable")
    position = map_position(lambda value: checks.as_floating("init", value), init)
    for value in as_variables(position).values():
        if value.ndim == 0 or value.numel() == 0:
            raise ValueError(f"init must have shape (chains, *batch, *event), got {tuple(value.shape)}")
        checks.finite("init", value)
    return position


def _posterior_start(objective: Objective, init: Any, num_chains: int) -> Tensor:
    zero = objective.zero
    init = objective.guess(interior=True) if init is None else checks.as_tensor("init", init)
    chains = zero.expand(len(init) if init.ndim == zero.ndim + 1 else num_chains, *zero.shape)
    return checks.as_start("init", init, chains).expand_as(chains)


def _support(distribution: Distribution) -> Any:
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    if support is not None and support.is_discrete:
        raise ValueError(f"target must be continuous, but {type(distribution).__name__} is discrete")
    return support


def _distribution_start(distribution: Distribution, constraint: Any, num_chains: int) -> Tensor:
    """The centre of the support, which takes no random numbers."""
    example = _first_tensor(distribution)
    shape = torch.Size([num_chains, *distribution.batch_shape, *distribution.event_shape])
    if example is None or constraint is None:
        raise ValueError(f"init is needed for a {type(distribution).__name__}, with shape {tuple(shape)}")
    transform = biject_to(constraint)
    return transform(example.new_zeros(transform.inverse_shape(shape))).detach()


def _check_event(distribution: Distribution, position: Position) -> None:
    """Any further axis would be read as a batch of problems, which is seldom meant."""
    shape = (*distribution.batch_shape, *distribution.event_shape)
    if not isinstance(position, Tensor) or position.shape[1:] != shape:
        given = tuple(position.shape) if isinstance(position, Tensor) else "a dict"
        raise ValueError(f"init must have shape {('chains', *shape)} for this distribution, got {given}")


def _first_tensor(distribution: Distribution) -> Tensor | None:
    for value in vars(distribution).values():
        found = _first_tensor(value) if isinstance(value, Distribution) else value
        if isinstance(found, Tensor) and found.is_floating_point():
            return found
    return None


def _lead_ndim(log_density: LogDensity, position: Position) -> int:
    """The density's shape tells which axes are chains and batch."""
    shapes = [tuple(value.shape) for value in as_variables(position).values()]
    given = shapes[0] if isinstance(position, Tensor) else shapes
    try:
        with torch.no_grad():
            value = log_density(position)
    except DOMAIN_ERRORS as error:
        raise ValueError(f"init is an impossible start: the log-density raises there: {error}") from error
    except (RuntimeError, IndexError) as error:
        error.add_note(f"The log-density was called on init, of shape {given}. {_VMAP_HINT}")
        raise
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise ValueError(
            f"the log-density must return a real tensor, got {getattr(value, 'dtype', type(value))}"
        )
    if value.ndim == 0 or any(shape[: value.ndim] != value.shape for shape in shapes):
        raise ValueError(
            f"the log-density gave shape {tuple(value.shape)} for init of shape {given}. {_VMAP_HINT}"
        )
    return value.ndim


@torch.no_grad()
def _check_chains_are_apart(target: Target) -> None:
    """A sum over the wrong axis can have the right shape by chance. Moving one chain reveals it."""
    x = target.start
    if len(x) < 2 or not checks.readable(x):
        return
    moved, mixed = x.clone(), False
    moved[0] += 0.1 * (x[0].abs() + 1) * probe(x[0])
    with contextlib.suppress(*DOMAIN_ERRORS):  # the move left the domain, which tells nothing
        before, after = target.log_prob(x)[1:], target.log_prob(moved)[1:]
        mixed = not torch.allclose(
            before, after, rtol=16 * eps(before), atol=16 * eps(before), equal_nan=True
        )
    if mixed:
        raise ValueError(f"the log-density of one chain depends on the others, or is random. {_VMAP_HINT}")
