"""Proximal splitting methods, which find the mode."""
