"""Optimizers that read the rows of a linear model themselves."""
