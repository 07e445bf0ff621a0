"""Training with PyTorch Lightning, which is imported only when this package is."""

from .data import Simulated
from .engine_module import EngineModule
from .finite_sum import FiniteSumCallback
from .resumable import Resumable

__all__ = ["EngineModule", "FiniteSumCallback", "Resumable", "Simulated"]
