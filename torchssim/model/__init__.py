"""A problem's description, the posterior that an observation makes of it, and the terms of its energy."""

from .model import Model, PointEstimate, Posterior, objective_of

__all__ = ["Model", "PointEstimate", "Posterior", "objective_of"]
