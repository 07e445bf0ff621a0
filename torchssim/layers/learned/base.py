"""What the learned layers share."""

import copy
from abc import ABC
from typing import Any

import torch
from torch import Tensor, nn

from ..._base import checks
from ..._base.parameters import BOUNDED, Parametrized, parameters_of
from ..._base.tensors import abs_square, like
from ...model import Model, objective_of
from ...model.objective import Objective
from ...operators import Operator
from ...priors import PlugAndPlay
from ..amp.system import blank_objective
from ..base import Layer, Result
from ..messages.dense import matrix_of, times

_MAX_WEIGHTS = 2**27
_TYPICAL_WEIGHT = 3.0


class LearnedLayer(Layer[Result], ABC):
    """A layer with weights for each of its ``depth`` iterations. Lowering ``num_layers`` runs the first ones only."""

    handles = frozenset({"atoms", "messages"})
    needs_model = True
    remedy = "Lower the learning rate, or train layer by layer"

    def __init__(
        self, model: Model, num_layers: int, tied: bool, gradient: str, progress: bool | None
    ) -> None:
        super().__init__(
            num_layers,
            gradient=checks.one_of("gradient", gradient, ("unroll", "checkpoint")),
            progress=progress,
        )
        if not isinstance(model, Model):
            raise ValueError(
                f"model must be the Model that gives the first weights, got {type(model).__name__}"
            )
        self.depth = self.num_layers
        self.tied = bool(tied)
        self._shapes = model.operator.input_shape, model.operator.output_shape

    def _blank(self, model: Model) -> Objective:
        with torch.no_grad():
            objective = blank_objective(model)
        self._check_pairing(objective)
        if objective.batch_shape:
            raise ValueError("model must have one operator for all problems, as the weights are shared")
        return objective

    def _objective(self, problem: Any) -> Objective:
        objective = objective_of(problem)
        shapes = problem.operator.input_shape, problem.operator.output_shape
        if shapes != self._shapes:
            raise ValueError(f"the weights are for an operator {self._shapes}, but the problem's is {shapes}")
        if self.num_layers > self.depth:
            raise ValueError(f"num_layers is {self.num_layers}, but there are weights for only {self.depth}")
        self._check_pairing(objective)
        return objective

    def _unread_parameters(self, problem: Any) -> list[Tensor]:
        """It has weights of its own in place of the problem's, and may run fewer layers than it has weights for."""
        own = list(self.parameters()) if self.num_layers < self.depth else []
        return [*own, *parameters_of(problem.likelihood), *parameters_of(problem.prior)]

    def _per_layer(self, value: Tensor) -> nn.Parameter:
        return nn.Parameter(value.detach().expand(self.depth).clone())

    def _copies(self, module: Any) -> nn.ModuleList:
        return nn.ModuleList(copy.deepcopy(module) for _ in range(1 if self.tied else self.depth))

    def _own(self, copies: nn.ModuleList, layer: int) -> Any:
        return copies[0 if self.tied else layer]


class BackProjection(nn.Module):
    """A matrix that starts as gain·Aᵀ. It is stored on a scale that suits the learning rate of a logarithm."""

    unit: Tensor

    def __init__(self, objective: Objective, gain: Tensor) -> None:
        super().__init__()
        size = objective.zero.numel() * objective.data.zero.numel()
        if size > _MAX_WEIGHTS:
            raise ValueError(
                f"model is too large: a learned matrix would have {size} entries. Use LearnedVAMP"
            )
        matrix = (gain * matrix_of(objective.data, objective.zero).mH).detach().resolve_conj()
        self.register_buffer("unit", abs_square(matrix).mean().sqrt() / _TYPICAL_WEIGHT)
        # Complex entries are pairs of real ones, which .double() and every optimizer can treat.
        self.is_complex = matrix.is_complex()
        weight = (matrix / self.unit).contiguous()
        self.weight = nn.Parameter(torch.view_as_real(weight).clone() if self.is_complex else weight)

    def matrix(self, x: Tensor) -> Tensor:
        """In the precision of ``x``."""
        scaled = like(self.unit * self.weight, x)
        return torch.view_as_complex(scaled) if self.is_complex else scaled


def back_project(matrix: Tensor, residual: Tensor, x: Tensor) -> Tensor:
    """The product, which is real if ``x`` is."""
    product = times(matrix, residual)
    return product if x.is_complex() else product.real


def trainable(part: Any, example: Tensor) -> nn.Module:
    """A copy of a prior or likelihood whose values are parameters."""
    if not isinstance(part, nn.Module):
        raise ValueError(f"{type(part).__name__} must be an nn.Module to be learned")
    part = copy.deepcopy(part)
    for module in part.modules():
        if not isinstance(module, Parametrized) or isinstance(module, Operator | PlugAndPlay):
            continue
        for name, domain in module.describe_parameters().values():
            value = getattr(module, name).detach()
            at_bound = domain in BOUNDED and checks.readable(value) and not value.all()
            if name not in module.fixed_values and domain != "extended" and not at_bound:
                module.register_value(name, like(value, example), domain, True)
    return part
