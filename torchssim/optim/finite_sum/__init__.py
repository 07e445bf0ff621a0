"""Variance-reduced optimizers for a fixed set of batches."""

from ..._base.moved import former_names

__getattr__ = former_names(__name__)
