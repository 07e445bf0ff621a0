"""The function ``solve``, which fits a linear model."""
