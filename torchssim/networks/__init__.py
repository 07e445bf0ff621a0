"""The small networks behind the learned prior, and the file of their weights."""

from .denoiser import Denoiser, to_opponent
from .error_scale import ErrorScale
from .weights import PriorNetworks

__all__ = ["Denoiser", "ErrorScale", "PriorNetworks", "to_opponent"]
