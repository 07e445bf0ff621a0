"""Estimation of a model's parameters from the observation alone."""

from .sapg import SAPG, WeightEstimate

__all__ = ["SAPG", "WeightEstimate"]
