"""A problem's description, the posterior that an observation makes of it, and the terms of its energy."""

from .._base.moved import former_names
from .model import Model, PointEstimate, Posterior, objective_of

__all__ = ["Model", "PointEstimate", "Posterior", "objective_of"]

__getattr__ = former_names(__name__)
