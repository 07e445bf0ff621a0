"""Restoring real pictures, with error bars.

:func:`restore` does it in one call. Its stages are public too, for a program that changes one of them:

1. ``kernel`` repairs the PSF, and ``degradations`` and ``response`` describe how the scene became the picture.
2. ``diagnosis`` and ``noise`` examine the picture, and pose a ``problem``.
3. ``pipeline`` chooses a ``method``, either ``learned`` or ``total_variation``, and runs it on the ``tiles``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import psf

if TYPE_CHECKING:
    from . import (
        degradations,
        diagnosis,
        kernel,
        learned,
        method,
        noise,
        pipeline,
        problem,
        response,
        tiles,
        total_variation,
    )
    from .restoration import Restoration, restore

__all__ = [
    "Restoration",
    "degradations",
    "diagnosis",
    "kernel",
    "learned",
    "method",
    "noise",
    "pipeline",
    "problem",
    "psf",
    "response",
    "restore",
    "tiles",
    "total_variation",
]


def __getattr__(name: str) -> Any:
    """The restoration and its stages load at their first use, as they bring SciPy with them."""
    if name in ("Restoration", "restore"):
        return getattr(importlib.import_module(".restoration", __name__), name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
