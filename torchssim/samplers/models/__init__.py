"""Targets made from models that were written for other libraries."""
