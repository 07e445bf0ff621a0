"""Differentiable Bayesian inference for signal processing.

Describe a problem once as a :class:`Model`, solve its posterior with a sampler or a layer, and
backpropagate through the answer.
"""

import importlib
from types import ModuleType

from . import (
    callbacks,
    diagnostics,
    estimation,
    filters,
    graphs,
    io,
    layers,
    likelihoods,
    operators,
    optim,
    priors,
    samplers,
)
from ._base.engine import ConvergenceWarning
from .model import Model, PointEstimate, Posterior

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Model",
    "PointEstimate",
    "Posterior",
    "callbacks",
    "diagnostics",
    "estimation",
    "filters",
    "graphs",
    "io",
    "layers",
    "likelihoods",
    "operators",
    "optim",
    "priors",
    "samplers",
]


def __getattr__(name: str) -> ModuleType:
    """``torchssim.training`` loads at its first use, as Lightning takes seconds to import."""
    if name == "training":
        return importlib.import_module(".training", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
