"""Priors: p(x) ∝ exp(−g(x)), for an energy g that doubles as a regularizer."""

from .._base.moved import former_names
from .alphabet import FiniteAlphabet
from .base import Prior
from .bernoulli_gaussian import BernoulliGaussian
from .composite import OnOperator, Sum
from .constraints import Box, L1Ball, NonNegative
from .gaussian import Gaussian
from .huber import Huber
from .learned_denoiser import LearnedDenoiser
from .mixture import GaussianMixture
from .nuclear import NuclearNorm
from .plug_and_play import PlugAndPlay
from .potts import Potts
from .scalar_density import ScalarDensity
from .sparsity import L1, ElasticNet, GroupL1
from .total_variation import TotalVariation

__all__ = [
    "L1",
    "BernoulliGaussian",
    "Box",
    "ElasticNet",
    "FiniteAlphabet",
    "Gaussian",
    "GaussianMixture",
    "GroupL1",
    "Huber",
    "L1Ball",
    "LearnedDenoiser",
    "NonNegative",
    "NuclearNorm",
    "OnOperator",
    "PlugAndPlay",
    "Potts",
    "Prior",
    "ScalarDensity",
    "Sum",
    "TotalVariation",
]

__getattr__ = former_names(__name__)
