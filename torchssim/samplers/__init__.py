"""Markov chain Monte Carlo: many chains and problems at once, with gradients."""

from .._base.moved import former_names
from .driver.base import Sampler
from .driver.checkpoint import Checkpoint
from .driver.draws import Draws
from .driver.intractable import Intractable
from .driver.kernel import Kernel
from .driver.target import Target
from .gaussian.cholesky import Cholesky
from .gaussian.circulant import Circulant
from .gaussian.perturbation import PerturbationOptimization
from .gaussian.rjpo import RJPO
from .gibbs.block import Block
from .gibbs.chromatic import ChromaticGibbs, DiscreteDraws
from .gibbs.collapsed import PartiallyCollapsedGibbs
from .gibbs.sampler import Gibbs
from .hamiltonian.hmc import HMC
from .hamiltonian.nuts import NUTS
from .hamiltonian.proximal_hmc import ProximalHMC
from .langevin.mala import MALA
from .langevin.myula import MYULA
from .langevin.proximal_mala import ProximalMALA
from .langevin.proximal_ula import ProximalULA
from .langevin.skrock import SKROCK
from .langevin.ula import ULA
from .manifold.hmc import ManifoldHMC
from .manifold.mala import ManifoldMALA
from .metropolis.exchange import Exchange
from .metropolis.metropolis_hastings import MetropolisHastings
from .metropolis.random_walk import RandomWalkMetropolis
from .models.network import NetworkPosterior
from .models.pyro import PyroModel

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
    "Kernel",
    "ManifoldHMC",
    "ManifoldMALA",
    "MetropolisHastings",
    "NetworkPosterior",
    "PartiallyCollapsedGibbs",
    "PerturbationOptimization",
    "ProximalHMC",
    "ProximalMALA",
    "ProximalULA",
    "PyroModel",
    "RandomWalkMetropolis",
    "Sampler",
    "Target",
]

__getattr__ = former_names(__name__)
