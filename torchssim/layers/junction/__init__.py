"""Exact inference on a tree of cliques: how the tree is chosen and laid out, and the passes over it."""
