"""Checks of settings, for your own engines and experiments.

Each takes a name and a value, and returns the value or raises a ``ValueError`` that names it.

Example:
    >>> from torchssim import checks
    >>> checks.count("num_steps", 0)
    Traceback (most recent call last):
    ValueError: num_steps must be an integer of at least 1, got 0
"""

from ._base.checks import as_shape, count, fraction, non_negative, one_of, positive

__all__ = ["as_shape", "count", "fraction", "non_negative", "one_of", "positive"]
