"""Plumbing that every layer of the library shares. Nothing here is public."""
