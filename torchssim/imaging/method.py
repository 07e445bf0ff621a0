"""What the methods of restoration share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

from torch import Tensor

from .problem import Problem

__all__ = ["LEVEL", "Method", "Solution"]

Maps = dict[str, Tensor]
"""A restoration's images by name, each ``(channels, *spatial)``: the estimate first, and then ``std``, ``lower`` and
``upper`` if the method has error bars."""

LEVEL = 0.9
"""The probability of the interval from ``lower`` to ``upper``."""


class Solution(NamedTuple):
    """What a method makes of one tile.

    Attributes:
        maps: On the scale of the user's picture.
        scene: The estimate in light, with its margins.
        converged: What its engines say of their own runs.
    """

    maps: Maps
    scene: Tensor
    converged: bool = True


class Method(ABC):
    """Restores a picture tile by tile."""

    name: str

    def begin(self, problem: Problem) -> None:  # noqa: B027
        """Settle what all tiles of this picture share."""

    @abstractmethod
    def solve(self, tile: Problem, index: int) -> Solution:
        """Restore one tile, which is number ``index`` of its picture.

        Returns:
            The estimate and its error bars, each ``(channels, *spatial)``.
        """

    def half_width(self, level: float) -> float:
        """Say how the error bars widen with their probability ``level``.

        Returns:
            The half-width of the central interval, up to a factor that does not depend on ``level``.
        """
        return NormalDist().inv_cdf((1 + level) / 2)


def on_other_scale(maps: Maps, curve: Callable[[Tensor], Tensor]) -> Maps:
    """``maps``, passed through a rising ``curve``."""
    passed = {name: curve(values) for name, values in maps.items()}
    if "std" in maps:
        passed["std"] = (curve(maps["mean"] + maps["std"]) - curve(maps["mean"] - maps["std"])) / 2
    return passed
