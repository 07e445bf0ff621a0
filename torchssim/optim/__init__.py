"""Methods that drop into a training loop as a ``torch.optim.Optimizer``."""

from .sgld import SGLD

__all__ = ["SGLD"]
