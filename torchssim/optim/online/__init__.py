"""Optimizers that see each batch once, and keep nothing about it."""
