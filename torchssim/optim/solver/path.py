"""The modes for a sequence of weights of the prior, each found from the one before."""

import numbers
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ..._base import checks
from ..._base.engine import Engine
from ..._base.parameters import Parametrized
from ..._base.tensors import like
from ...model import Posterior, objective_of
from ...priors import L1, ElasticNet, Gaussian, GroupL1, Sum
from ...priors.composite import parts_of
from .solution import Solution, Solver

_OVERWHELMING = 1e30  # a multiple of the weight that leaves only the entries without a penalty


@dataclass(frozen=True, kw_only=True)
class SolutionPath(Solution):
    """A :class:`Solution` whose tensors have a first axis more, with one item for each of ``weights``.

    Attributes:
        weights: ``(num_weights,)``.
    """

    weights: Tensor


def solve_path(
    posterior: Posterior, weights: Any = 50, method: type | None = None, **settings: Any
) -> SolutionPath:
    """:func:`solve` for many weights of the prior. It starts at the largest, and each mode is the start of the next.

    Args:
        posterior: ``model(y)``.
        weights: They multiply the prior's energy, so leave its own ``weight`` at 1, or let that say how the columns
            differ. A number asks for that many, for ``L1``, ``ElasticNet`` or ``GroupL1``. They fall geometrically from
            the least that leaves all penalised entries at zero to a thousandth of it; with more columns than rows, to
            a hundredth.
        method: As for :func:`solve`.
        **settings: Those of :func:`solve`.

    Returns:
        The solutions, in the order of ``weights``. ``mode`` is ``(num_weights, *batch, columns)``.

    Example:
        >>> import torchssim as ts
        >>> model = ts.Model(ts.operators.Matrix(torch.eye(2)), ts.likelihoods.Gaussian(), ts.priors.L1())
        >>> solve_path(model(torch.tensor([3.0, -1.5])), [2.0, 1.0]).mode
        tensor([[ 1.0000,  0.0000],
                [ 2.0000, -0.5000]])
    """

    def work() -> SolutionPath:
        init = settings.pop("init", None)
        solver = Solver(posterior, method, **settings)
        start = solver.start_from(init)
        if isinstance(weights, numbers.Integral):
            factors = _grid(solver, posterior, checks.count("weights", weights))
        else:
            factors = _checked(weights, posterior.y)
        found = {}
        for index in factors.detach().cpu().argsort(descending=True).tolist():
            found[index], start = solver.run(_scaled(posterior.prior, factors[index]), start)
        solver.warn()
        parts = {
            each.name: [getattr(found[i], each.name) for i in sorted(found)] for each in fields(Solution)
        }
        name = " and ".join(dict.fromkeys(parts.pop("method")))
        stacked: dict[str, Any] = {key: torch.stack(values) for key, values in parts.items()}
        return SolutionPath(**stacked, method=name, weights=factors)

    return Engine._isolated(work)


def _checked(weights: Any, y: Tensor) -> Tensor:
    is_listed = isinstance(weights, list | tuple) and all(isinstance(each, int | float) for each in weights)
    factors = torch.tensor(weights, dtype=y.dtype) if is_listed else checks.as_floating("weights", weights)
    if factors.ndim != 1 or not len(factors):
        raise ValueError(
            f"weights must be a count or a sequence of numbers, got shape {tuple(factors.shape)}"
        )
    checks.require("weights", factors, factors.isfinite() & (factors >= 0), "non-negative numbers")
    return like(factors, y)


def _scaled(prior: Any, factor: Tensor) -> Any:
    """The prior whose energy is ``factor`` times that of ``prior``. Constraints stay as they are."""
    if isinstance(prior, Sum):
        return Sum(*(_scaled(part, factor) for part in prior.priors))
    if getattr(prior, "is_constraint", False):
        return prior
    if type(prior) is Gaussian:
        return Gaussian(precision=1.0).replace(
            mean=prior.mean, precision=factor * like(prior.precision, factor)
        )
    if isinstance(prior, Parametrized) and "weight" in prior.named_values():
        return prior.replace(weight=factor * like(prior.named_values()["weight"], factor))
    if isinstance(prior, Parametrized) and hasattr(prior, "prior") and hasattr(prior, "operator"):
        return prior.replace(prior=_scaled(prior.prior, factor))
    raise ValueError(f"a path needs a prior with a weight, or a Gaussian; got {type(prior).__name__}")


@torch.no_grad()
def _grid(solver: Solver, posterior: Posterior, count: int) -> Tensor:
    """Weights from the least at which the likelihood's force moves no penalised entry off zero."""
    y = posterior.y
    penalties = [
        part
        for part in parts_of(posterior.prior, tuple(posterior.event_shape))
        if not getattr(part[0], "is_constraint", False)
    ]
    prior, operator = penalties[0] if len(penalties) == 1 else (None, None)
    if operator is not None or type(prior) not in (L1, ElasticNet, GroupL1):
        raise ValueError(
            "weights must be given as a sequence, unless the prior is an L1, an ElasticNet or a GroupL1"
        )
    assert prior is not None
    threshold = prior._weights(y)[0] if type(prior) is ElasticNet else like(prior.weight, y)
    only_free = L1().replace(weight=like(_OVERWHELMING, y) * (like(prior.weight, y) > 0))
    _, point = solver.run(only_free, None)
    force = objective_of(solver.extended(only_free)).data.gradient(point)[..., : posterior.event_shape[0]]
    force = force.norm(dim=-1, keepdim=True) if type(prior) is GroupL1 else force.abs()
    largest = torch.where(threshold > 0, force / threshold, 0).max()
    if checks.readable(largest) and not largest > 0:
        raise ValueError(
            "weights must be given as a sequence, as no entry with an ℓ1 penalty would leave zero"
        )
    decades = 2 if posterior.event_shape[0] > y.shape[-1] else 3
    # The margin keeps rounding from leaving a tiny entry in the first mode.
    return (1 + 1e-5) * largest * torch.logspace(0, -decades, count, dtype=y.dtype, device=y.device)
