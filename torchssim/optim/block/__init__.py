"""Optimizers that update some blocks of the parameters at each step."""
