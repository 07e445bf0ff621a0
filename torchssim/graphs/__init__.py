"""Factor graphs."""

from .._base.moved import former_names
from .chain import Chain
from .codes.code import ParityCheckCode
from .continuous import ContinuousGraph
from .discrete import FactorGraph
from .formats.alist import read_alist
from .formats.bif import read_bif
from .formats.evidence import read_evidence
from .formats.libdai import read_fg
from .formats.uai import read_marginals, read_uai, write_marginals, write_uai
from .gaussian import GaussianGraph
from .grids import grid, ising, potts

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
    "read_bif",
    "read_evidence",
    "read_fg",
    "read_marginals",
    "read_uai",
    "write_marginals",
    "write_uai",
]

__getattr__ = former_names(__name__)
