"""Discretised Langevin diffusions, with and without an accept step."""
