"""Variance-reduced optimizers for a fixed set of batches."""
