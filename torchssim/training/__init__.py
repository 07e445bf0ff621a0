"""Training with PyTorch Lightning, which is imported only when this package is."""

from .data import Simulated
from .engine_module import EngineModule

__all__ = ["EngineModule", "Simulated"]
