"""Posterior moments under a Gaussian message: the formulas behind the priors' and likelihoods' ``moments``."""
