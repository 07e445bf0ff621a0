"""Factor graphs."""

from .continuous import ContinuousGraph

__all__ = ["ContinuousGraph"]
