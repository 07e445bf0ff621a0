"""The width of a Gaussian, which the prior and the likelihood both let users give in two ways."""

from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from . import checks
from .parameters import Parametrized
from .tensors import Value


class GaussianScale(Parametrized):
    """Stores ``std`` or ``precision``, whichever was given, and derives the other."""

    std: Tensor
    precision: Tensor

    def register_scale(self, std: Value | None, precision: Value | None, learnable: bool) -> None:
        """Store one of the two; with neither, std is 1."""
        if std is not None and precision is not None:
            raise ValueError("give std or precision, not both")
        if precision is None:
            self.register_value("std", 1.0 if std is None else std, "positive", learnable)
        else:
            self.register_value("precision", precision, "positive", learnable)

    def __getattr__(self, name: str) -> Any:
        stored = self.__dict__.get("_domains", ())
        if name == "precision" and "std" in stored:
            return self.std.square().reciprocal()
        if name == "std" and "precision" in stored:
            return self.precision.rsqrt()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        stored = self.__dict__.get("_domains", ())
        if name in ("std", "precision") and name not in stored and {"std", "precision"} & set(stored):
            if isinstance(value, Distribution):
                raise ValueError(f"a hyperprior on {name} must be given to the constructor")
            value = checks.as_floating(name, value)
            checks.require(name, value, value > 0, "positive")
            name, value = ("precision", value**-2) if name == "std" else ("std", value.rsqrt())
        super().__setattr__(name, value)
