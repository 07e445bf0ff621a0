"""Hamiltonian Monte Carlo with a constant mass matrix."""

from ..._base.moved import former_names

__getattr__ = former_names(__name__)
