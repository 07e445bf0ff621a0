"""Adaptive filters: batched, streaming and differentiable."""

from .affine_projection import AffineProjection
from .base import AdaptiveFilter
from .frequency_domain import FrequencyDomain
from .kalman import Kalman
from .lms import LMS, NLMS
from .proportionate import IPNLMS, PNLMS, ProportionateAffineProjection
from .proximal import AcceleratedForwardBackward, ForwardBackward, PrimalDual
from .rls import RLS
from .set_theoretic import SetTheoretic
from .sparls import SPARLS
from .state import Filtered
from .zero_attracting import ZeroAttractingAffineProjection, ZeroAttractingLMS

__all__ = [
    "IPNLMS",
    "LMS",
    "NLMS",
    "PNLMS",
    "RLS",
    "SPARLS",
    "AcceleratedForwardBackward",
    "AdaptiveFilter",
    "AffineProjection",
    "Filtered",
    "ForwardBackward",
    "FrequencyDomain",
    "Kalman",
    "PrimalDual",
    "ProportionateAffineProjection",
    "SetTheoretic",
    "ZeroAttractingAffineProjection",
    "ZeroAttractingLMS",
]
