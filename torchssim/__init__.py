"""Differentiable Bayesian inference for signal processing.

Describe a problem once as a :class:`Model`, solve its posterior with a sampler or a layer, and
backpropagate through the answer.
"""

from . import callbacks, diagnostics, estimation, io, layers, likelihoods, operators, optim, priors, samplers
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
    "io",
    "layers",
    "likelihoods",
    "operators",
    "optim",
    "priors",
    "samplers",
]
