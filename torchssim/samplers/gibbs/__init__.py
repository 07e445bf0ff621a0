"""Gibbs sampling over named blocks."""
