"""Turns what the user passes to a sampler into a checked :class:`Target`."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily
from torch.distributions.constraints import Constraint

from ..._base import checks
from ..._base.distributions import tensors_of
from ..._base.supports import centre, density_and_support, support_of
from ..._base.tensors import eps, probe
from ...model import Model, Posterior, objective_of
from ...model.hierarchy import Hierarchy
from ...model.objective import Objective
from . import starts
from .coordinates import SOLE, Coordinates, Position, Variables, as_variables, map_position, read_constraints
from .intractable import Intractable
from .observed import NamedModel
from .target import DOMAIN_ERRORS, LogDensity, PosteriorTarget, Target, no_density
from .tempering import Tempered, temper_density, temper_posterior

_VMAP_HINT = (
    "It must map (chains, *batch, *event) to (chains, *batch), each chain by itself; "
    "wrap a function of one point in torch.vmap."
)


def bind(
    problem: Any,
    init: Any,
    constraints: Any,
    num_chains: int,
    *,
    check: Callable[[Any], None],
    trusted: bool = False,
    transformed: bool = True,
    disperses: bool = True,
) -> Target:
    """The target for ``problem``, starting at ``init``.

    Args:
        problem, init, constraints, num_chains: As a sampler takes them.
        check: Raises if the sampler cannot solve the objective or target that it is given.
        trusted: Whether the density has passed the checks before.
        transformed: Whether the kernel moves on unconstrained real numbers, or on the user's own variables.
        disperses: Whether a posterior's chains start apart if ``init`` does not place them.
    """
    problem, temperature = problem if isinstance(problem, Tempered) else (problem, None)
    hierarchy = None
    log_density = problem
    if isinstance(problem, Posterior | Model):
        objective = objective_of(problem)  # type: ignore[arg-type]
        if "hyperpriors" in objective.needs:
            check(objective)
            hierarchy = Hierarchy(problem, objective, SOLE in _by_name(constraints))  # type: ignore[arg-type]
            log_density = hierarchy.log_prob
            position: Any = _hierarchy_start(hierarchy, init, num_chains)
            supports = {
                name: _saved_support(law, hierarchy.supports[name], position[name])
                for name, law in hierarchy.hyperpriors.items()
                if trusted
            }
            constraints = hierarchy.supports | supports | _by_name(constraints)
            if init is None:
                position = _dispersed(objective, position, constraints, log_density)
        else:
            position = _posterior_start(objective, init, num_chains)
            if init is None and disperses and num_chains > 1:
                position = _dispersed(objective, position, constraints, lambda v: -objective.energy(v[SOLE]))
            if constraints is None:
                return _posterior_target(problem, objective, position, temperature, check)
            if objective.needs:
                raise ValueError(f"constraints cannot be added, as {next(iter(objective.needs.values()))}")
            log_density = PosteriorTarget(objective, position).log_density
    elif isinstance(problem, Distribution):
        log_density, support = density_and_support(problem)
        if support is not None and support.is_discrete and transformed and constraints is None:
            raise ValueError(
                f"target must be continuous, but {type(problem).__name__} is discrete; use MetropolisHastings"
            )
        support = _saved_support(problem, support, init) if trusted else support
        constraints = support if constraints is None else constraints
        given = _distribution_start(problem, log_density, constraints, num_chains) if init is None else init
        position = _read(given, transformed)
        _check_event(problem, position)
    elif isinstance(problem, Intractable):
        log_density = problem.partial_log_prob
        support = support_of(problem.prior)
        support = _saved_support(problem.prior, support, init) if trusted else support
        constraints = support if constraints is None else constraints
        position = _read(
            _intractable_start(problem, constraints, num_chains) if init is None else init, transformed
        )
    elif isinstance(problem, NamedModel):
        log_density = problem.log_prob
        constraints = problem.supports | _by_name(constraints)
        position = _read(_named_start(problem, init, num_chains), transformed)
    elif callable(problem) or (problem is None and not transformed):
        if init is None:
            raise ValueError("init is needed for a log-density: a tensor, or a dict of them, (chains, ...)")
        position = _read(init, transformed)
    else:
        raise ValueError(
            f"target must be a posterior, a distribution or a callable, got {type(problem).__name__}"
        )

    log_density = no_density if problem is None else temper_density(log_density, temperature)
    named = read_constraints(position, constraints, discrete=not transformed)
    coordinates = Coordinates(position, named if transformed else {}, _lead_ndim(log_density, position))
    target = Target(log_density, coordinates, coordinates.unconstrain(position))
    target.problem = problem
    target.constraints = named
    target.temperature = temperature
    target.hierarchy = hierarchy
    if hierarchy is None:
        check(target)
    if not trusted:
        checks.require("init", target.start, target.start.isfinite(), "strictly inside its constraints")
        _check_chains_are_apart(target)
    return target


def with_declared_supports(target: Target, constraints: Any) -> Any:
    """The constraints, with torch's declared support for each variable that they leave out; None if there is none.

    A checkpoint of format 1 has its chains in the coordinates of those, which may be wider than the true supports.
    """
    if target.hierarchy is not None:
        given = _by_name(constraints)
        laws = target.hierarchy.hyperpriors
        declared = {name: law.support for name, law in laws.items() if _had_declared_support(law)}
        return declared | given if declared.keys() - given.keys() else None
    law = target.problem.prior if isinstance(target.problem, Intractable) else target.problem
    return law.support if constraints is None and target.constraints and _had_declared_support(law) else None


def _saved_support(law: Distribution, support: Any, position: Any) -> Any:
    """``support``, or the wider one that torch declares if a saved state, such as an angle's, stands outside it."""
    if support is None or not isinstance(position, Tensor) or not _had_declared_support(law):
        return support
    return law.support if checks.anywhere(~support.check(position)) else support


def _had_declared_support(law: Any) -> bool:
    return isinstance(law, Distribution) and not isinstance(law, MixtureSameFamily)


def _posterior_target(
    posterior: Any,
    objective: Objective,
    start: Tensor,
    temperature: Tensor | None,
    check: Callable[[Any], None],
) -> Target:
    check(objective)
    if temperature is not None:
        objective = objective_of(temper_posterior(posterior, temperature))
    target = PosteriorTarget(objective, start)
    target.problem = posterior
    target.temperature = temperature
    return target


def _by_name(constraints: Any) -> dict[str, Any]:
    if constraints is None:
        return {}
    return dict(constraints) if isinstance(constraints, Mapping) else {SOLE: constraints}


def _read(init: Any, floating: bool) -> Position:
    if isinstance(init, Mapping) and not init:
        raise ValueError("init must hold at least one variable")
    position = map_position(
        lambda value: (checks.as_floating if floating else checks.as_tensor)("init", value), init
    )
    shapes = [tuple(value.shape) for value in as_variables(position).values()]
    for value in as_variables(position).values():
        if value.ndim == 0 or value.numel() == 0 or len(value) != shapes[0][0]:
            raise ValueError(
                f"init must have shape (chains, *batch, *event), got {', '.join(map(str, shapes))}"
            )
        checks.finite("init", value)
    return position


def _hierarchy_start(hierarchy: Hierarchy, init: Any, num_chains: int) -> Position:
    """A tensor starts x alone, and a dict any of the variables."""
    given = {} if init is None else as_variables(init)
    if unknown := set(given) - {SOLE, *hierarchy.unknowns}:
        raise ValueError(f"init names {min(unknown)!r}, but the model has {[SOLE, *hierarchy.unknowns]}")
    x = _posterior_start(hierarchy.objective, given.get(SOLE), num_chains)
    return {SOLE: x} | {
        name: checks.as_start(f"init[{name!r}]", given.get(name, value), value).expand_as(value)
        for name, value in hierarchy.start(len(x)).items()
    }


def _posterior_start(objective: Objective, init: Any, num_chains: int) -> Tensor:
    zero = objective.zero
    init = objective.guess(interior=True) if init is None else checks.as_tensor("init", init)
    chains = zero.expand(len(init) if init.ndim == zero.ndim + 1 else num_chains, *zero.shape)
    return checks.as_start("init", init, chains).expand_as(chains)


def _dispersed(
    objective: Objective, position: Position, constraints: Any, log_density: LogDensity
) -> Position:
    """A model's x, and any unknown values, scattered around ``position``. Exact zeros and labels stay."""
    centres = as_variables(position)
    supports = read_constraints(position, constraints)
    widths: dict[str, Any] = dict.fromkeys(centres.keys() - {SOLE}, starts.WIDTH / 2)
    if not objective.needs.keys() & {"atoms", "messages"}:
        widths[SOLE] = starts.WIDTH / 2 if SOLE in supports else starts.posterior_width(objective)

    def restrict(variables: Variables) -> Variables:
        return variables | {SOLE: starts.inside_priors(objective, centres[SOLE], variables[SOLE])}

    found = starts.scattered(
        centres,
        {name: widths[name] for name in centres if name in widths},
        supports,
        log_density if all(term.has_energy for term in objective.terms) else None,
        1 + len(objective.batch_shape),
        restrict,
    )
    return found if isinstance(position, Mapping) else found[SOLE]


def _distribution_start(
    distribution: Distribution, log_density: LogDensity, constraint: Any, num_chains: int
) -> Tensor:
    example = next(tensors_of(distribution), None)
    shape = torch.Size([num_chains, *distribution.batch_shape, *distribution.event_shape])
    if example is None or not isinstance(constraint, Constraint) or constraint.is_discrete:
        raise ValueError(f"init is needed for a {type(distribution).__name__}, with shape {tuple(shape)}")
    middle = centre(constraint, shape, example)
    if (draws := starts.spanning_draws(distribution, constraint, middle)) is not None:
        return draws
    lead_ndim = 1 + len(distribution.batch_shape)
    return starts.scattered(
        {SOLE: middle}, {SOLE: starts.WIDTH}, {SOLE: constraint}, lambda v: log_density(v[SOLE]), lead_ndim
    )[SOLE].detach()


def _intractable_start(problem: Intractable, constraint: Any, num_chains: int) -> Tensor:
    middle = problem.start(num_chains)
    if not isinstance(constraint, Constraint) or constraint.is_discrete:
        return middle
    lead_ndim = middle.ndim - len(problem.prior.batch_shape + problem.prior.event_shape)
    return starts.scattered({SOLE: middle}, {SOLE: starts.WIDTH / 2}, {SOLE: constraint}, None, lead_ndim)[
        SOLE
    ]


def _named_start(model: NamedModel, init: Any, num_chains: int) -> Variables:
    """A dict starts any of the variables."""
    if not isinstance(init, Mapping | None):
        raise ValueError(f"init must be a dict of the model's variables, got {type(init).__name__}")
    given = as_variables(_read(init, floating=True)) if init else {}
    num_chains = len(next(iter(given.values()))) if given else num_chains
    shapes = {name: (num_chains, *shape) for name, shape in model.shapes.items()}
    for name, value in given.items():
        if name not in shapes:
            raise ValueError(f"init names {name!r}, but the model has {list(shapes)}")
        if value.shape != shapes[name]:
            raise ValueError(f"init[{name!r}] must have shape {shapes[name]}, got {tuple(value.shape)}")
    start = given if len(given) == len(shapes) else model.start(num_chains) | given
    return {name: start[name] for name in shapes}


def _check_event(distribution: Distribution, position: Position) -> None:
    """Any further axis would be read as a batch of problems, which is seldom meant."""
    shape = (*distribution.batch_shape, *distribution.event_shape)
    if not isinstance(position, Tensor) or position.shape[1:] != shape:
        given = tuple(position.shape) if isinstance(position, Tensor) else "a dict"
        raise ValueError(f"init must have shape {('chains', *shape)} for this distribution, got {given}")


def _lead_ndim(log_density: LogDensity, position: Position) -> int:
    """The density's shape tells which axes are chains and batch."""
    if log_density is no_density:
        return 1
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
    if len(x) < 2 or not checks.readable(x) or target.discrete:
        return
    moved = x.clone()
    mixed = False
    moved[0] += 0.1 * (x[0].abs() + 1) * probe(x[0])
    with contextlib.suppress(*DOMAIN_ERRORS, IndexError):  # the move left the domain, which tells nothing
        before, after = target.log_prob(x)[1:], target.log_prob(moved)[1:]
        mixed = not torch.allclose(
            before, after, rtol=16 * eps(before), atol=16 * eps(before), equal_nan=True
        )
    if mixed:
        raise ValueError(f"the log-density of one chain depends on the others, or is random. {_VMAP_HINT}")
