"""How a prior responds to a change of its weight, which is what estimating that weight rests on."""

import copy
import math
from typing import Any

from torch import Tensor, nn

from .._base import checks
from .._base.parameters import Parametrized
from .._base.tensors import like, spread
from ..operators.differences import FiniteDifference
from .composite import OnOperator, Sum
from .constraints import Box
from .gaussian import Gaussian
from .terms import Term


def is_cone(prior: Any) -> bool:
    """Whether ``prior`` is a constraint that holds at every scale, such as x ≥ 0."""
    if not isinstance(prior, Box):
        return False
    bounds = (prior.lower, prior.upper)
    return all(not checks.readable(bound) or bool(((bound == 0) | bound.isinf()).all()) for bound in bounds)


def dimension(term: Term) -> int:
    """In how many real directions ``term`` constrains x, if its operator has the largest rank it can."""
    x = term.adjoint(term.zero)
    shape = x.shape[x.ndim - term.input_ndim :]
    inputs = shape.numel() * (1 + x.is_complex())
    if isinstance(term.operator, FiniteDifference):  # it leaves each channel's mean free
        return inputs - inputs // math.prod(shape[-len(term.operator.dims) :])
    outputs = term.zero.shape[term.zero.ndim - term.ndim :].numel() * (1 + term.zero.is_complex())
    return min(inputs, outputs)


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
