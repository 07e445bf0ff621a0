"""Factor graphs."""

from .alist import read_alist
from .chain import Chain
from .code import ParityCheckCode
from .continuous import ContinuousGraph
from .discrete import FactorGraph
from .gaussian import GaussianGraph
from .grids import grid, ising, potts
from .libdai import read_fg
from .uai import read_marginals, read_uai, write_marginals, write_uai

__all__ = [
    "Chain",
    "ContinuousGraph",
    "FactorGraph",
    "GaussianGraph",
    "ParityCheckCode",
    "grid",
    "ising",
    "potts",
    "read_alist",
    "read_fg",
    "read_marginals",
    "read_uai",
    "write_marginals",
    "write_uai",
]
