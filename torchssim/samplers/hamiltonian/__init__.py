"""Hamiltonian Monte Carlo with a constant mass matrix."""
