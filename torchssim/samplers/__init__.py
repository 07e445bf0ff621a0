"""Markov chain Monte Carlo: many chains and problems at once, with gradients."""

from .base import Sampler
from .checkpoint import Checkpoint
from .cholesky import Cholesky
from .chromatic import ChromaticGibbs, DiscreteDraws
from .circulant import Circulant
from .draws import Draws
from .exchange import Exchange
from .gibbs.block import Block
from .gibbs.collapsed import PartiallyCollapsedGibbs
from .gibbs.sampler import Gibbs
from .hmc import HMC
from .intractable import Intractable
from .mala import MALA
from .manifold_hmc import ManifoldHMC
from .manifold_mala import ManifoldMALA
from .metropolis_hastings import MetropolisHastings
from .myula import MYULA
from .nuts import NUTS
from .perturbation import PerturbationOptimization
from .proximal_hmc import ProximalHMC
from .proximal_mala import ProximalMALA
from .proximal_ula import ProximalULA
from .random_walk import RandomWalkMetropolis
from .rjpo import RJPO
from .skrock import SKROCK
from .ula import ULA

__all__ = [
    "HMC",
    "MALA",
    "MYULA",
    "NUTS",
    "RJPO",
    "SKROCK",
    "ULA",
    "Block",
    "Checkpoint",
    "Cholesky",
    "ChromaticGibbs",
    "Circulant",
    "DiscreteDraws",
    "Draws",
    "Exchange",
    "Gibbs",
    "Intractable",
    "ManifoldHMC",
    "ManifoldMALA",
    "MetropolisHastings",
    "PartiallyCollapsedGibbs",
    "PerturbationOptimization",
    "ProximalHMC",
    "ProximalMALA",
    "ProximalULA",
    "RandomWalkMetropolis",
    "Sampler",
]
