"""Means and variances that stream over any number of draws in constant memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.devices import wide_dtype
from .._base.tensors import abs_square, like


class Sums(NamedTuple):
    """Sums of deviations from a nearby ``origin``, over a short run of draws in their own precision."""

    origin: Tensor
    first: Tensor
    second: Tensor

    @staticmethod
    def around(origin: Tensor) -> "Sums":
        """Empty sums."""
        origin = origin.detach().clone(memory_format=torch.contiguous_format)
        return Sums(origin, torch.zeros_like(origin), torch.zeros_like(origin.real))

    def add(self, draws: Tensor) -> "Sums":
        """The sums with more draws of every chain, ``(draws, chains, ...)``."""
        deviations = draws - self.origin
        return Sums(self.origin, self.first + deviations.sum(0), self.second + abs_square(deviations).sum(0))


class Moments:
    """Pools :class:`Sums` of shape ``(chains, ...)`` over chains and time, in float64 (Chan's update)."""

    def __init__(self, example: Tensor) -> None:
        self._example = example.new_empty(())
        self.count = 0
        self._mean = self._scatter = example.new_zeros((), dtype=wide_dtype(example))

    def merge(self, sums: Sums, num_draws: int) -> None:
        """Take in sums over ``num_draws`` draws of each chain."""
        origin, first, second = (like(part, self._scatter) for part in sums)
        chain_means = origin + first / num_draws
        mean = chain_means.mean(0)
        scatter = (second - abs_square(first) / num_draws + num_draws * abs_square(chain_means - mean)).sum(0)
        self.include(num_draws * len(origin), mean, scatter)

    def parts(self) -> tuple[int, Tensor, Tensor]:
        """The count, the mean, and the sum of squared deviations."""
        return self.count, self._mean, self._scatter

    def include(self, added: int, mean: Tensor, scatter: Tensor) -> None:
        """Take in the :meth:`parts` of other draws."""
        if not added:
            return
        share = added / (self.count + added)
        shift = mean - self._mean
        self._mean = self._mean + share * shift
        self._scatter = self._scatter + scatter + self.count * share * abs_square(shift)
        self.count += added

    @property
    def mean(self) -> Tensor:
        """The mean of all draws."""
        return like(self._mean, self._example)

    @property
    def var(self) -> Tensor:
        """The variance of all draws, with Bessel's correction; zero for a single draw."""
        return like(self._scatter.clamp_min(0) / max(self.count - 1, 1), self._example)
