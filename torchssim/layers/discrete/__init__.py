"""Layers for factor graphs on discrete variables."""
