"""Diagnostics of Markov chains.

Every function takes real ``samples`` of shape ``(chains, draws, *rest)`` and returns one value per entry of ``rest``.
The estimators are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
localization", https://doi.org/10.1214/20-BA1221, and agree with ArviZ.
"""

from .efficiency import autocorrelation, autocorrelation_time, ess, mcse
from .intervals import credible_interval
from .mixing import rhat
from .summary import Summary, summary

__all__ = [
    "Summary",
    "autocorrelation",
    "autocorrelation_time",
    "credible_interval",
    "ess",
    "mcse",
    "rhat",
    "summary",
]
