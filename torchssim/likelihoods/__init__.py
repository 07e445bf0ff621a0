"""Likelihoods: how each observed entry y depends on its entry z of Ax."""

from .base import Likelihood
from .binary import Logistic, Probit
from .gaussian import Gaussian
from .laplace import Laplace
from .poisson import Poisson
from .quantized import Quantized

__all__ = ["Gaussian", "Laplace", "Likelihood", "Logistic", "Poisson", "Probit", "Quantized"]
