"""How a module stores the values that describe it."""

import copy
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from . import checks

Domain = Literal["any", "extended", "positive", "non-negative"]


class Parametrized(nn.Module):
    """A module whose values are fixed, learned, or the output of another network.

    A number or tensor becomes a buffer, through which gradients still pass; an ``nn.Parameter`` is
    learned as it is. With ``learnable=True``, a value that must stay positive is learned as its
    logarithm, under the key ``log_<name>``, and the attribute ``<name>`` still gives the value.
    """

    def __init__(self) -> None:
        super().__init__()
        self._logarithmic: tuple[str, ...] = ()
        self._value_names: tuple[str, ...] = ()

    def register_value(self, name: str, value: Any, domain: Domain = "any", learnable: bool = False) -> None:
        """Check ``value`` and store it. The ``"extended"`` domain admits ±infinity."""
        tensor = checks.as_floating(name, value)
        _check_domain(name, tensor, domain)
        self._value_names += (name,)
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        elif not learnable:
            self.register_buffer(name, tensor)
        else:
            tensor = tensor.detach().clone()
            if domain in ("positive", "non-negative"):
                checks.require(name, tensor, tensor > 0, "positive to be learnable")
                self._logarithmic += (name,)
                name, tensor = f"log_{name}", tensor.log()
            if isinstance(value, int | float):
                tensor = tensor.to(torch.get_default_dtype())
            self.register_parameter(name, nn.Parameter(tensor))

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("_logarithmic", ()):
            return self._parameters[f"log_{name}"].exp()  # type: ignore[union-attr]
        return super().__getattr__(name)

    def replace(self, **changes: Any) -> Self:
        """A shallow copy with some values or submodules exchanged, unchecked. The rest is shared."""
        clone = copy.copy(self)
        for table in ("_parameters", "_buffers", "_modules"):
            clone.__dict__[table] = dict(self.__dict__[table])
        for name, value in changes.items():
            if name in self._value_names:
                clone._parameters.pop(name, None)
                clone._parameters.pop(f"log_{name}", None)
                clone._logarithmic = tuple(other for other in clone._logarithmic if other != name)
                clone._buffers[name] = value
            else:
                setattr(clone, name, value)
        return clone

    def named_values(self) -> dict[str, Tensor]:
        """This module's own values, by the names of their arguments."""
        return {name: getattr(self, name) for name in self._value_names}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={_brief(value)}" for name, value in self.named_values().items())


def _check_domain(name: str, tensor: Tensor, domain: Domain) -> None:
    if domain != "any" and tensor.is_complex():
        raise ValueError(f"{name} must be real, got a complex value")
    if domain == "extended":
        checks.require(name, tensor, ~tensor.isnan(), "a number")
        return
    checks.finite(name, tensor)
    if domain != "any":
        checks.require(name, tensor, tensor > 0 if domain == "positive" else tensor >= 0, domain)


def _brief(value: Tensor) -> str:
    if value.numel() == 1 and checks.readable(value):
        return f"{value.item():.4g}"
    return f"<{'×'.join(map(str, value.shape))}>"
