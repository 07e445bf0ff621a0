"""Deterministic iterations, unrolled as network layers."""

from .admm import ADMM
from .base import Layer
from .fista import FISTA
from .forward_backward import ForwardBackward
from .mode import Estimate
from .primal_dual import PrimalDual

__all__ = ["ADMM", "FISTA", "Estimate", "ForwardBackward", "Layer", "PrimalDual"]
