"""Restoring real pictures, with error bars."""

import importlib
from typing import TYPE_CHECKING, Any

from . import psf

if TYPE_CHECKING:
    from .restoration import Restoration, restore

__all__ = ["Restoration", "psf", "restore"]


def __getattr__(name: str) -> Any:
    """The restoration loads at its first use, as it brings SciPy with it."""
    if name in __all__:
        return getattr(importlib.import_module(".restoration", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
