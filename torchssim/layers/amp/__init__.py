"""Approximate message passing, for generalised linear models."""
