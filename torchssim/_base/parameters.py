"""How a module stores the values that describe it."""

import copy
import math
from collections.abc import Callable
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from . import checks, distributions, supports
from .devices import is_float64_refusal
from .tensors import like, real_dtype

Domain = Literal["any", "extended", "positive", "non-negative", "probability"]
BOUNDED = ("positive", "non-negative", "probability")


def to_free(value: Tensor, domain: Domain) -> Tensor:
    """``value`` on a scale without bounds."""
    if domain not in BOUNDED:
        return value
    return value.logit() if domain == "probability" else value.log()


def from_free(free: Any, domain: Domain) -> Tensor:
    """The inverse of :func:`to_free`."""
    if domain not in BOUNDED:
        return free
    return free.sigmoid() if domain == "probability" else free.exp()


class Parametrized(nn.Module):
    """A module whose values are fixed, learned, or the output of another network.

    A number or tensor becomes a buffer, through which gradients still pass; an ``nn.Parameter`` is
    learned as it is. With ``learnable=True``, a value that must stay positive is learned as its
    logarithm, under the key ``log_<name>`` (a probability, as ``logit_<name>``), and the attribute ``<name>``
    still gives the value. A ``Distribution`` makes the value unknown, with that hyperprior; the attribute
    then gives a typical value.
    """

    fixed_values: tuple[str, ...] = ()
    """The values that describe its structure: they need not broadcast against x, and are not trained."""
    has_components = False
    """Whether the other values have a last axis of mixture components."""
    _children_keep_their_kind = False  # whether foreign submodules too stay real or complex under .to(dtype)

    def __init__(self) -> None:
        super().__init__()
        self._logarithmic: tuple[str, ...] = ()
        self._domains: dict[str, Domain] = {}
        self.hyperpriors: dict[str, Distribution] = {}

    def register_value(self, name: str, value: Any, domain: Domain = "any", learnable: bool = False) -> None:
        """Check ``value`` and store it. The ``"extended"`` domain admits ±infinity."""
        unknown = isinstance(value, Distribution)
        if unknown:
            _check_hyperprior(name, value, domain)
        tensor = supports.typical(value) if unknown else checks.as_floating(name, value)
        _check_domain(name, tensor, domain)
        self._domains = self._domains | {name: domain}
        self._forget(name)
        if unknown:
            self.hyperpriors[name] = value
            self.register_buffer(name, tensor)
        elif isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        elif not learnable:
            self.register_buffer(name, tensor)
        else:
            tensor = tensor.detach().clone()
            if domain in BOUNDED:
                checks.require(name, tensor, tensor > 0, "positive to be learnable")
                self._logarithmic += (name,)
                name = self._free_key(name)
                tensor = to_free(tensor, domain)
            if isinstance(value, int | float):
                tensor = tensor.to(torch.get_default_dtype())
            self.register_parameter(name, nn.Parameter(tensor))

    def check_parameters(self) -> None:
        """Raise if training has moved a value out of its domain."""
        for name, domain in self._domains.items():
            if name in self._parameters or name in self._logarithmic:
                try:
                    _check_domain(name, getattr(self, name).detach(), domain)
                except ValueError as error:
                    hint = (
                        "; learnable=True keeps it so" if name in self._parameters and domain != "any" else ""
                    )
                    raise ValueError(f"{type(self).__name__}'s {error}{hint}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        """Assigning to a value checks it. A learned value that is given a constant stays learned."""
        if name not in self.__dict__.get("_domains", ()):
            super().__setattr__(name, value)
            return
        if isinstance(value, Distribution):
            self.register_value(name, value, self._domains[name])
            return
        tensor = checks.as_floating(name, value)
        logarithmic = name in self._logarithmic
        parameter = self._parameters.get(self._free_key(name) if logarithmic else name)
        if parameter is None or tensor.requires_grad or isinstance(tensor, nn.Parameter):
            self.register_value(name, tensor, self._domains[name])
            return
        domain = self._domains[name]
        _check_domain(name, tensor, "positive" if logarithmic and domain == "non-negative" else domain)
        if not checks.broadcasts_to(tensor.shape, parameter.shape):
            raise ValueError(
                f"{name} is learned with shape {tuple(parameter.shape)}, got {tuple(tensor.shape)}"
            )
        with torch.no_grad():
            parameter.copy_(to_free(tensor, domain) if logarithmic else tensor)

    def _free_key(self, name: str) -> str:
        return f"logit_{name}" if self._domains[name] == "probability" else f"log_{name}"

    def _forget(self, name: str) -> None:
        for table in (self._parameters, self._buffers):
            table.pop(name, None)
        self._parameters.pop(self._free_key(name), None)
        self.hyperpriors = {other: prior for other, prior in self.hyperpriors.items() if other != name}
        self._logarithmic = tuple(other for other in self._logarithmic if other != name)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``.to(dtype)`` changes the precision of values, and leaves each real or complex as it is.

        Numbers are stored in float64, so on the way to a device that lacks it they are rounded to float32.
        """

        def convert(tensor: Tensor) -> Tensor:
            try:
                goal = fn(tensor.real.new_empty(0))
            except TypeError as error:
                if not is_float64_refusal(error) or real_dtype(tensor) != torch.float64:
                    raise
                return convert(tensor.to(torch.complex64 if tensor.is_complex() else torch.float32))
            if goal.is_complex() == tensor.is_complex():
                return fn(tensor)
            if goal.is_complex():
                return like(tensor, goal)
            if goal.dtype in (torch.float32, torch.float64):
                return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())))
            return tensor.to(goal.device)

        for child in self.children() if recurse else ():
            child._apply(convert if self._children_keep_their_kind else fn)
        self.hyperpriors = {name: distributions.convert(p, convert) for name, p in self.hyperpriors.items()}
        return super()._apply(convert, recurse=False)

    def __copy__(self) -> Self:
        """This is faster than the way through ``__getstate__``, and ``torch.compile`` can follow it."""
        clone = object.__new__(type(self))
        clone.__dict__.update(self.__dict__)
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A value that another network has computed is copied as a constant."""
        for value in self._buffers.values():
            if value is not None and not value.is_leaf:
                memo.setdefault(id(value), value.detach().clone())
        clone = memo[id(self)] = object.__new__(type(self))
        clone.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return clone

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A fixed value takes on the batch axes that it was saved with."""
        for name in self._domains.keys() & self._buffers.keys():
            own = getattr(self, name)
            saved = state_dict.get(prefix + name)
            if (
                isinstance(saved, Tensor)
                and saved.ndim > own.ndim
                and saved.shape[saved.ndim - own.ndim :] == own.shape
            ):
                self._buffers[name] = own.new_empty(saved.shape)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __getattr__(self, name: str) -> Any:
        if name in (
            buffers := self.__dict__.get("_buffers", ())
        ):  # the usual case, without torch's longer search
            return buffers[name]
        if name in self.__dict__.get("_logarithmic", ()):
            return from_free(super().__getattr__(self._free_key(name)), self._domains[name])
        return super().__getattr__(name)

    def replace(self, **changes: Any) -> Self:
        """Exchange some values or submodules, without checking them.

        Returns:
            A shallow copy, which shares everything else with this module.
        """
        clone = self.__copy__()
        for table in ("_parameters", "_buffers", "_modules"):
            clone.__dict__[table] = dict(self.__dict__[table])
        for name, value in changes.items():
            if name in self._domains:
                clone._forget(name)
                clone._buffers[name] = value
            else:
                setattr(clone, name, value)
        return clone

    def describe_parameters(self) -> dict[str, tuple[str, Domain]]:
        """Say what each stored parameter stands for.

        Returns:
            ``{key: (name, domain)}``, where ``key`` is the value's name in ``named_parameters`` if it is learned.
        """
        return {
            self._free_key(name) if name in self._logarithmic else name: (name, domain)
            for name, domain in self._domains.items()
        }

    def named_values(self) -> dict[str, Tensor]:
        """Collect this module's own values, without those of its submodules.

        Returns:
            The tensors, by the names of the constructor's arguments.
        """
        return {name: getattr(self, name) for name in self._domains}

    def _value_shapes(self) -> dict[str, torch.Size]:
        """The shapes with which this module's own values broadcast against its input."""
        shapes = {}
        for name in self._domains:
            if name not in self.fixed_values:
                shape = getattr(self, self._free_key(name) if name in self._logarithmic else name).shape
                shapes[name] = shape[:-1] if self.has_components else shape
        return shapes

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={self.hyperpriors.get(name) or _brief(value)}"
            for name, value in self.named_values().items()
        )


def parameters_of(part: object) -> list[Tensor]:
    """Those of a prior or a likelihood, which need not be a module."""
    return list(part.parameters()) if isinstance(part, nn.Module) else []


def _check_hyperprior(name: str, hyperprior: Distribution, domain: Domain) -> None:
    support = supports.support_of(hyperprior)
    kind = type(hyperprior).__name__
    if support.is_discrete:
        raise ValueError(f"{name} must have a continuous hyperprior, got {kind}")
    lowest = torch.as_tensor(getattr(getattr(support, "base_constraint", support), "lower_bound", -math.inf))
    if domain in BOUNDED and checks.readable(lowest) and (lowest < 0).any():
        raise ValueError(f"{name} cannot be negative, but its hyperprior, {kind}, admits negative values")


def _check_domain(name: str, tensor: Tensor, domain: Domain) -> None:
    if domain != "any" and tensor.is_complex():
        raise ValueError(f"{name} must be real, got a complex value")
    if domain == "extended":
        checks.require(name, tensor, ~tensor.isnan(), "a number")
        return
    checks.finite(name, tensor)
    if domain == "probability":
        checks.require(name, tensor, (tensor > 0) & (tensor < 1), "strictly between 0 and 1")
    elif domain != "any":
        checks.require(name, tensor, tensor > 0 if domain == "positive" else tensor >= 0, domain)


def _brief(value: Tensor) -> str:
    if value.numel() == 1 and checks.readable(value):
        return f"{value.item():.4g}"
    return f"<{'×'.join(map(str, value.shape))}>"
