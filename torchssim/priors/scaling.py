"""How a prior responds to a change of its weight, which is what estimating that weight rests on."""

import copy
import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from .._base import checks
from .._base.parameters import Parametrized
from .._base.tensors import event_mean, like, num_components, spread
from ..operators.differences import FiniteDifference
from .composite import OnOperator, Sum
from .constraints import Box
from .gaussian import Gaussian
from .splitting.terms import Term


def is_cone(prior: Any) -> bool:
    """Whether ``prior`` is a constraint that holds at every scale, such as x ≥ 0."""
    if not isinstance(prior, Box):
        return False
    bounds = (prior.lower, prior.upper)
    return all(not checks.readable(bound) or bool(((bound == 0) | bound.isinf()).all()) for bound in bounds)


def dimension(terms: Sequence[Term]) -> Tensor:
    """In how many real directions ``terms`` constrain x, taking an operator of unknown rank at its largest."""
    first = terms[0]
    inputs = _real_size(first.adjoint(first.zero), first.input_ndim)
    ranks = []
    for term in terms:
        weight = like(getattr(term.function, "weight", 1.0), term.zero)
        penalised = event_mean((weight > 0).to(weight.dtype), term.ndim)
        if isinstance(term.operator, FiniteDifference):  # it leaves each channel's mean free
            spatial = term.operator.input_shape[-len(term.operator.dims) :]
            ranks.append(penalised * (inputs - inputs // math.prod(spatial)))
        elif term.operator is not None and (rank := term.gram.rank()) is not None:
            ranks.append(penalised * rank * num_components(first.adjoint(first.zero)))
        else:
            ranks.append(penalised * _real_size(term.zero, term.ndim))
    return sum(ranks[1:], ranks[0]).clamp_max(inputs)


def _real_size(x: Tensor, ndim: int) -> int:
    return x.shape[x.ndim - ndim :].numel() * num_components(x)


def rescale(prior: Any, factor: Tensor, ndim: int) -> tuple[Any, list[Tensor]]:
    """A prior with ``factor`` times the energy, per problem, and the weights that it has.

    The weight of a Gaussian is its precision. ``prior`` is not changed.
    """
    if isinstance(prior, Sum):
        results = [rescale(member, factor, ndim) for member in prior.priors]
        return Sum(*(member for member, _ in results)), [
            weight for _, weights in results for weight in weights
        ]
    if isinstance(prior, OnOperator):
        inner, weights = rescale(prior.prior, factor, len(prior.operator.output_shape))
        return prior.replace(prior=inner), weights
    if is_cone(prior):
        return prior, []
    if isinstance(prior, Gaussian):
        weight = like(prior.precision, factor) * spread(factor, ndim)
        changed = {"std": weight.rsqrt()} if "std" in prior.named_values() else {"precision": weight}
        return prior.replace(**changed), [weight]
    weight = like(prior.weight, factor) * spread(factor, ndim)
    if isinstance(prior, Parametrized) and "weight" in prior.named_values():
        return prior.replace(weight=weight), [weight]
    clone = copy.deepcopy(prior)  # a user's own class
    if isinstance(clone, nn.Module):
        del clone.weight
    clone.weight = weight
    return clone, [weight]
