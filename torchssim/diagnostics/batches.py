"""Monte Carlo errors of every entry of a chain, from the means of a few batches of its draws.

The variance between batch means, over that within batches, estimates 1/ESS. Unlike the plain batch-means estimate, the
ratio does not level off when a batch is shorter than the chain's memory: it is infinite for an entry that is stuck.

Reference: Vats and Knudson (2021), "Revisiting the Gelman-Rubin diagnostic", https://arxiv.org/abs/1812.09384.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.tensors import abs_square
from .moments import Sums


class Variances(NamedTuple):
    """An analysis of variance, per entry.

    Attributes:
        between: The mean square between groups of draws, over the number of draws: the squared error of the mean.
        within: The variance within groups.
        num_groups: One more than the degrees of freedom of ``between``.
    """

    between: Tensor
    within: Tensor
    num_groups: int


class Batches:
    """The mean and the sum of squared deviations of consecutive batches of draws, each ``(chains, ...)``."""

    def __init__(self) -> None:
        self.counts: list[int] = []
        self.means: list[Tensor] = []
        self.scatters: list[Tensor] = []
        self._last_index = -1

    @torch.no_grad()
    def add(self, index: int, sums: Sums, count: int) -> None:
        """Take in ``count`` draws of each chain. They join the last batch if that has the same ``index``."""
        offset = sums.first / count
        mean = sums.origin + offset
        scatter = (sums.second - count * abs_square(offset)).clamp_min(0)
        if index == self._last_index:
            earlier = self.counts.pop()
            shift = self.means.pop() - mean
            share = earlier / (earlier + count)
            mean = mean + share * shift
            scatter = scatter + self.scatters.pop() + count * share * abs_square(shift)
            count += earlier
        self.counts.append(count)
        self.means.append(mean)
        self.scatters.append(scatter)
        self._last_index = index

    def snapshot(self) -> dict[str, Any]:
        """All that is known, as tensors and plain values."""
        return {
            "counts": list(self.counts),
            "means": list(self.means),
            "scatters": list(self.scatters),
            "last_index": self._last_index,
        }

    def restore(self, snapshots: list[dict[str, Any]]) -> None:
        """Start again from these snapshots, with their chains side by side."""
        self.counts = list(snapshots[0]["counts"])
        self.means = [torch.cat(parts) for parts in zip(*(s["means"] for s in snapshots), strict=True)]
        self.scatters = [torch.cat(parts) for parts in zip(*(s["scatters"] for s in snapshots), strict=True)]
        self._last_index = snapshots[0]["last_index"]


class BatchTable:
    """Finished :class:`Batches`, which can be grouped in several ways.

    Attributes:
        deviations: Of each batch's mean from that of all draws, ``(batches, chains, ...)``.
    """

    def __init__(self, batches: Batches) -> None:
        self._scatters = batches.scatters
        self.deviations = torch.stack(batches.means)
        self.deviations -= batches.means[0][0]  # so that a constant has no variance, whatever the rounding
        self.num_batches, self.num_chains = self.deviations.shape[:2]
        self.num_draws = sum(batches.counts) * self.num_chains
        self._counts = self.deviations.real.new_tensor(batches.counts)
        self.deviations -= self._group_means(1)[0].mean((0, 1))
        self._scatter_within = sum(batches.scatters[1:], batches.scatters[0]).sum(0)
        self._scatter_between = torch.tensordot(self._counts, abs_square(self.deviations).sum(1), 1)

    def variances(self, num_periods: int, pool_chains: bool = False) -> Variances:
        """The analysis for groups that are each one of ``num_periods`` stretches of a chain, or of all chains."""
        means, counts = self._group_means(min(num_periods, self.num_batches))
        if pool_chains:
            means = means.mean(1, keepdim=True)
            counts = counts * self.num_chains
        num_groups = means.shape[:2].numel()
        between = torch.tensordot(counts, abs_square(means).sum(1), 1)
        within = self._scatter_within + (self._scatter_between - between).clamp_min(0)
        return Variances(
            between / (max(num_groups - 1, 1) * self.num_draws),
            within / max(self.num_draws - num_groups, 1),
            num_groups,
        )

    def chain_deviations(self) -> Tensor:
        """Each chain's mean less that of all, ``(chains, ...)``."""
        return self._group_means(1)[0][0]

    def spreads(self) -> Tensor:
        """Each batch's mean square distance from the mean of its chain, ``(batches, chains, ...)``."""
        counts = self._counts.reshape(-1, *(1,) * (self.deviations.ndim - 1))
        return torch.stack(self._scatters) / counts + abs_square(self.deviations - self.chain_deviations())

    def _group_means(self, num_periods: int) -> tuple[Tensor, Tensor]:
        """The deviations ``(periods, chains, ...)``, and the number of draws in each period."""
        if num_periods == self.num_batches:
            return self.deviations, self._counts
        device = self._counts.device
        periods = torch.arange(self.num_batches, device=device) * num_periods // self.num_batches
        weights = (periods == torch.arange(num_periods, device=device)[:, None]) * self._counts
        counts = weights.sum(1)
        shares = (weights / counts[:, None]).to(self.deviations.dtype)
        return torch.tensordot(shares, self.deviations, 1), counts


def without_chance(ratios: Tensor, degrees: int, level: float) -> Tensor:
    """Estimates of variances, sorted along the last axis and lowered by what chance explains among so many.

    Each is taken to be its true value times χ²/``degrees``. The j-th largest of n is divided by the quantile of that
    law with ``level``·(j − ½)/n above it. A level of 1 undoes the typical effect of picking the largest, and a smaller
    one gives a lower confidence bound.
    """
    size = ratios.shape[-1]
    tails = level * (torch.arange(size, device=ratios.device, dtype=ratios.dtype) + 0.5) / size
    variance = 2 / (9 * degrees)  # of the cube root, which is nearly normal (Wilson and Hilferty)
    quantiles = (1 - variance - variance**0.5 * torch.special.ndtri(tails)) ** 3
    return ratios.sort(-1, descending=True).values / quantiles.clamp_min(1)


def f_score(between: Tensor, within: Tensor, degrees_between: int, degrees_within: int) -> Tensor:
    """The ratio of two mean squares as a standard normal score, by Paulson's approximation to the F distribution."""
    first = 2 / (9 * degrees_between)
    second = 2 / (9 * degrees_within)
    upper = between ** (1 / 3)
    lower = within ** (1 / 3)
    return ((1 - second) * upper - (1 - first) * lower) / (first * lower**2 + second * upper**2).sqrt()
