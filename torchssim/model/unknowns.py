"""The values of a model that were given as distributions."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from .._base.parameters import Parametrized
from ..operators import Operator
from ..priors.composite import OnOperator, Sum


class Unknown(NamedTuple):
    """``owner.attribute``, which broadcasts against problems of ``ndim`` axes."""

    owner: Parametrized
    attribute: str
    ndim: int

    @property
    def hyperprior(self) -> Distribution:
        return self.owner.hyperpriors[self.attribute]


def find_unknowns(likelihood: Any, prior: Any, operator: Operator) -> dict[str, Unknown]:
    """By names such as ``likelihood.precision``, or ``prior.0.weight`` for the first prior of a sum."""
    return dict(
        [
            *_unknowns(likelihood, "likelihood", len(operator.output_shape)),
            *_unknowns(prior, "prior", len(operator.input_shape)),
        ]
    )


def _unknowns(part: Any, path: str, ndim: int) -> Iterator[tuple[str, Unknown]]:
    if isinstance(part, Sum):
        for index, member in enumerate(part.priors):
            yield from _unknowns(member, f"{path}.{index}", ndim)
    elif isinstance(part, OnOperator):
        yield from _unknowns(part.prior, path, len(part.operator.output_shape))
    elif isinstance(part, Parametrized):
        yield from ((f"{path}.{name}", Unknown(part, name, ndim)) for name in part.hyperpriors)


def substitute(part: Any, unknowns: Mapping[str, Unknown], values: Mapping[str, Tensor]) -> Any:
    """A likelihood or prior with ``values`` for those unknowns. ``part`` is not changed."""
    if isinstance(part, Sum):
        return Sum(*(substitute(member, unknowns, values) for member in part.priors))
    if isinstance(part, OnOperator):
        return part.replace(prior=substitute(part.prior, unknowns, values))
    own = {unknowns[name].attribute: value for name, value in values.items() if unknowns[name].owner is part}
    return part.replace(**own) if own else part
