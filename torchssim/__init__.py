"""Differentiable Bayesian inference for signal processing.

Describe a problem once as a :class:`Model`, solve its posterior with a sampler or a layer, and
backpropagate through the answer.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ._base.engine import ConvergenceWarning, Engine
from ._base.engine import recommend_from as _recommend_from
from ._base.moved import former_names
from .model import Model, PointEstimate, Posterior

if TYPE_CHECKING:
    from . import (
        callbacks,
        checks,
        constraints,
        diagnostics,
        estimation,
        filters,
        graphs,
        imaging,
        io,
        layers,
        likelihoods,
        networks,
        operators,
        optim,
        priors,
        samplers,
    )
    from . import training as training

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Engine",
    "Model",
    "PointEstimate",
    "Posterior",
    "callbacks",
    "checks",
    "constraints",
    "diagnostics",
    "estimation",
    "filters",
    "graphs",
    "imaging",
    "io",
    "layers",
    "likelihoods",
    "networks",
    "operators",
    "optim",
    "priors",
    "samplers",
]


def _solver_families() -> tuple[ModuleType, ...]:
    from . import layers, samplers

    return samplers, layers


_recommend_from(_solver_families)


def __getattr__(name: str) -> ModuleType:
    """A package loads at its first use. ``training`` is left out of ``__all__``, as Lightning takes seconds."""
    if name in __all__ or name == "training":
        return importlib.import_module(f".{name}", __name__)
    return former_names(__name__)(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "training"})
