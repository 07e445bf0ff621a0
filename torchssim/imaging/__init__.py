"""Restoring real pictures, with error bars."""

from . import psf
from .restoration import Restoration, restore

__all__ = ["Restoration", "psf", "restore"]
