"""The data of a linear model in batches, and the optimizers that are given it rather than gradients."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ... import likelihoods
from ..._base import checks
from ..._base.autodiff import value_and_gradient
from ..._base.moved import former_names
from ..._base.parameters import Parametrized
from ..._base.tensors import like
from ...model import Model
from ...operators import Matrix
from ...priors.splitting.terms import offers
from ..driver.base import Closure, Group, Params, ProximalOptimizer, own_arithmetic, own_generator, shuffled
from .row_blocks import RowBlock, split_rows
from .weights import WeightedLikelihood, unweighted

_FORMER_ATTRIBUTES = {"_slabs": "_row_blocks", "_misfits": "_data_terms"}  # in pickles of the first release


class DataTerm:
    """The negative log-likelihood of some rows of y, entry by entry."""

    def __init__(self, likelihood: Any, y: Tensor, rows: slice = slice(None)) -> None:
        self.likelihood = likelihood = _on_rows(likelihood, rows, y)
        self.y = y[..., rows].detach()
        self.logistic = type(likelihood) is likelihoods.Logistic and not likelihood.named_values()
        self._has_grad = offers(likelihood, "grad")
        self._has_energy = offers(likelihood, "energy")

    def slope(self, z: Tensor) -> Tensor:
        """The derivative at z."""
        if self.logistic:
            return z.sigmoid().sub_(self.y)
        if self._has_grad:
            return self.likelihood.grad(z, self.y)
        return value_and_gradient(lambda point: self.likelihood.energy(point, self.y), z)[1]

    def energy(self, z: Tensor) -> Tensor:
        """The value at z; zero if the likelihood has none."""
        return self.likelihood.energy(z, self.y) if self._has_energy else torch.zeros_like(z)

    def local_curvature(self, z: Tensor, slope: Tensor) -> Tensor:
        """About the second derivative at z, where the derivative is ``slope``."""
        if self.logistic:
            return (miss := slope.abs()) * (1 - miss)
        plain = unweighted(self.likelihood)
        if type(plain) not in (likelihoods.Logistic, likelihoods.Probit):
            return self.curvature()
        return plain.fisher(z) * (1 if plain is self.likelihood else self.likelihood.sample_weight)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        """The u that minimises step·energy(u) + ½(u − z)², for each row."""
        return self.likelihood.prox(z, self.y, step)

    def curvature(self) -> Tensor:
        """For each row, a bound on the second derivative or else a typical value."""
        known = next((name for name in ("lipschitz", "stiffness") if offers(self.likelihood, name)), None)
        value = 1.0 if known is None else getattr(self.likelihood, known)(self.y)
        return like(value, self.y).expand_as(self.y)


def _on_rows(likelihood: Any, rows: slice, y: Tensor) -> Any:
    """``likelihood`` with the part of its values that belongs to ``rows``, as constants like ``y``."""
    if not isinstance(likelihood, Parametrized) or not (values := likelihood.named_values()):
        return likelihood
    changes: dict[str, Any] = {
        name: like(value if name in likelihood.fixed_values else rows_of(value, rows), y).detach()
        for name, value in values.items()
    }
    if isinstance(likelihood, WeightedLikelihood):
        changes["likelihood"] = _on_rows(likelihood.likelihood, rows, y)
    return likelihood.replace(**changes)


def rows_of(value: Tensor, rows: slice) -> Tensor:
    """That part of a value which broadcasts along its last axis."""
    return value[..., rows] if value.ndim and value.shape[-1] > 1 else value


class RowOptimizer(ProximalOptimizer, ABC):
    """Minimises the mean of −log p(yᵢ | hᵢᵀx) over the rows hᵢ of a matrix, plus g.

    x is the parameters, flattened and joined in order; for an intercept, give the matrix a column of ones. A step takes
    one batch of consecutive rows, and reads no ``.grad``. A parameter that does not require a gradient stays fixed.
    The first group's ``lr`` is the method's.
    """

    _objection_to_shards = "it joins all parameters into one vector"

    def __init__(
        self,
        params: Params,
        defaults: Group,
        matrix: Any,
        y: Any,
        likelihood: Any,
        batch_size: int,
        reduction: str,
        generator: torch.Generator | None,
    ) -> None:
        self.generator = own_generator(generator)
        self._row_blocks = list[RowBlock]()
        super().__init__(params, defaults)
        if not any(param.requires_grad for param in self._params()):
            raise ValueError("params must include one with requires_grad=True, as the others stay fixed")
        with own_arithmetic():
            x = self._joined()
            operator, y = read_rows(matrix, y, likelihood, x)
            self._row_blocks = split_rows(operator, -(-len(y) // checks.count("batch_size", batch_size)), x)
            self._data_terms = [DataTerm(likelihood, y, block.rows) for block in self._row_blocks]
        self.likelihood = likelihood
        self.num_rows = len(y)
        self.num_batches = len(self._row_blocks)
        self._scale = 1 / len(y) if checks.one_of("reduction", reduction, ("mean", "sum")) == "mean" else 1.0

    def add_param_group(self, param_group: Group) -> None:
        if self._row_blocks:
            raise ValueError("the parameters are the columns of the matrix, so no group can be added later")
        super().add_param_group(param_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        first = self.param_groups[0]
        kinds = {(param.dtype, param.device) for param in self._params()}
        if len(kinds) > 1 or any(dtype not in (torch.float32, torch.float64) for dtype, _ in kinds):
            raise ValueError("params must all be float32 or all float64, on one device")
        if float(group["lr"]) != float(first["lr"]):
            raise ValueError(
                f"lr must be the same in all groups of {type(self).__name__}, as the rows tie them"
            )

    def _step(self, closure: Closure | None) -> None:
        if (lr := float(self.param_groups[0]["lr"])) != 0:
            with own_arithmetic():
                self._advance(lr)

    @abstractmethod
    def _advance(self, lr: float) -> None:
        """Take one step, on the rows of :meth:`_next_batch`."""

    def _update(self, group: Group, params: list[Tensor], grads: list[Tensor], lr: float) -> None:
        raise NotImplementedError("these methods move all groups together")

    def _next_batch(self) -> int:
        """Each epoch visits all batches, in a new order."""
        waiting = self.shared["waiting"] = self.shared.get("waiting") or shuffled(
            self.num_batches, self.generator
        )
        return waiting.pop()

    def _joined(self) -> Tensor:
        return torch.cat([param.flatten() for param in self._params()])

    def _parts(self, vector: Tensor) -> list[tuple[Group, Tensor, Tensor]]:
        """Each parameter with its group, and its part of ``vector`` as a view."""
        members = [(group, param) for group in self.param_groups for param in group["params"]]
        parts = vector.split([param.numel() for _, param in members], -1)
        return [
            (group, param, part.view(*part.shape[:-1], *param.shape) if param.ndim else part[..., 0])
            for (group, param), part in zip(members, parts, strict=True)
        ]

    def _assign_prox(self, vector: Tensor, step: float) -> Tensor:
        """Set the parameters to the prox of ``vector``, and return them joined."""
        for group, param, part in self._parts(vector):
            if param.requires_grad:
                param.copy_(part)
                self._prox(group, [param], step)
        return self._joined()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({_FORMER_ATTRIBUTES.get(name, name): value for name, value in state.items()})

    def _layout(self) -> str:
        return f"{super()._layout()} with {self.num_rows} rows in {self.num_batches} batches"


def read_rows(matrix: Any, y: Any, likelihood: Any, x: Tensor) -> tuple[Matrix, Tensor]:
    """The user's data, checked, with y in canonical form and like ``x``."""
    operator = matrix if isinstance(matrix, Matrix) else Matrix(matrix)
    y = Model(operator, likelihood)(y).y
    if y.ndim != 1 or operator.matrix.ndim > 2 or y.is_complex() or operator.matrix.is_complex():
        raise ValueError(
            "matrix and y must be real and hold one problem, of shapes (rows, columns) and (rows,)"
        )
    if operator.input_shape != x.shape:
        raise ValueError(
            f"matrix has {operator.input_shape[0]} columns, but params have {len(x)} entries; "
            "an intercept needs a column of ones"
        )
    if getattr(likelihood, "hyperpriors", None):
        raise ValueError("likelihood must have known values, but one is given as a distribution")
    return operator, like(y, x)


__getattr__ = former_names(__name__)
