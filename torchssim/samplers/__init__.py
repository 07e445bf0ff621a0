"""Markov chain Monte Carlo: many chains and problems at once, with gradients."""

from .base import Sampler
from .draws import Draws
from .mala import MALA
from .myula import MYULA
from .proximal_mala import ProximalMALA
from .proximal_ula import ProximalULA
from .skrock import SKROCK
from .ula import ULA

__all__ = ["MALA", "MYULA", "SKROCK", "ULA", "Draws", "ProximalMALA", "ProximalULA", "Sampler"]
