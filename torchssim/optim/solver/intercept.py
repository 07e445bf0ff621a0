"""An intercept, as a last column of ones on which the prior does not act."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ..._base.tensors import eps, like
from ...model import Posterior
from ...operators import Matrix, Operator
from ...priors import L1, Box, ElasticNet, Gaussian, Huber, NonNegative, OnOperator, Prior, Sum
from ...priors.composite import parts_of
from ...priors.flat import Flat
from ...priors.splitting.terms import batched, offers

_ROUNDING = 4  # a column whose entries are within this many rounding errors of each other is constant


class InterceptColumn:
    """Adds the column to a posterior, and takes it out of the result. Gradients pass through both.

    The columns of a dense matrix are centred on the way, so that none is nearly parallel to the new one.

    Attributes:
        operator: The matrix with the column.
    """

    def __init__(self, operator: Matrix, y: Tensor) -> None:
        entries = like(operator.matrix, y)
        (num_rows,) = operator.output_shape
        (self._width,) = operator.input_shape
        if operator.pattern is None:
            self._means = entries.detach().mean(-2)
            spans = entries.detach().amax(-2) - entries.detach().amin(-2)
            varies = spans > _ROUNDING * eps(entries) * self._means.abs()
            joined = nn.functional.pad(entries, (0, 1), value=1.0)
            joined[..., :-1].sub_(self._means[..., None, :]).mul_(varies[..., None, :])
            self.operator = Matrix(joined)
        else:
            self._means = entries.new_zeros(self._width)
            pattern, places = operator.pattern.with_full_column(self._width)
            joined = entries.new_ones(len(entries) + num_rows).index_copy(
                0, places.to(entries.device), entries
            )
            self.operator = operator.replace(
                matrix=joined, pattern=pattern, input_shape=(self._width + 1,), _memory={}
            )

    def added_to(self, posterior: Posterior) -> Posterior:
        """The same posterior over x and the intercept of the centred columns."""
        parts = [self._sparing_last(*part) for part in parts_of(posterior.prior, (self._width,))]
        prior = parts[0] if len(parts) == 1 else Sum(*parts)
        return Posterior(self.operator, posterior.likelihood, prior, posterior.y)

    def join(self, x: Tensor) -> Tensor:
        """x with an intercept of zero, ``(*batch, columns + 1)``."""
        return torch.cat([x, (self._means * x).sum(-1, keepdim=True)], -1)

    def split(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        """x, ``(*batch, columns)``, and the intercept of the user's columns, ``(*batch,)``."""
        x = joined[..., :-1]
        return x, joined[..., -1] - (self._means * x).sum(-1)

    def _sparing_last(self, prior: Any, operator: Operator | None) -> Any:
        """A prior on single entries stays one, so that the methods which need that still apply."""
        kind = type(prior)
        if operator is not None:
            return OnOperator(prior, operator @ _DropLast(self._width))
        if kind is Flat:
            return prior
        if kind is Gaussian:
            values = {"mean": self._padded(prior.mean, 0), "precision": self._padded(prior.precision, 0)}
            return Gaussian(precision=1.0).replace(**values)
        if kind in (Box, NonNegative):
            return Box().replace(
                lower=self._padded(prior.lower, -math.inf), upper=self._padded(prior.upper, math.inf)
            )
        if kind in (L1, ElasticNet) or (kind is Huber and prior.dim is None):
            values = {name: self._padded(value, 1) for name, value in prior.named_values().items()}
            return prior.replace(**values | {"weight": self._padded(prior.weight, 0)})
        return OnAllButLast(prior)

    def _padded(self, value: Tensor, last: float) -> Tensor:
        return nn.functional.pad(value.expand(*value.shape[:-1], self._width), (0, 1), value=last)


class OnAllButLast(Prior):
    """``prior`` on all entries of a vector but the last."""

    def __init__(self, prior: Any) -> None:
        super().__init__()
        self.prior = prior
        self.is_constraint = getattr(prior, "is_constraint", False)
        for method in ("energy", "grad", "prox", "lipschitz", "stiffness"):
            setattr(self, f"has_{method}", offers(prior, method))

    def energy(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return batched(self.prior, "energy", 1)(x[..., :-1])

    def grad(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return nn.functional.pad(batched(self.prior, "grad", 1)(x[..., :-1]), (0, 1))

    def prox(self, x: Tensor, step: Tensor, event_ndim: int | None = None) -> Tensor:
        return torch.cat([batched(self.prior, "prox", 1)(x[..., :-1], step), x[..., -1:]], -1)

    def lipschitz(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return batched(self.prior, "lipschitz", 1)(x[..., :-1])

    def stiffness(self, x: Tensor, event_ndim: int | None = None) -> Tensor:
        return batched(self.prior, "stiffness", 1)(x[..., :-1])


class _DropLast(Operator):
    def __init__(self, width: int) -> None:
        super().__init__(width + 1, width)

    def _forward(self, x: Tensor) -> Tensor:
        return x[..., :-1]

    def _adjoint(self, y: Tensor) -> Tensor:
        return nn.functional.pad(y, (0, 1))
