"""Batches that keep their rows from epoch to epoch, as the finite-sum methods need."""

import collections
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from ..._base import checks


class BatchIndex(int):
    """The number of a batch. It also tells ``select`` how large all the batches are."""

    batch_sizes: tuple[int, ...]

    @classmethod
    def among(cls, index: int, batch_sizes: tuple[int, ...]) -> "BatchIndex":
        """``index``, among batches of these sizes."""
        made = cls(index)
        made.batch_sizes = batch_sizes
        return made


class FixedBatches(torch.utils.data.Sampler[list[int]]):
    """A batch sampler that deals the rows out once, and then shuffles only the order of the batches.

    The finite-sum methods remember each batch by its index. With a loader that reshuffles rows, or a short last batch
    that counts as much as the others, they miss the optimum without any sign of it. The indices from
    :meth:`numbered` carry the sizes, so both are taken care of. ``batches[index]`` is the list of a batch's rows.

    Args:
        num_rows: The size of the data set.
        batch_size: The most rows that a batch has. Sizes differ by at most one.
        order: ``"shuffled"`` visits each batch once an epoch, in a new order; ``"cyclic"`` always in the same order;
            ``"independent"`` draws them with replacement, as the methods' proofs assume.
        seed: Decides the batches and, with the epoch, their order. Keep it when resuming from a saved state.

    Example:
        >>> batches = FixedBatches(5, batch_size=2)
        >>> loader = torch.utils.data.DataLoader(torch.arange(5), batch_sampler=batches)
        >>> all(batch.tolist() == batches[index] for index, batch in batches.numbered(loader))
        True
    """

    def __init__(self, num_rows: int, batch_size: int, *, order: str = "shuffled", seed: int = 0) -> None:
        num_batches = -(-checks.count("num_rows", num_rows) // checks.count("batch_size", batch_size))
        self.order = checks.one_of("order", order, ("shuffled", "cyclic", "independent"))
        self.seed = checks.count("seed", seed, minimum=0)
        self.epoch = 0
        self._rows = torch.randperm(num_rows, generator=self._stream(-1), device="cpu").tensor_split(
            num_batches
        )
        self.batch_sizes = tuple(len(rows) for rows in self._rows)
        self.pending: collections.deque[BatchIndex] = collections.deque()
        """The indices of the epoch that began last. A loader reads ahead, so its consumer takes them from here."""

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> list[int]:
        return self._rows[index].tolist()

    def __iter__(self) -> Iterator[list[int]]:
        stream = self._stream(self.epoch)
        count = len(self)
        if self.order == "independent":
            order = torch.randint(count, (count,), generator=stream, device="cpu").tolist()
        elif self.order == "shuffled":
            order = torch.randperm(count, generator=stream, device="cpu").tolist()
        else:
            order = list(range(count))
        self.epoch += 1
        self.pending = collections.deque(BatchIndex.among(index, self.batch_sizes) for index in order)
        for index in order:
            yield self[index]

    def numbered(self, loader: Iterable[Any] | None = None) -> Iterator[tuple[int, Any]]:
        """Go through one epoch of a ``loader`` that has this ``batch_sampler``.

        Returns:
            An iterator of ``(index, batch)``; without a loader, of ``(index, rows)``.
        """
        if loader is not None and getattr(loader, "batch_sampler", None) is not self:
            raise ValueError("loader must be a DataLoader that was given these batches as its batch_sampler")
        if not getattr(loader, "in_order", True):
            raise ValueError("loader must keep the order of its batches; leave in_order at True")
        pending = None
        for batch in self if loader is None else loader:
            pending = self.pending if pending is None else pending
            yield pending.popleft(), batch

    def set_epoch(self, epoch: int) -> None:
        """Make the next epoch the one with this number, as when resuming."""
        self.epoch = checks.count("epoch", epoch, minimum=0)

    def _stream(self, epoch: int) -> torch.Generator:
        return torch.Generator().manual_seed((self.seed * 1_000_003 + epoch + 1) % 2**63)
