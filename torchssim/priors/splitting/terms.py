"""A summand h(Kx) of an objective, in the one form that every engine works with."""

import functools
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from ..._base.autodiff import require_differentiable, value_and_gradient
from ..._base.devices import wide_dtype, widen
from ..._base.parameters import Parametrized
from ..._base.tensors import event_max, event_sum, flatten, like, num_components, spread, unflatten
from ..._base.tracing import cached_property, constant_in_graph
from ...operators.base import Operator
from ...operators.gram import DiagonalGram, Gram
from ..base import ClosedForm


def offers(function: object, method: str) -> bool:
    """Whether a prior or likelihood has ``method``. An attribute ``has_<method> = False`` withdraws it."""
    return callable(getattr(function, method, None)) and getattr(function, f"has_{method}", True)


def batched(prior: object, method: str, ndim: int) -> Callable[..., Tensor]:
    """A method of ``prior`` for problems of ``ndim`` axes, even if it was written for a single one."""
    function = getattr(prior, method)
    if method not in getattr(prior, "__dict__", ()) and isinstance(
        getattr(type(prior), method, None), FunctionType
    ):
        takes_batches = _method_takes_batches(type(prior), method)
    else:
        takes_batches = "event_ndim" in inspect.signature(function).parameters
    return (
        functools.partial(function, event_ndim=ndim) if takes_batches else _PerProblem(function, method, ndim)
    )


@constant_in_graph
def _method_takes_batches(kind: type, method: str) -> bool:
    return "event_ndim" in _signature(getattr(kind, method)).parameters


_signature = functools.lru_cache(maxsize=256)(inspect.signature)  # reading one takes as long as a small layer


class _PerProblem:
    """Adds batch axes with ``vmap``, or with a loop for code that it cannot trace, such as NumPy's."""

    def __init__(self, function: Callable[..., Any], method: str, ndim: int) -> None:
        self.function = function
        self.method = method
        self.ndim = ndim

    def __call__(self, x: Tensor, *steps: Tensor) -> Tensor:
        batch = x.shape[: x.ndim - self.ndim]
        problems = x.reshape(-1, *x.shape[len(batch) :])
        if self.method in ("lipschitz", "stiffness"):
            return like(self.function(problems[0]), x)
        arguments = [problems, *(step.expand(*batch, *(1,) * self.ndim).reshape(-1) for step in steps)]
        try:
            results = torch.vmap(self.function)(*arguments)
        except (RuntimeError, TypeError):
            results = torch.stack([self.function(*single) for single in zip(*arguments, strict=True)])
        if self.method in ("energy", "log_normalizer"):
            return results.reshape(*batch, -1).sum(-1)
        return results.reshape(x.shape)


class Term:
    """h(Kx) for a prior h, on inputs like ``x``, whose last ``ndim`` axes are one problem.

    ``energy``, ``grad`` and ``prox`` work on z = Kx. Steps and bounds are per problem. The cached
    properties are for setting a run up, not for use inside its iteration.
    """

    def __init__(self, function: Any, operator: Operator | None, x: Tensor, ndim: int) -> None:
        # The backward pass of a checkpoint must see these values, whatever is assigned to the module meanwhile.
        self.function = function = function.replace() if isinstance(function, Parametrized) else function
        self.name = type(function).__name__
        self.operator = None if operator is None else operator.prepared(x)
        self.input_ndim = ndim
        self.ndim = ndim if operator is None else len(operator.output_shape)
        self.is_constraint = getattr(function, "is_constraint", False)
        self._example = x
        self.direct = operator is None or (operator.unitary and self.zero.is_complex() == x.is_complex())
        """Whether the prox of h gives that of h∘K."""
        self.isometric = operator is None or operator.isometric
        self._methods = {
            method: self._bind(method)
            for method in ("energy", "grad", "prox", "lipschitz", "stiffness")
            if offers(function, method)
        }
        self.has_energy, self.has_prox = "energy" in self._methods, "prox" in self._methods
        self.has_grad = self.has_energy or "grad" in self._methods
        self.has_scale = "lipschitz" in self._methods or "stiffness" in self._methods
        self.smooth = self.has_grad and ("lipschitz" in self._methods or not self.has_prox)
        if not (self.has_grad or self.has_prox or offers(function, "moments")):
            raise ValueError(f"{self.name} must have one of the methods energy, grad, prox and moments")
        if self.smooth and "grad" not in self._methods and not getattr(function, "has_atoms", False):
            require_differentiable(f"the energy of {self.name}", self._methods["energy"], self.zero)

    def _bind(self, method: str) -> Callable[..., Tensor]:
        if method == "energy" and getattr(type(self.function), method, None) is ClosedForm.energy:
            return self._precise_energy
        return batched(self.function, method, self.ndim)

    def _precise_energy(self, z: Tensor) -> Tensor:
        return event_sum(self.function._summands(z, self.ndim), self.ndim, wide_dtype(z))

    def apply(self, x: Tensor) -> Tensor:
        """Kx."""
        return x if self.operator is None else self.operator.forward(x)

    def adjoint(self, z: Tensor) -> Tensor:
        """Kᵀz, which is real if x is."""
        x = z if self.operator is None else self.operator.adjoint(z)
        return x if self._example.is_complex() else x.real

    def energy(self, z: Tensor) -> Tensor:
        """h(z) in float64: in float32, the difference of two large energies is lost."""
        return widen(self._methods["energy"](z))

    def grad(self, z: Tensor) -> Tensor:
        """∇h(z), or a subgradient."""
        if "grad" in self._methods:
            return self._methods["grad"](z)
        return value_and_gradient(self._methods["energy"], z)[1]

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        """The prox of step·h."""
        return self._methods["prox"](z, spread(step, self.ndim))

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of h(Kx) in x."""
        return self.adjoint(self.grad(self.apply(x)))

    def direct_prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox of step·h(K·), for a ``direct`` term."""
        return self.adjoint(self.prox(self.apply(x), step))

    def rows(self) -> Tensor:
        """Kᵀ as a real matrix over the flat entries, ``(*batch, inputs, outputs)``."""
        x = self._example
        batch_ndim = x.ndim - self.input_ndim
        event = x.shape[x.ndim - self.input_ndim :]
        size = event.numel() * num_components(x)
        units = torch.eye(size, dtype=x.real.dtype, device=x.device).reshape(size, *(1,) * batch_ndim, size)
        return flatten(self.apply(unflatten(units, event, x.is_complex())), 1 + batch_ndim).movedim(0, -2)

    def ascend(self, dual: Tensor, x: Tensor, step: Tensor) -> Tensor:
        """One proximal ascent step at ``x`` on the dual variable, which is stored in units of z.

        The dual itself is ``dual / step``, a subgradient of h.
        """
        shifted = dual + self.apply(x)
        return shifted - self.prox(shifted, step)

    @cached_property
    def zero(self) -> Tensor:
        """A z of zeros."""
        return torch.zeros_like(self.apply(self._example), memory_format=torch.contiguous_format)

    @cached_property
    def gram(self) -> Gram:
        """KᵀK."""
        x = self._example
        if self.operator is None:
            return DiagonalGram(like(1.0, x), tuple(x.shape[x.ndim - self.ndim :]))
        return self.operator.gram(x)

    @cached_property
    def norm_square(self) -> Tensor:
        """‖K‖²; 1 for a K of zeros, where any bound holds."""
        largest = self.gram.largest()
        return torch.where(largest > 0, largest, 1)

    @cached_property
    def lipschitz(self) -> Tensor | None:
        """A bound on the curvature of h, if it has one."""
        return self._bound("lipschitz")

    @cached_property
    def stiffness(self) -> Tensor:
        """About 1 / variance of an entry of z under h alone; 0 if unknown."""
        known = self._bound("stiffness") if "stiffness" in self._methods else self.lipschitz
        return like(0.0, self._example) if known is None else known

    def _bound(self, method: str) -> Tensor | None:
        if method not in self._methods:
            return None
        return event_max(like(self._methods[method](self.zero), self._example), self.ndim)
