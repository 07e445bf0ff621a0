"""Samplers whose metric depends on the position."""
