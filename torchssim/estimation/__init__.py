"""Estimating a model's own parameters from the observation alone, and global optimisation."""

from .annealing import AnnealedEstimate, SimulatedAnnealing
from .em import EM
from .maximization import ParameterEstimate
from .sapg import SAPG, WeightEstimate
from .stochastic_em import SAEM, MonteCarloEM

__all__ = [
    "EM",
    "SAEM",
    "SAPG",
    "AnnealedEstimate",
    "MonteCarloEM",
    "ParameterEstimate",
    "SimulatedAnnealing",
    "WeightEstimate",
]
