"""Samplers for Gaussian posteriors of high dimension."""
